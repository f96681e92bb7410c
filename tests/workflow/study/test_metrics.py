import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import foldnorm, norm

import jaxcyl
from jaxcyl.run import main
from jaxcyl.workflow.study import metrics


def test_figures_and_their_errors_match_those_of_a_normal_mean(toy):
    count, shift, sd = 4000, 0.2, 0.25
    asked = ["bias", "rmse", "mse", "coverage", "selection", "distance"]
    line = jaxcyl.run_config(toy.config({"shift": shift, "batched": True}, replicates=count, metrics=asked)).table.iloc[
        0
    ]
    mse, mse_sd = shift**2 + sd**2, np.sqrt(2 * sd**4 + 4 * shift**2 * sd**2)
    covered, above = norm.cdf(1.96 - shift / sd) - norm.cdf(-1.96 - shift / sd), norm.cdf(shift / sd)
    distance = foldnorm(shift / sd, scale=sd)
    for name, (value, spread) in {
        "mean_bias": (shift, sd),
        "mean_mse": (mse, mse_sd),
        "mean_rmse": (np.sqrt(mse), mse_sd / (2 * np.sqrt(mse))),
        "mean_coverage": (covered, np.sqrt(covered * (1 - covered))),
        "selected_side[above]": (above, np.sqrt(above * (1 - above))),
        "distance": (distance.mean(), distance.std()),
    }.items():
        assert abs(line[name] - value) < 3.5 * spread / np.sqrt(count), name
        assert line[f"{name}_se"] == pytest.approx(spread / np.sqrt(count), rel=0.07), name


def test_an_angles_error_and_interval_may_cross_north():
    estimate, lower, upper = np.array([[358.0, 5, 20], [350, 355, 15], [6, 15, 25]])
    figures = metrics.recovery(estimate, np.ones(3), lower, upper, 360)
    assert_allclose([figures[name].value for name in ("bias", "mse", "coverage")], [20 / 3, 386 / 3, 2 / 3])


def test_a_missing_interval_is_a_miss_unless_all_are_missing():
    ones, bounds = np.ones(2), np.array([1, np.nan])
    assert metrics.recovery(ones, ones, bounds - 1, bounds + 1, None)["coverage"].value == 0.5
    assert "coverage" not in metrics.recovery(ones, ones, np.nan * ones, np.nan * ones, None)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    ("fault", "cause"), [("raises_above", "FloatingPointError: too large"), ("nan_above", "is nan")]
)
def test_a_failed_replicate_is_counted_and_harms_no_other(toy, batched, fault, cause, capsys):
    estimates = jaxcyl.run_config(toy.config(replicates=12)).replicates.mean_estimate
    assert main([toy.write({fault: 3.1, "batched": batched}, replicates=12)]) == 3
    study, bad = jaxcyl.load("toy-out"), estimates > 3.1
    assert 0 < bad.sum() < 11
    assert study.replicates.status.tolist() == np.where(bad, "failed", "ok").tolist()
    assert study.replicates.message[bad].str.contains(cause).all()
    assert (study.table.failed[0], study.summary["study"]["status"]["failed"]) == (bad.sum(), bad.sum())
    assert study.table.mean_bias[0] == pytest.approx(estimates[~bad].mean() - 3)
    assert f"{bad.sum()} of 12 replicates failed" in capsys.readouterr().err


def test_a_study_in_which_all_fail_still_ends_and_can_try_again(toy, capsys):
    toy.before_fit = lambda: 1 / 0
    assert main([toy.write()]) == main(["toy.yaml"]) == 3
    assert "ZeroDivisionError" in capsys.readouterr().err
    toy.before_fit = lambda: None
    assert (main(["toy.yaml"]), toy.fits) == (3, 0)
    assert main(["toy.yaml", "study.retry_failed=true"]) == main(["toy.yaml"]) == 0
    assert toy.fits == 6


def test_unconverged_replicates_enter_the_metrics_unless_dropped(toy):
    kept = jaxcyl.run_config(toy.write({"slow_above": 3.0}, replicates=12))
    dropped, errors = jaxcyl.run_config("toy.yaml", "study.unconverged=drop"), kept.replicates.mean_estimate - 3
    assert (kept.converged, kept.table.not_converged[0], toy.fits) == (False, np.sum(errors > 0), 12)
    assert_allclose([kept.table.mean_bias[0], dropped.table.mean_bias[0]], [errors.mean(), errors[errors <= 0].mean()])


def test_a_mistyped_parameter_is_named(toy):
    assert "Did you mean 'mean'?" in jaxcyl.run_config(toy.config(parameters=["maen"])).summary["warnings"][0]
