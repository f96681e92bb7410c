"""Sequential simulation along a random path, from coarse to fine (Gómez-Hernández, 1991, as cited by Gräler)."""

import numpy as np
from jaxtyping import Float, Int

from jaxcyl.arrays import Key, numpy_generator
from jaxcyl.data.observations import Observations
from jaxcyl.errors import InputError
from jaxcyl.inference.runtime import require_float64, spread_over_cores
from jaxcyl.models.st_vine.margins import SCORE_LIMIT
from jaxcyl.models.st_vine.neighbourhoods import NEVER, Neighbours, Pool
from jaxcyl.models.st_vine.places import Places
from jaxcyl.models.st_vine.prediction import ROWS_PER_CHUNK
from jaxcyl.models.st_vine.score_distributions import ScoreDistributions
from jaxcyl.models.st_vine.state import State
from jaxcyl.models.st_vine.targets import Targets, place

_FINEST_LEVEL = 20


def draw(key: Key, state: State, rows: Observations, draws: int, conditional: bool) -> Float[np.ndarray, "draws rows"]:
    """Joint draws. Times are visited in order, and each drawn value becomes a neighbour of the later ones."""
    require_float64()
    if not isinstance(draws, int | np.integer) or draws < 1:
        raise InputError(f"draws: give a whole number of at least 1, not {draws!r}.")
    rng, targets = numpy_generator(key), place(state, rows)
    values, usable = np.full((draws, len(rows)), np.nan), np.flatnonzero(targets.usable)
    if not len(usable):
        return values
    # A repeated site and time is one cell, drawn once.
    cells = np.column_stack([targets.site, targets.step])[usable]
    _, first, cell_of_row = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    level = coarseness(targets.places, rng)[cells[first, 0]]
    order = np.lexsort((rng.random(len(first)), level, cells[first, 1]))
    scores = _along(usable[first[order]], state, targets, conditional, draws, rng)
    # The error of a site's margin is the same at all of its times.
    noise, site = rng.standard_normal((draws, len(targets.places))), targets.site[usable]
    margins = targets.margins[site].on(state.layout.waves(targets.step[usable]))
    values[:, usable] = targets.error.at(site).added(
        margins.quantile(scores[np.argsort(order)[cell_of_row]].T), noise[:, site]
    )
    return values


def coarseness(places: Places, rng: np.random.Generator) -> Int[np.ndarray, " places"]:
    """Levels from 0: those up to k put one random place in each occupied cell of a 2^k by 2^k grid."""
    points = places.projection.to_unit(places.coordinates).clip(0, 1 - 1e-9)
    order, level = rng.permutation(len(places)), np.full(len(places), _FINEST_LEVEL)
    for k in range(_FINEST_LEVEL):
        cell = (points[order] * 2**k).astype(np.int64) @ [2**k, 1]
        firsts = order[np.unique(cell, return_index=True)[1]]
        level[firsts] = np.minimum(level[firsts], k)
    return level


def _along(
    path: Int[np.ndarray, " cells"],
    state: State,
    targets: Targets,
    conditional: bool,
    draws: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "cells draws"]:
    """Normal scores for the rows in `path`. Cells that do not wait for each other are drawn together."""
    dependence, uniform = state.dependence, rng.random((len(path), draws))
    scores = dependence.calibration.noise_sd * rng.standard_normal(uniform.shape)
    neighbours, observed, source = _neighbours(path, state, targets, conditional)
    wave = np.zeros(len(path) + 1, int)
    for turn, earlier in enumerate(source):
        wave[turn] = 1 + wave[earlier].max()
    waves = np.split(np.argsort(wave[:-1], kind="stable"), np.cumsum(np.bincount(wave[:-1]))[1:-1])
    with spread_over_cores() as parallel_map:
        for cells in waves:
            for first in range(0, len(cells) * draws, ROWS_PER_CHUNK):
                position, number = np.divmod(np.arange(first, min(first + ROWS_PER_CHUNK, len(cells) * draws)), draws)
                cell = cells[position]
                drawn = scores[source[cell], number[:, None]].clip(-SCORE_LIMIT, SCORE_LIMIT)
                known, row = np.where(source[cell] < 0, observed[cell], drawn), path[cell]
                around = dependence.around(
                    neighbours.rows(cell), known, targets.step[row], targets.covariate_score[row]
                )
                centres = ScoreDistributions.given(dependence, around, parallel_map)
                scores[cell, number] += dependence.calibration.slope * centres.at("quantile", uniform[cell, number])
    return scores


def _neighbours(
    path: np.ndarray, state: State, targets: Targets, conditional: bool
) -> tuple[Neighbours, Float[np.ndarray, "cells d"], Int[np.ndarray, "cells d"]]:
    """Each cell's neighbours, with their observed scores, or their turn on the path (-1 if they are not on it)."""
    pair, stations, site = state.dependence.pair, state.layout.places, targets.site[path]
    steps = np.unique(np.unique(targets.step[path])[:, None] - np.arange(pair.lags + 1))
    step, turn = np.searchsorted(steps, targets.step[path]), np.arange(len(path))
    record = np.full((len(steps), len(stations) + len(targets.places)), np.nan)
    if conditional:
        fitted = (steps >= 0) & (steps < len(state.scores))
        record[fitted, : len(stations)] = state.scores[steps[fitted]]
    arrival = np.where(np.isnan(record), NEVER, -1)
    arrival[step, len(stations) + site] = turn
    pool = Pool(pair, stations.followed_by(targets.places), arrival)
    neighbours = pool.strongest(targets.places, site, step, state.dependence.neighbours, turn=turn)
    return neighbours, neighbours.gather(record, step), np.where(neighbours.found, neighbours.gather(arrival, step), -1)
