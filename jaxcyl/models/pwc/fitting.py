"""The two-stage fit: each margin on its own, then the copula given their residuals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Bool

from jaxcyl.arrays import Key, numpy_generator
from jaxcyl.inference.chains import Samples, Trace, run_chains
from jaxcyl.inference.criteria import information_criteria
from jaxcyl.inference.diagnostics import Draws
from jaxcyl.inference.estimates import scalar_draws
from jaxcyl.inference.runtime import Progress, no_progress, one_blas_thread, require_float64, side_by_side
from jaxcyl.models.pwc import residuals as stage_one
from jaxcyl.models.pwc.dependence_sampler import Target, compile_tuning, dependence_sampler, pointwise_log_likelihood
from jaxcyl.models.pwc.fitted import Fit
from jaxcyl.models.pwc.margin_sweep import Target as MarginTarget
from jaxcyl.models.pwc.margin_tuning import margin_sampler
from jaxcyl.models.pwc.posterior import (
    MARGINS,
    SAMPLE,
    dependence_coefficients_of,
    mean_hyperparameters_of,
    name_dependence,
    name_margin,
    unit_of,
)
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
    namings = {name: partial(name_margin, name, centre=getattr(data, name).centre, layout=layout) for name in MARGINS}

    def sample_margin(name: str, progress: Progress) -> Samples:
        progress(name, 0, sampler.warmup + sampler.kept)
        margin, rng = getattr(data, name), numpy_generator(keys[name])
        held = mean_hyperparameters_of(name, dependence_from.posterior, layout) if dependence_from else None
        monitor = _monitor(namings[name], only=(f"{name}_intercept", f"{name}_slope") if held else None)
        target = MarginTarget(data.geometry, margin, WindingMoves.plan(rng, layout.points, margin, limits[name]))
        own = margin_sampler(name, rng, target, layout.points, sampler.chains, monitor, held)
        return run_chains(keys[name], own, sampler, progress)

    tasks: list[Callable[[Progress], Any]] = [
        *(partial(sample_margin, name) for name in MARGINS),
        lambda _: compile_tuning(data.dependence),
    ]
    stages = dict(zip(MARGINS, side_by_side(tasks, progress)[:2], strict=True))
    parts = [
        namings[name](stage.trace).assign(
            {f"{name}_field": ((*SAMPLE, "node"), unit_of(name, layout) * stage.trace["field"])}
        )
        for name, stage in stages.items()
    ]

    traces = stages["direction"].trace, stages["value"].trace
    left_out = stage_one.leave_one_out(data, *traces)
    paper = layout.settings.residuals == "posterior_mean"
    target = Target(
        data.dependence, stage_one.at_posterior_mean(data, *traces) if paper else left_out, data.direction.observed
    )
    if dependence_from:
        kept = [name for name in dependence_from.posterior if not str(name).startswith(MARGINS)]
        parts.append(dependence_from.posterior[kept])
    elif layout.link.family != "independence":
        progress("dependence", 0, sampler.warmup + sampler.kept)
        naming = partial(name_dependence, layout=layout)
        own = dependence_sampler(numpy_generator(keys["dependence"]), target, sampler.chains, _monitor(naming))
        stages["dependence"] = run_chains(keys["dependence"], own, sampler, progress)
        parts.append(naming(stages["dependence"].trace))

    coordinates = {"chain": np.arange(sampler.chains), "draw": np.arange(sampler.kept)}
    posterior = xr.merge(parts, compat="no_conflicts", join="exact").assign_coords(coordinates)
    sample_stats = _sample_stats(stages, limits["direction"]).assign_coords(coordinates)
    observed_data, residuals = _row_groups(problem, data.direction.observed, left_out, traces[0])
    return Fit(layout, posterior, sample_stats, _log_likelihood(problem, posterior, target), observed_data, residuals)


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


def _log_likelihood(problem: Problem, posterior: xr.Dataset, target: Target) -> xr.Dataset:
    """Density (2) of each fitted row, each factor from the stage that estimated it, with DIC and WAIC.

    The copula's factor takes stage two's residuals. Stage one draws the two fields independently, so at
    a draw's own residuals a true copula would score worse than independence.
    """
    layout, train = problem.layout, target.observed
    pointwise = Predictor(posterior, layout).margins_log_likelihood(problem.observations.select(train))
    if layout.link.family != "independence":
        pointwise += pointwise_log_likelihood(dependence_coefficients_of(posterior, layout), target)[:, train]
    return xr.Dataset(
        {"observations": ((*SAMPLE, "row"), pointwise[:-1].reshape(posterior.sizes["chain"], -1, train.sum()))},
        coords={"row": layout.rows[train], **{name: posterior[name] for name in SAMPLE}},
        attrs=information_criteria(pointwise[:-1], pointwise[-1]),
    )


def _row_groups(
    problem: Problem, train: Bool[np.ndarray, " sites"], left_out: stage_one.Residuals, direction: Trace
) -> list[xr.Dataset]:
    """The fitted rows' responses, and their residuals."""
    layout, rows = problem.layout, problem.observations
    observed = {"direction": layout.columns.direction_format.from_radians(rows.direction), "value": rows.value}
    residuals = {
        "direction_residual": np.sign(unit_of("direction", layout)) * left_out.direction_quantiles(),
        "value_residual": left_out.value,
        "attenuation": left_out.attenuation,
        "winding_probability": np.mean(direction["windings"] != 0, axis=(0, 1)),
    }
    return [
        xr.Dataset({name: ("row", column[train]) for name, column in table.items()}, coords={"row": layout.rows[train]})
        for table in (observed, residuals)
    ]
