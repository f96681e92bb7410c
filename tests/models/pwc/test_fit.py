import dataclasses

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcyl
from jaxcyl.models import pwc

ANGLES = ["direction_mean", "direction_lower", "direction_upper"]
VALUES = ["value_mean", "value_median", "value_lower", "value_upper"]


def assert_same_angles(first, second, turn=360):
    assert_allclose((np.asarray(first) - np.asarray(second) + turn / 2) % turn, turn / 2, atol=1e-3)


@pytest.mark.parametrize(
    ("copula", "rotation"),
    [
        pytest.param("gaussian", 0, marks=pytest.mark.slow),
        ("clayton", 90),
        pytest.param("gumbel", 0, marks=pytest.mark.slow),
    ],
)
def test_true_parameters_are_recovered_and_laplace_comes_close(config_for, copula, rotation):
    family = {"copula": copula, "rotation": rotation}
    # Directions around north make the winding numbers matter.
    simulate = {"sites": 800, "nodes": 120, "direction": {"intercept": 355, "field_sd": 60}, **family}
    config = config_for(None, model=family, simulate=simulate)
    result = jaxcyl.run_config(config)
    table = result.parameters.dropna(subset="truth")
    error = table.estimate - table.truth
    error["direction_intercept"] = (error["direction_intercept"] + 180) % 360 - 180
    assert result.converged
    assert len(table) == 15
    assert np.all(abs(error) < 3.5 * table.sd), error / table.sd
    sharp = ["direction_nugget_sd", "value_nugget_sd", "direction_slope[z_beta]", "value_slope[z_beta]", "kendall_tau"]
    assert np.all(abs(error / table.truth)[sharp] < 0.25)
    independent = jaxcyl.run_config(config, ["model.copula=independence"]).summary["criteria"]
    assert all(result.summary["criteria"][name] < independent[name] - 50 for name in ("dic", "waic"))
    for name in ("direction_residual", "value_residual"):
        assert stats.kstest(result.tables["residuals"][name], "norm").pvalue > 0.01

    first_look = jaxcyl.run_config(config, ["sampler.method=laplace"])
    rough = first_look.parameters.loc[table.index]
    assert first_look.converged
    shifts = (rough.estimate - table.estimate) / table.sd
    # The prior of log kappa's slope has a spike at zero, which no normal follows.
    assert np.all(abs(shifts) < np.where(shifts.index.str.contains("kappa_slope"), 1.5, 0.6)), shifts.to_string()
    assert_allclose(rough.sd[sharp], table.sd[sharp], rtol=0.2)
    assert "min_ess" not in first_look.summary["diagnostics"]
    assert any("first look" in warning for warning in first_look.summary["warnings"])


def test_turning_all_directions_turns_the_fit(winds, config_for, result):
    angle = 250.5
    turned = jaxcyl.run_config(config_for(winds.assign(direction=(winds.direction + angle) % 360)))
    before, after = result.predict(winds), turned.predict(winds)
    assert_same_angles(after[ANGLES], before[ANGLES] + angle)
    assert_allclose(after[VALUES], before[VALUES], rtol=1e-5)
    shift = (turned.parameters - result.parameters)[["estimate", "lower", "upper"]]
    assert_same_angles(shift.loc["direction_intercept"], angle)
    assert_allclose(shift.drop("direction_intercept"), 0, atol=1e-3)


def test_mathematical_radians_and_far_coordinates_give_the_same_fit(winds, config_for, result):
    table = winds.assign(direction=np.radians((270 - winds.direction) % 360), y=winds.y * 1e4 + 5e6, x=winds.x * 1e4)
    other = jaxcyl.run_config(config_for(table, {"direction_unit": "radians", "direction_convention": "math"}))
    before, after = result.predict(winds), other.predict(table)
    assert_same_angles(
        270 - np.degrees(after[ANGLES]), before[["direction_mean", "direction_upper", "direction_lower"]]
    )
    ratio = other.parameters.estimate / result.parameters.estimate
    names = ["direction_slope[z_beta]", "direction_nugget_sd", "value_range", "kendall_tau"]
    assert_allclose(ratio[names], [-np.pi / 180, np.pi / 180, 1e4, 1], rtol=1e-4)


def test_the_log_score_is_the_models_density(result, winds, problem_for):
    """One draw, put back on the scale of `log_density`: dropping a site takes its term away."""
    problem = problem_for(winds)
    data, draw = problem.data(), result.fit.posterior.isel(chain=1, draw=7)

    def margin(name, unit):
        intercept = draw[f"{name}_intercept"].item() / unit - getattr(data, name).centre
        coefficients = np.array([intercept, draw[f"{name}_slope"].item() / unit * np.std(winds.z_beta)])
        log_nugget = 2 * np.log(draw[f"{name}_nugget_sd"].values / unit)
        return pwc.MarginParams(
            coefficients, draw[f"{name}_field"].values / unit, -2.0, 2.0, np.zeros(1), log_nugget, 0.0, 0.0
        )

    dependence = np.array([draw.dependence_intercept.item(), draw.dependence_slope.item() * np.std(winds.z_rho)])
    params = pwc.Params(margin("direction", 180 / np.pi), margin("value", 1), dependence, 0.0)
    without = eqx.tree_at(
        lambda data: (data.direction.observed, data.value.observed), data, (np.arange(100) != 20,) * 2
    )
    one_draw = dataclasses.replace(result.fit, posterior=result.fit.posterior.isel(chain=[1], draw=[7]))
    term = jax.jit(pwc.log_density)(params, data) - jax.jit(pwc.log_density)(params, without)
    assert_allclose(one_draw.log_predictive(problem.observations)[20], term, atol=1e-7)


def test_joint_draws_agree_with_the_summaries_and_carry_the_copula(result, winds):
    site = winds.iloc[[30]].assign(z_rho=-1.0)
    draws, summary = result.sample(site.loc[site.index.repeat(60)], seed=2), result.predict(site).iloc[0]
    assert draws.value.mean() == pytest.approx(summary.value_mean, rel=0.01)
    assert_allclose(
        np.mean(draws.value.to_numpy()[:, None] < summary[VALUES[1:]].to_numpy(float), axis=0),
        [0.5, 0.025, 0.975],
        atol=0.025,
    )
    arc = (summary.direction_upper - summary.direction_lower) % 360
    assert np.mean((draws.direction - summary.direction_lower) % 360 < arc) == pytest.approx(0.95, abs=0.015)
    offsets = draws.assign(direction=(draws.direction - summary.direction_mean + 180) % 360)
    taus = [stats.kendalltau(one.direction, one.value).statistic for _, one in offsets.groupby("draw")]
    assert abs(summary.kendall_tau) > 0.1
    assert np.mean(taus) == pytest.approx(summary.kendall_tau, abs=0.02)


def test_new_sites_are_flagged_and_do_not_affect_each_other(result, winds, caplog):
    sites = winds.iloc[5:9].drop(columns=["z_kappa", "value", "direction"]).set_axis(list("abcd"))
    sites.loc["b", "x"], sites.loc["c", "x"], sites.loc["d", "z_beta"] = 1.2, 3000, np.nan
    predicted = result.predict(sites)
    assert predicted.status.to_dict() == {"a": "ok", "b": "extrapolated", "c": "outside_mesh", "d": "missing_covariate"}
    assert predicted.value_mean.notna().tolist() == [True, True, False, False]
    assert "1 of 4 new sites lie outside the mesh" in caplog.text
    assert_allclose(
        predicted.loc["a", ANGLES + VALUES].astype(float), result.predict(winds).loc[5, ANGLES + VALUES].astype(float)
    )
    pd.testing.assert_frame_equal(pwc.predict(result.fit, sites), predicted)
    with pytest.raises(jaxcyl.InputError, match=r"All 100 sites .* outside the mesh.*x from 0 to 1"):
        result.predict(winds.assign(x=winds.x * 1000 + 500))


def test_priors_are_the_users_and_their_bounds_are_reported(winds, config_for):
    priors = {
        "value": {"intercept_mean": 3.0, "intercept_variance": 1e-6},
        "direction": {"log_kappa": [4, 6], "nugget_variance": {"shape": 1e4, "scale": 1e4}},
        "dependence": {"intercept_mean": -1, "intercept_variance": 1e-4},
    }
    result = jaxcyl.run_config(config_for(winds, model={"priors": priors}))
    estimates = result.parameters.estimate[["value_intercept", "direction_nugget_sd", "dependence_intercept"]]
    assert_allclose(estimates, [3, 180 / np.pi, -1], rtol=0.02)
    warnings = " ".join(result.summary["warnings"])
    assert "presses on its prior's bound, 1. Widen model.priors.value.log_kappa" in warnings
    assert "is shorter than the mesh's edge" in warnings


def test_the_papers_residuals_and_the_independence_copula_share_the_margins(winds, config_for, result):
    paper = jaxcyl.run_config(config_for(winds, model={"residuals": "posterior_mean"})).parameters.estimate
    independent = jaxcyl.run_config(config_for(winds, model={"copula": "independence"}))
    estimates = result.parameters.estimate
    assert_allclose(independent.parameters.estimate, estimates[:-4])
    assert_allclose(paper[:-4], estimates[:-4])
    assert 0 < abs(paper["kendall_tau"] - estimates["kendall_tau"]) < 0.15
    one_by_one = independent.fit.log_predictive(
        jaxcyl.Observations.from_frame(winds, x="x", y="y", direction="direction", value="value")
    )
    assert_allclose(np.log(np.exp(independent.fit.log_likelihood.observations).mean(("chain", "draw"))), one_by_one)
    assert_allclose(independent.predict(winds.drop(columns="z_rho")).kendall_tau, 0)


@pytest.mark.slow
def test_a_copula_of_the_wrong_sign_is_pointed_out(winds, config_for):
    result = jaxcyl.run_config(config_for(winds, model={"copula": "clayton", "rotation": 270}))
    assert any("Try model.rotation: 0 or 180" in warning for warning in result.summary["warnings"])


def test_fitting_in_float32_says_how_to_turn_on_float64(winds, problem_for):
    with jax.enable_x64(False), pytest.raises(jaxcyl.InputError, match="jax_enable_x64"):
        pwc.fit(jax.random.key(0), problem_for(winds))


@pytest.mark.slow
def test_european_winds(real_data):
    covariates = "altitude_m + temperature_c + pressure_qnh_hpa"
    columns = {"site": "station", "lon": "lon", "lat": "lat", "direction": "direction_deg", "value": "speed_ms"}
    model = {"name": "pwc", "direction_mean": covariates, "value_mean": covariates, "range": "altitude_m"}
    result = jaxcyl.run_config(
        {"seed": 5, "data": {"path": real_data / "wind_europe_2025-01-27.csv", **columns}, "model": model}
    )
    dropped = {"calm": 1, "missing_value": 4, "missing_direction": 20, "missing_covariate": 3}
    assert result.summary["rows"] == {"read": 315, "used": 287, "dropped": dropped}
    assert result.converged
    assert result.summary["diagnostics"]["field_max_rhat"] < 1.05
    # These two stations turn only as a pair, and that mode holds over 99% of the posterior.
    assert result.tables["residuals"].set_index("row").winding_probability[[280, 291]].min() > 0.9
