"""The two-stage fit: each margin on its own, then the copula given their residuals."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import xarray as xr
from jaxtyping import Bool

from jaxcyl.arrays import Key
from jaxcyl.inference.chains import Samples, Trace, run_chains
from jaxcyl.inference.criteria import information_criteria
from jaxcyl.inference.diagnostics import Draws
from jaxcyl.inference.estimates import scalar_draws
from jaxcyl.inference.runtime import Progress, no_progress, one_blas_thread, require_float64
from jaxcyl.models.pwc import residuals as stage_one
from jaxcyl.models.pwc.data import Data
from jaxcyl.models.pwc.dependence_sampler import Target, copula_criteria, dependence_sampler
from jaxcyl.models.pwc.fitted import Fit
from jaxcyl.models.pwc.margin_sweep import Target as MarginTarget
from jaxcyl.models.pwc.margin_tuning import margin_sampler
from jaxcyl.models.pwc.posterior import MARGINS, SAMPLE, mean_hyperparameters_of, name_dependence, name_margin, unit_of
from jaxcyl.models.pwc.predictor import Predictor
from jaxcyl.models.pwc.problem import Problem
from jaxcyl.models.pwc.settings import Sampler
from jaxcyl.models.pwc.windings import WindingMoves, needed_limit


@one_blas_thread()
def fit(
    key: Key,
    problem: Problem,
    sampler: Sampler | None = None,
    *,
    train: Bool[np.ndarray, " sites"] | None = None,
    dependence_from: Fit | None = None,
    progress: Progress = no_progress,
) -> Fit:
    """Sample the posterior of the rows in `train`, by default all.

    With `dependence_from`, only fields, coefficients and winding numbers are drawn anew: the covariance
    parameters stay at that fit's posterior mean, and the copula keeps its draws.
    """
    require_float64()
    sampler, layout, data = sampler or Sampler(), problem.layout, problem.data(train)
    problem.check_training_rows(int(data.direction.observed.sum()), "train")
    keys = dict(zip((*MARGINS, "dependence"), jax.random.split(key, 3), strict=True))
    limits = {"direction": layout.settings.windings or needed_limit(data.direction), "value": 0}
    stages, parts = {}, []
    for name in MARGINS:
        margin = getattr(data, name)
        held = mean_hyperparameters_of(name, dependence_from.posterior, layout) if dependence_from else None
        naming = partial(name_margin, name, centre=margin.centre, layout=layout)
        monitor = _monitor(naming, only=(f"{name}_intercept", f"{name}_slope") if held else None)
        rng = _numpy_rng(keys[name])
        moves = WindingMoves.plan(rng, layout.points, margin, limits[name])
        progress(name, 0, sampler.warmup + sampler.kept)
        own = margin_sampler(
            name, rng, MarginTarget(data.geometry, margin, moves), layout.points, sampler.chains, monitor, held
        )
        stages[name] = run_chains(keys[name], own, sampler, progress)
        field = unit_of(name, layout) * stages[name].trace["field"]
        parts.append(naming(stages[name].trace).assign({f"{name}_field": ((*SAMPLE, "node"), field)}))

    traces = stages["direction"].trace, stages["value"].trace
    left_out = stage_one.leave_one_out(data, *traces)
    criteria = {}
    if dependence_from:
        kept = [name for name in dependence_from.posterior if not str(name).startswith(MARGINS)]
        parts.append(dependence_from.posterior[kept])
    elif layout.link.family != "independence":
        chosen = (
            left_out if layout.settings.residuals == "leave_one_out" else stage_one.at_posterior_mean(data, *traces)
        )
        target, naming = (
            Target(data.dependence, chosen, data.direction.observed),
            partial(name_dependence, layout=layout),
        )
        own = dependence_sampler(_numpy_rng(keys["dependence"]), target, sampler.chains, _monitor(naming))
        stages["dependence"] = run_chains(keys["dependence"], own, sampler, progress)
        parts.append(naming(stages["dependence"].trace))
        criteria = copula_criteria(stages["dependence"].trace, target)
    else:
        criteria = {"copula_dic": 0.0, "copula_waic": 0.0}

    coordinates = {"chain": np.arange(sampler.chains), "draw": np.arange(sampler.kept)}
    posterior = xr.merge(parts, compat="no_conflicts", join="exact").assign_coords(coordinates)
    sample_stats = _sample_stats(stages, limits["direction"]).assign_coords(coordinates)
    return _assemble(problem, data, posterior, sample_stats, left_out, criteria, traces[0])


def _numpy_rng(key: Key) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def _monitor(naming: Callable[[Trace], xr.Dataset], only: tuple[str, ...] | None = None) -> Callable[[Trace], Draws]:
    def monitor(trace: Trace) -> Draws:
        named = naming(trace)
        return scalar_draws(named[[name for name in named if only is None or name in only]])[1]

    return monitor


def _sample_stats(stages: dict[str, Samples], winding_limit: int) -> xr.Dataset:
    recorded = ("lp", "acceptance_rate")
    return xr.Dataset(
        {f"{name}_{key}": (SAMPLE, samples.trace[key]) for name, samples in stages.items() for key in recorded},
        attrs={
            "converged": int(all(samples.converged for samples in stages.values())),
            "winding_limit": winding_limit,
            **{f"{name}_sweeps": samples.sweeps for name, samples in stages.items()},
        },
    )


def _assemble(
    problem: Problem,
    data: Data,
    posterior: xr.Dataset,
    sample_stats: xr.Dataset,
    left_out: stage_one.Residuals,
    criteria: dict[str, float],
    direction: Trace,
) -> Fit:
    """Add what belongs to each fitted row: its responses, log-likelihood, residuals and winding numbers."""
    layout, train = problem.layout, data.direction.observed
    rows, predictor = problem.observations.select(train), Predictor(posterior, layout)
    by_row, turning = {"row": layout.rows[train]}, np.sign(unit_of("direction", layout))
    pointwise = predictor.log_likelihood(rows)
    log_likelihood = xr.Dataset(
        {"observations": ((*SAMPLE, "row"), pointwise.reshape(posterior.sizes["chain"], -1, len(rows)))},
        coords=by_row | {name: posterior[name] for name in SAMPLE},
        attrs=information_criteria(pointwise, predictor.log_likelihood(rows, at_mean=True)[0]) | criteria,
    )
    observed = {"direction": layout.columns.direction_format.from_radians(rows.direction), "value": rows.value}
    residuals = {
        "direction_residual": turning * left_out.direction_quantiles()[train],
        "value_residual": left_out.value[train],
        "attenuation": left_out.attenuation[train],
        "winding_probability": np.mean(direction["windings"] != 0, axis=(0, 1))[train],
    }
    observed_data, residual_data = (
        xr.Dataset({name: ("row", column) for name, column in table.items()}, coords=by_row)
        for table in (observed, residuals)
    )
    return Fit(layout, posterior, sample_stats, log_likelihood, observed_data, residual_data)
