import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from jaxcyl.spatial.kriging import Kriging


def fields(stations, count, seed=0, nugget=0.2):
    rng = np.random.default_rng(seed)
    places, altitude = rng.uniform(0, 100, (stations, 2)), rng.uniform(0, 2, (stations, 1))
    covariance = 4 * ((1 - nugget) * np.exp(-cdist(places, places) / 20) + nugget * np.eye(stations))
    return places, 10 - 6 * altitude + np.linalg.cholesky(covariance) @ rng.normal(size=(stations, count)), altitude


def test_predictions_solve_the_bordered_kriging_equations():
    places, values, altitude = fields(45, 2)
    kriging = Kriging.fit(places[:40], values[:40], altitude[:40], geographic=False)
    kriged, design = kriging.predict(places[40:], altitude[40:]), np.c_[np.ones(45), altitude]
    for index, (sill, length, nugget) in enumerate(zip(*kriging.covariance, strict=True)):
        full = sill * ((1 - nugget) * np.exp(-cdist(places, places) / length) + nugget * np.eye(45))
        right = np.r_[full[:40, 40:], design[40:].T]
        weights = np.linalg.solve(np.block([[full[:40, :40], design[:40]], [design[:40].T, np.zeros((2, 2))]]), right)
        np.testing.assert_allclose(kriged.mean[:, index], values[:40, index] @ weights[:40])
        np.testing.assert_allclose(kriged.variance[:, index], sill - np.sum(weights * right, axis=0))


def test_leaving_one_out_equals_refitting_with_the_covariance_kept():
    places, values, altitude = fields(30, 2)
    full = Kriging.fit(places, values, altitude, geographic=False)
    rest = Kriging.fit(places[1:], values[1:], altitude[1:], geographic=False, covariance=full.covariance)
    np.testing.assert_allclose(np.array(full.leave_one_out())[:, :1], rest.predict(places[:1], altitude[:1]))


def test_reml_recovers_the_covariance_from_blocks():
    covariance = Kriging.fit(*fields(300, 20), geographic=False).covariance
    np.testing.assert_allclose(np.median(covariance, axis=1), [4, 20, 0.2], rtol=0.35)


@pytest.mark.parametrize("stations", [5, 12, 60])
def test_intervals_cover_new_stations(stations):
    places, values, altitude = fields(stations + 30, 100, seed=stations)
    kriging = Kriging.fit(places[30:], values[30:], altitude[30:], geographic=False)
    mean, variance = kriging.predict(places[:30], altitude[:30])
    assert 0.9 < np.mean(abs(values[:30] - mean) < 1.96 * np.sqrt(variance)) < 0.995


def test_constant_collinear_and_unaffordable_covariates_are_left_out():
    places, values, altitude = fields(20, 1)
    covariates = np.c_[altitude, np.full(20, 0.1), 3 - 2 * altitude]
    kriging = Kriging.fit(places, values, covariates, geographic=False)
    assert kriging.unused_covariates == [1, 2]
    plain = Kriging.fit(places, values, altitude, geographic=False)
    np.testing.assert_allclose(kriging.predict(places, covariates), plain.predict(places, altitude))
    assert Kriging.fit(places[:5], values[:5], np.c_[altitude, places][:5], geographic=False).unused_covariates == [
        1,
        2,
    ]


@pytest.mark.parametrize("stations", [1, 2, 10])
def test_stations_at_one_place_give_their_mean(stations):
    values = np.c_[np.arange(stations), np.full(stations, 7.0)]
    mean, variance = Kriging.fit(np.ones((stations, 2)), values, geographic=False).predict(np.ones((1, 2)))
    np.testing.assert_allclose(mean[0], values.mean(axis=0), atol=1e-9)
    assert (variance[0, 0] > 0) == (stations > 1)
    assert variance[0, 1] == pytest.approx(0)


def test_longitudes_wrap_and_a_saved_kriging_predicts_the_same(tmp_path):
    places, values, _ = fields(25, 2)
    places = places / 20
    across = np.c_[(places[:, 0] + 358) % 360 - 180, places[:, 1]]
    Kriging.fit(across[5:], values[5:], geographic=True).to_dataset().to_netcdf(tmp_path / "k.nc", engine="h5netcdf")
    loaded = Kriging.from_dataset(xr.load_dataset(tmp_path / "k.nc", engine="h5netcdf"))
    expected = Kriging.fit(places[5:], values[5:], geographic=True).predict(places[:5])
    np.testing.assert_allclose(loaded.predict(across[:5]), expected)
