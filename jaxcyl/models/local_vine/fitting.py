"""Margins first, then the vines: a sequential start, joint L-BFGS, and the sandwich."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jaxcyl.arrays import Key
from jaxcyl.errors import InputError
from jaxcyl.inference.runtime import ParallelMap, Progress, no_progress, spread_over_cores
from jaxcyl.models.local_vine.density import Families, Params
from jaxcyl.models.local_vine.dependence import Dependence, fitted_limits
from jaxcyl.models.local_vine.edges import MIN_EDGE_DAYS, local_vines
from jaxcyl.models.local_vine.error_memory import NO_MEMORY, estimate_memory
from jaxcyl.models.local_vine.fitted import Fit
from jaxcyl.models.local_vine.godambe import godambe
from jaxcyl.models.local_vine.margin_error import MarginError
from jaxcyl.models.local_vine.network import Network
from jaxcyl.models.local_vine.objective import Objective
from jaxcyl.models.local_vine.problem import Problem
from jaxcyl.models.local_vine.sequential import Selection, Start, fit_sequentially
from jaxcyl.models.local_vine.settings import Sampler
from jaxcyl.models.local_vine.stations import Stations

_USUAL_STEPS = 20


def fit(
    key: Key | None,
    problem: Problem,
    sampler: Sampler | None = None,
    *,
    train: Bool[np.ndarray, " rows"] | None = None,
    dependence_from: Fit | None = None,
    progress: Progress = no_progress,
) -> Fit:
    """Fit the model. Nothing in that is random, so `key` is there only to match the other models.

    With `train`, only those rows are used and no standard errors are computed. With `dependence_from`, the vines are
    those of that fit, and only the margins are estimated.
    """
    sampler, network, values = sampler or Sampler(), problem.network, problem.values(train)
    with spread_over_cores() as parallel_map:
        progress("margins", 0, 1)
        margin_fit = problem.fit_margins(values, sampler)
        stations = Stations.of(network, values, margin_fit)
        error = MarginError(margin_fit) if train is None else None
        progress("margins", 1, 1)
        if dependence_from is not None:
            vines = dependence_from.dependence, dependence_from.gaussian
        else:
            vines = _fit_vines(network, stations, error, sampler, parallel_map, progress)
    return Fit(network, stations, *vines, error.shared_covariance() if error else None)


def _fit_vines(
    network: Network,
    stations: Stations,
    error: MarginError | None,
    sampler: Sampler,
    parallel_map: ParallelMap,
    progress: Progress,
) -> tuple[Dependence, Dependence | None]:
    """The model's vines, and the all-Gaussian ones to compare them with."""
    settings = network.settings
    data, scaling = local_vines(network, stations.scores)
    if not scaling.estimable[0]:
        raise InputError(
            f"data.time: no station shares {MIN_EDGE_DAYS} usable times with one of its {settings.neighbours} nearest "
            "neighbours. Round the times to a common step, or raise model.neighbours."
        )

    def estimate(start: Start, stage: str, margin_error: MarginError | None) -> Dependence:
        objective = Objective(replace(data, families=start.families), parallel_map)
        progress(stage, 0, _USUAL_STEPS)
        found = objective.maximise(
            start.params.vector(), sampler, lambda step: progress(stage, min(step, _USUAL_STEPS - 1), _USUAL_STEPS)
        )
        progress(stage, _USUAL_STEPS, _USUAL_STEPS)
        sandwich = error and godambe(
            objective,
            found.position,
            margin_error.influence if margin_error else None,
            lambda done, total: progress(f"{stage}: sandwich", done, total),
        )
        params = Params.of(found.position * objective.free)
        limits, converged = fitted_limits(params, data), bool(found.converged)
        fitted = Dependence(params, start.families, scaling, limits, converged, NO_MEMORY, sandwich, start.clic)
        if settings.error_memory and settings.margins.autoregression:
            lags = len(stations.margins.shared.impulse_response())
            return replace(fitted, memory=estimate_memory(network, stations.scores, fitted, lags))
        return fitted

    start = fit_sequentially(data, Selection(settings.candidates, sampler, parallel_map), progress)
    dependence = estimate(start, "vines", error)
    if not settings.compare_gaussian or _only_gaussian(settings.candidates):
        return dependence, None
    gaussian = Families.named(["gaussian"] * settings.neighbours)
    return dependence, estimate(Start(start.params, gaussian, []), "Gaussian vines", None)


def _only_gaussian(candidates: Sequence[Sequence[str]]) -> bool:
    return {name for choices in candidates for name in choices} == {"gaussian"}
