"""Margins first, then the dependence of their normal scores."""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Bool

from jaxcyl.arrays import Key, numpy_generator
from jaxcyl.copulas import CVine
from jaxcyl.errors import InputError
from jaxcyl.inference.runtime import Progress, no_progress, require_float64, side_by_side, spread_over_cores
from jaxcyl.models.st_vine.dependence import with_independence
from jaxcyl.models.st_vine.estimation import Estimation
from jaxcyl.models.st_vine.fitted import Fit
from jaxcyl.models.st_vine.layout import Cells
from jaxcyl.models.st_vine.margins import Margins
from jaxcyl.models.st_vine.problem import Problem, fit_margins
from jaxcyl.models.st_vine.score_distributions import compile_ahead
from jaxcyl.models.st_vine.settings import Sampler
from jaxcyl.models.st_vine.state import State
from jaxcyl.spatial.variogram import Covariance


def fit(
    key: Key,
    problem: Problem,
    sampler: Sampler | None = None,
    *,
    train: Bool[np.ndarray, " rows"] | None = None,
    dependence_from: Fit | None = None,
    progress: Progress = no_progress,
) -> Fit:
    """Fit to the rows in `train`. The key draws the subsamples.

    `dependence_from` lends its copulas, and the covariances that its margins are kriged with.
    """
    require_float64()
    layout, values = problem.layout, problem.values
    if train is not None:
        values = problem.panel.matrix(np.where(train, problem.observations.value, np.nan))
    estimate = partial(_estimate, key, problem, values, sampler or Sampler(), dependence_from)
    if dependence_from is not None:
        return Fit(estimate(progress))
    edges, families = len(CVine.edges(layout.members, layout.trees)[0]), with_independence(layout.settings.families)
    ahead = partial(compile_ahead, layout.members, edges, families, layout.settings.calibrate)
    return Fit(side_by_side([estimate, lambda _: ahead()], progress)[0])


def _estimate(
    key: Key, problem: Problem, values: Cells, sampler: Sampler, lender: Fit | None, progress: Progress
) -> State:
    layout, kept = problem.layout, {} if lender is None else _lent_covariances(lender.state, problem)
    with spread_over_cores() as parallel_map:
        progress("margins", 0, 1)
        margins, scores = _training_margins(problem, values)
        covariate_margins, covariate_scores = problem.covariate_margins_and_scores
        progress("margins", 1, 1)
        if lender is None:
            estimation = Estimation(layout, sampler, scores, covariate_scores, len(problem.observations), parallel_map)
            dependence = estimation.run(numpy_generator(key), progress)
        else:
            dependence = lender.state.dependence
        state = State(layout, values, scores, problem.covariates, margins, covariate_margins, dependence, kept)
        if kept or layout.settings.margins.at_new_sites != "kriging":
            return state
        return replace(state, covariances={use: way.kriging.covariance for use, way in state.interpolations.items()})


def _training_margins(problem: Problem, values: Cells) -> tuple[Margins, Cells]:
    settings, seen = problem.layout.settings.margins, ~np.isnan(values)
    used = seen.any(axis=0)
    if used.sum() < problem.least_stations:
        raise InputError(
            f"validate.folds: a fit has {used.sum()} stations, and needs {problem.least_stations}. Use more folds."
        )
    whole = seen.sum(axis=0) == np.bincount(problem.panel.station)
    # A station's margin depends on no other station, so leaving some out wholly needs no new fit.
    if whole.all() or settings.at_new_sites == "own" or (whole[used].all() and not problem.layout.pooled):
        margins, scores = problem.margins_and_scores
        return margins if settings.at_new_sites == "own" else margins.only(used), np.where(seen, scores, np.nan)
    return fit_margins(settings.family, values, problem.layout)


def _lent_covariances(lender: State, problem: Problem) -> dict[str, Covariance]:
    mine, theirs = problem.layout, lender.layout
    vines = [layout.settings.model_dump(exclude={"margins", "quantiles", "thresholds"}) for layout in (mine, theirs)]
    if (mine.columns, mine.calendar, vines[0]) != (theirs.columns, theirs.calendar, vines[1]):
        raise InputError("dependence_from was fitted to other columns or times, or with other settings of the vine.")
    return dict(lender.covariances) if mine.settings.margins == theirs.settings.margins else {}
