from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcyl

GIVEN = {"matrix": 0.3}


def test_a_loaded_fit_predicts_draws_and_reports_the_same(waves, run_trend, tmp_path):
    table = waves.assign(depth=1 + waves.y + waves.x**2)
    result = run_trend(table, sections={"output": tmp_path, "predict": {"grid": 9}}, covariates="x + log(depth)")
    loaded = jaxcyl.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.predict(table), result.predict(table), check_exact=True)
    pd.testing.assert_frame_equal(loaded.sample(table, 3), result.sample(table, 3), check_exact=True)
    assert set(loaded.tables) == {"residuals", "predictions", "fit_correlogram", "fit_radii"}
    assert loaded.fit.report().details == result.fit.report().details
    assert loaded.predict(table.assign(depth=[np.nan, -1, *table.depth[2:]])).status[:3].tolist() == [
        "missing_covariate",
        "missing_covariate",
        "ok",
    ]
    again = jaxcyl.run_config(loaded.config | {"data": loaded.config["data"] | {"path": table}}, overwrite=True)
    assert again.summary["bandwidth"] == result.summary["bandwidth"]


def test_overwriting_removes_the_earlier_fits_tables_and_no_others(searched, waves, run_trend, tmp_path):
    run_trend(waves, sections={"output": tmp_path})
    (tmp_path / "fit_notes.csv").write_text("mine")
    searched.save(tmp_path, overwrite=True)
    assert sorted(path.name for path in tmp_path.glob("fit_*")) == ["fit_correlogram.csv", "fit_notes.csv"]


def test_grid_cells_far_from_the_data_or_unstable_are_masked(waves, run_trend):
    table = waves.assign(y=waves.y * (0.4 + 0.6 * waves.x))
    blanked, kept = (
        run_trend(table, sections={"predict": {"grid": 30}}, bandwidth=GIVEN, mask={"blank": blank, "noise_gain": 1})
        for blank in (True, False)
    )
    cells, all_cells = blanked.tables["predictions"], kept.tables["predictions"]
    assert {"ok", "unsupported", "unstable", "no_neighbours"} <= set(cells.status)
    assert (cells.status[cells.y < 0.4 + 0.6 * cells.x] == "ok").all()
    assert cells.direction_mean.notna().equals(cells.status.isin(["ok", "singular"]))
    assert all_cells.direction_mean.notna().equals(cells.status != "no_neighbours")
    assert any("(status unstable)" in text for text in blanked.summary["warnings"])


def test_outliers_are_flagged_and_refitting_equals_fitting_without_them(waves, run_trend):
    spoilt, rows = waves.copy(), [40, 111, 170]
    spoilt.loc[rows, "direction"] = (spoilt.direction + 170) % 360
    flagged, refitted = (run_trend(spoilt, bandwidth=GIVEN, outliers=how) for how in ("flag", "refit"))
    residuals = flagged.tables["residuals"]
    assert residuals.outlier[rows].all()
    assert residuals.outlier.sum() < 8
    assert_allclose((residuals.direction_fitted + residuals.residual) % 360, spoilt.direction)
    assert refitted.tables["residuals"].removed.equals(residuals.outlier)
    without = run_trend(spoilt[~residuals.outlier], bandwidth=GIVEN)
    assert_allclose(refitted.predict(waves).direction_mean, without.predict(waves).direction_mean, atol=1e-6)


def test_folds_compile_nothing_see_nothing_and_cover(searched, waves, run_trend, compilations):
    def validated(table):
        return run_trend(table, sections={"validate": {"folds": "fold"}}, bandwidth={"radius": 0.1})

    table = waves.assign(fold=np.random.default_rng(0).integers(4, size=225))
    before, held_out = validated(table), table.fold == 2
    with compilations() as compiled:
        after = validated(table.assign(direction=(table.direction + 50 * held_out) % 360))
    assert compiled == []
    first, second = (
        result.tables["validation"].drop(columns=["direction_observed", "direction_pit"]) for result in (before, after)
    )
    pd.testing.assert_frame_equal(first[held_out], second[held_out], check_exact=True)
    assert (first.direction_mean != second.direction_mean)[~held_out].all()
    assert 0.9 < before.summary["validation"]["direction_coverage_95"] < 0.99


def test_without_refitting_folds_keep_the_bandwidth(searched, waves, run_trend):
    kept = run_trend(waves, sections={"validate": {"folds": 3, "refit": False}}, bandwidth={"radius": 0.1})
    given = run_trend(waves, sections={"validate": {"folds": 3}}, bandwidth={"matrix": searched.summary["bandwidth"]})
    pd.testing.assert_frame_equal(kept.tables["validation"], given.tables["validation"])


def test_draws_fill_the_predictive_arc(searched, waves):
    arcs, draws = searched.predict(waves), searched.sample(waves, 400).direction.to_numpy().reshape(400, -1)
    lower, upper = arcs.direction_lower.to_numpy(), arcs.direction_upper.to_numpy()
    assert_allclose(np.mean((draws - lower) % 360 <= (upper - lower) % 360), 0.95, atol=0.01)


def test_calms_and_gaps_are_counted(waves, run_trend):
    table = waves.assign(speed=[0, *[1] * 224], direction=[0, "VRB", None, *waves.direction[3:]])
    rows = run_trend(table, {"value": "speed"}, bandwidth=GIVEN).summary["rows"]
    assert rows == {"read": 225, "used": 222, "dropped": {"calm": 1, "missing_direction": 2, "missing_covariate": 0}}


@pytest.mark.parametrize(
    ("change", "model", "message"),
    [
        ({"y": lambda table: 2 * table.x}, {}, "lie on one line.*model.covariates: y"),
        ({"z": 1.0}, {"covariates": "x + z"}, "'z' is constant"),
        ({"z": lambda table: table.x}, {"covariates": "x + z"}, "'z' is a linear function of 'x'"),
        ({"z": "deep"}, {"covariates": "z"}, "column 'z', row 1"),
        ({}, {"covariates": "direction"}, "is a response"),
        ({}, {"kernel": "triwieght"}, "Did you mean 'triweight'"),
        ({}, {"bandwidth": {"matrix": [[1, 2], [2, 1]]}}, "not positive definite"),
        ({}, {"bandwidth": {"matrix": [1, 2, 3]}}, "the covariates are x, y"),
        ({}, {"bandwidth": {"matrix": 1e-3}}, "only 0 sites have a neighbour"),
        ({}, {"bandwidth": {"matrix": 1, "criterion": "cv"}}, "`criterion` applies only to a search"),
        ({}, {"bandwidth": {"criterion": "cv", "radius": 0.1}}, "`radius` applies only to criterion: mcv"),
        ({}, {"bandwidth": {"criterion": "oracle"}}, "needs the true directions"),
        ({}, {"bandwidth": {"radius": 30}}, "radius: 30 leaves out every neighbour"),
        ({}, {"bandwidth": {"largest": 0.01}}, "the search would run from 0.07143 to 0.01"),
    ],
)
def test_bad_input_is_refused_by_name(waves, run_trend, change, model, message):
    with pytest.raises(jaxcyl.InputError, match=message):
        run_trend(waves.assign(**change), **model)


def test_sites_in_other_units_are_refused(searched, waves):
    with pytest.raises(jaxcyl.InputError, match=r"All 225 sites .* lie far from the data"):
        searched.predict(waves.assign(x=waves.x * 1000 + 500))


def test_a_folder_of_format_1_still_opens_and_predicts_the_same():
    """The folder holds a fit of simulated data. It must never be written again."""
    saved = jaxcyl.load(Path(__file__).parents[2] / "saved/trend-format-1")
    stored = saved.tables["predictions"]
    assert saved.fit.report().details["bandwidth"] == saved.summary["bandwidth"]
    pd.testing.assert_frame_equal(saved.predict(stored[["x", "y"]]), stored, rtol=1e-7)
