"""Rows to predict, with their margins and the score of their covariate."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcyl.data.observations import Observations
from jaxcyl.data.panel import Panel
from jaxcyl.models.st_vine.layout import places_of, read_covariate
from jaxcyl.models.st_vine.level_error import LevelError
from jaxcyl.models.st_vine.margins import Margins
from jaxcyl.models.st_vine.new_margins import Guess
from jaxcyl.models.st_vine.places import Places
from jaxcyl.models.st_vine.seasons import Waves
from jaxcyl.models.st_vine.state import State

_LEAST_COVER = 0.75
"""A site's covariate gets its own margin if it has this share of the median station's times."""


class Targets(NamedTuple):
    places: Places
    margins: Margins
    error: LevelError
    extrapolated: Bool[np.ndarray, " sites"]
    borrowed: Bool[np.ndarray, " sites"]
    """Whether the covariate's margin is interpolated."""
    site: Int[np.ndarray, " rows"]
    step: Int[np.ndarray, " rows"]
    covariate_score: Float[np.ndarray, " rows"]
    usable: Bool[np.ndarray, " rows"]
    """Rows without covariate or altitude are not. They hold stand-ins, so that they can be computed with the rest."""


def place(state: State, rows: Observations) -> Targets:
    """Only the rows' places, times, altitudes and covariates are read."""
    layout = state.layout
    sites = Panel.of(rows, layout.calendar)
    given, covariate = places_of(sites), read_covariate(rows, layout.settings)
    usable = ~np.isnan(covariate + given.altitude[sites.station])
    places = Places(given.coordinates, np.nan_to_num(given.altitude), given.geographic)
    station = np.zeros(len(places), int) if layout.pooled else layout.station_at(sites)

    own, score, borrowed = None, np.zeros(len(rows)), np.zeros(len(places), bool)
    if state.covariate_margins is not None and state.covariates is not None:
        if state.covariate_margins.family.positive:
            covariate = np.where(covariate == 0, np.nanmin(state.covariates), covariate)
        own = state.covariate_margins[station].only(station >= 0)
        if not own.known.all():
            own = _with_own_series(own, state.covariates, layout.waves(), sites, covariate)
        margins = own
        if (borrowed := ~own.known).any():
            margins = own.replaced(borrowed, state.interpolations["covariate"].at(places[borrowed]).margins)
        score = np.nan_to_num(margins[sites.station].on(layout.waves(sites.step)).observed_scores(covariate))
    return Targets(places, *_margins(state, places, station, own), borrowed, sites.station, sites.step, score, usable)


def _with_own_series(
    margins: Margins, record: np.ndarray, waves: Waves, sites: Panel, covariate: np.ndarray
) -> Margins:
    """Fit the covariate's margin at each new site whose rows cover most of the fitted times."""
    steps = len(record)
    inside = (sites.step >= 0) & (sites.step < steps) & ~np.isnan(covariate) & ~margins.known[sites.station]
    cells = np.unique((sites.station * steps + sites.step)[inside])
    needed = _LEAST_COVER * np.median(np.sum(~np.isnan(record), axis=0))
    enough = np.bincount(cells // steps, minlength=len(sites.names)) >= needed
    if not enough.any():
        return margins
    series, rows = np.full((enough.sum(), steps), np.nan), inside & enough[sites.station]
    series[np.cumsum(enough)[sites.station[rows]] - 1, sites.step[rows]] = covariate[rows]
    found = Margins.fit(margins.name, series, waves)
    return margins.replaced(enough, found.only(found.converged))


def _margins(state: State, places: Places, station: np.ndarray, covariate: Margins | None) -> Guess:
    margins, error, extrapolated = Guess.exact(state.margins[station].only(station >= 0))
    informed = np.zeros(len(places), bool) if covariate is None else covariate.known
    for use, wanted in (("value", ~margins.known & ~informed), ("value_given_covariate", ~margins.known & informed)):
        if wanted.any():
            guess = state.interpolations[use].at(places[wanted], None if covariate is None else covariate[wanted])
            margins, extrapolated[wanted] = margins.replaced(wanted, guess.margins), guess.extrapolated
            for field, part in zip(error, guess.error, strict=True):
                field[wanted] = part
    return Guess(margins, error, extrapolated)
