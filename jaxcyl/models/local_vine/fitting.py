"""Margins first, then the vines: a sequential start, joint L-BFGS, and the sandwich."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Bool

from jaxcyl.arrays import Key
from jaxcyl.errors import InputError
from jaxcyl.inference.runtime import (
    ParallelMap,
    Progress,
    no_progress,
    require_float64,
    side_by_side,
    spread_over_cores,
)
from jaxcyl.models.local_vine.density import Data, Families, Params
from jaxcyl.models.local_vine.dependence import Dependence, fitted_limits
from jaxcyl.models.local_vine.edges import MIN_EDGE_DAYS, Scaling, local_vines
from jaxcyl.models.local_vine.error_memory import NO_MEMORY, estimate_memory
from jaxcyl.models.local_vine.fitted import Fit
from jaxcyl.models.local_vine.godambe import godambe
from jaxcyl.models.local_vine.margin_error import MarginError
from jaxcyl.models.local_vine.network import Network
from jaxcyl.models.local_vine.objective import Objective, compile_ahead
from jaxcyl.models.local_vine.problem import Problem
from jaxcyl.models.local_vine.sequential import Selection, Start, fit_sequentially
from jaxcyl.models.local_vine.settings import Sampler, Settings
from jaxcyl.models.local_vine.stations import Stations

_USUAL_STEPS = 12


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
    require_float64()
    sampler, network, values = sampler or Sampler(), problem.network, problem.values(train)

    def margins(progress: Progress) -> tuple[Stations, MarginError | None]:
        progress("margins", 0, 1)
        margin_fit = problem.fit_margins(values, sampler)
        fitted = Stations.of(network, values, margin_fit), MarginError(margin_fit) if train is None else None
        progress("margins", 1, 1)
        return fitted

    if dependence_from is None:
        stations, error = side_by_side([margins, lambda _: _compile_vines(network.settings)], progress)[0]
        with spread_over_cores() as parallel_map:
            vines = _VineFitter(network, stations, sampler, error, parallel_map, progress).fit()
    else:
        stations, error = margins(progress)
        vines = dependence_from.dependence, dependence_from.gaussian
    return Fit(network, stations, *vines, error.shared_covariance() if error else None)


def _compile_vines(settings: Settings) -> None:
    if all(len(choices) == 1 for choices in settings.candidates):
        compile_ahead(Families.named([choices[0] for choices in settings.candidates]))
    if settings.adds_gaussian:
        compile_ahead(Families.named(["gaussian"] * settings.neighbours))


@dataclass(frozen=True)
class _VineFitter:
    network: Network
    stations: Stations
    sampler: Sampler
    margin_error: MarginError | None
    """None if no standard errors are wanted."""
    parallel_map: ParallelMap
    progress: Progress

    def fit(self) -> tuple[Dependence, Dependence | None]:
        """The model's vines, and the all-Gaussian ones to compare them with."""
        settings = self.network.settings
        data, scaling = local_vines(self.network, self.stations.scores)
        if not scaling.estimable[0]:
            raise InputError(
                f"data.time: no station shares {MIN_EDGE_DAYS} usable times with one of its {settings.neighbours} "
                "nearest neighbours. Round the times to a common step, or raise model.neighbours."
            )
        start = fit_sequentially(data, Selection(settings.candidates, self.sampler, self.parallel_map), self.progress)
        dependence = self._jointly("vines", data, scaling, start)
        if not settings.adds_gaussian:
            return dependence, None
        gaussian = Start(dependence.params, Families.named(["gaussian"] * settings.neighbours), [])
        return dependence, self._jointly("Gaussian vines", data, scaling, gaussian)

    def _jointly(self, stage: str, data: Data, scaling: Scaling, start: Start) -> Dependence:
        def after_step(step: int) -> None:
            self.progress(stage, min(step, _USUAL_STEPS - 1), _USUAL_STEPS)

        after_step(0)
        objective = Objective(replace(data, families=start.families), self.parallel_map)
        found, sandwich = objective.maximise(start.params.vector(), self.sampler, after_step), None
        self.progress(stage, _USUAL_STEPS, _USUAL_STEPS)
        if self.margin_error is not None:
            after_column = partial(self.progress, f"{stage}: sandwich")
            sandwich = godambe(objective, found.position, self.margin_error.influence, after_column)
        params, settings = Params.of(found.position * objective.free), self.network.settings
        limits, converged = fitted_limits(params, data), bool(found.converged)
        fitted = Dependence(params, start.families, scaling, limits, converged, NO_MEMORY, sandwich, start.clic)
        if settings.error_memory and settings.margins.autoregression:
            lags = len(self.stations.margins.shared.impulse_response())
            of_innovations = np.where(self.stations.restarts, np.nan, self.stations.scores)
            return replace(fitted, memory=estimate_memory(self.network, of_innovations, fitted, lags))
        return fitted
