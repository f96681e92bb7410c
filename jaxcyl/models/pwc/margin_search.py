"""Exploring a margin's posterior: its peaks, its likely unwrappings, and a weighted sample."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import softmax

from jaxcyl.distributions.angles import TURN
from jaxcyl.inference.exploration import (
    Heights,
    Peak,
    Position,
    Positions,
    Sample,
    around_peaks,
    climb,
    importance_sample,
    measure_peak,
)
from jaxcyl.inference.runtime import ParallelMap, serial_kernel
from jaxcyl.models.pwc import hyperparameters, integrated, margin_sweep
from jaxcyl.models.pwc.data import Geometry, Margin
from jaxcyl.models.pwc.unwrapping import Found, ModeSearch, smooth_unwrapping
from jaxcyl.models.pwc.windings import Modes, Windings
from jaxcyl.spatial.mesh import Points

SEARCHES = 6
_CLIMBS = 3
_BLOCK = 16
_LOWEST_START = 30
_EFFECTIVE_SIZE_PER_PARAMETER = 35


def residual_variance(margin: Margin, turns: Windings) -> float:
    """What a regression on the mean's covariates leaves to field and nugget."""
    design, response = margin.design[margin.observed], (margin.response + TURN * turns)[margin.observed]
    return np.var(response - design @ np.linalg.lstsq(design, response)[0]) + 1e-6


class _Climber(NamedTuple):
    position: Position
    found: Found
    height: float = -math.inf
    settled: bool = False


def _distinct(climbers: list[_Climber]) -> list[_Climber]:
    """The highest first, without those that have met a higher one."""
    kept: list[_Climber] = []
    for climber in sorted(climbers, key=lambda climber: -round(climber.height, 6)):
        if not any(
            np.linalg.norm(climber.position - other.position) < 0.5 and np.array_equal(climber.found[0], other.found[0])
            for other in kept
        ):
            kept.append(climber)
    return kept


class Explorer:
    """The posterior of the hyperparameters, summed over some winding numbers."""

    def __init__(
        self, rng: np.random.Generator, geometry: Geometry, margin: Margin, limit: int, points: Points
    ) -> None:
        terms = [effect.terms for effect in margin.prior.effects]
        self._rng, self._margin, self._terms = rng, margin, sum(terms)
        self._on_device = jax.device_put((geometry, margin))
        self._search = ModeSearch(geometry, margin, points, limit) if limit else None
        self.unwrapped = smooth_unwrapping(points, margin, limit)[None]
        self.bounds = hyperparameters.bounds(margin)

        precise = np.array([0.2, 0.35, 0.2]) * (300 / margin.observed.sum()) ** 0.25
        self._scales = np.concatenate([precise, [1.0] * margin.has_slopes, *([0.7 / max(1, q)] * q for q in terms)])
        self._variance = residual_variance(margin, self.unwrapped[0])

    def search(self, positions: Positions, known: Found, weights: Float[np.ndarray, " n"] | None = None) -> Found:
        if self._search is None:
            return known[:1]
        return self._search.likeliest(positions, known, weights)

    def heights(self, found: Found, positions: Positions) -> Float[np.ndarray, " n"]:
        modes, parts = Modes.of(found), []
        for block in np.split(positions, range(_BLOCK, len(positions), _BLOCK)):
            padded = np.resize(block, (_BLOCK, block.shape[1]))
            parts.append(np.asarray(_heights(padded, len(block), *self._on_device, modes))[: len(block)])
        return np.concatenate(parts)

    def on_all_cores(self, parallel_map: ParallelMap, found: Found) -> Heights:
        def heights(positions: Positions) -> Float[np.ndarray, " n"]:
            blocks = np.split(positions, range(_BLOCK, len(positions), _BLOCK))
            return np.concatenate(parallel_map(partial(self.heights, found), blocks))

        return heights

    def explore(self, parallel_map: ParallelMap) -> tuple[Sample, Found]:
        peaks, found = self.find_peaks(parallel_map)
        mixture = around_peaks(peaks)
        if self._search is not None:
            rough = importance_sample(self._rng, self.on_all_cores(parallel_map, found), mixture, effective_size=10)
            mixture = rough.mixture()
            found = self.search(self._rng.choice(rough.positions, SEARCHES, p=rough.weights), found)
        size = _EFFECTIVE_SIZE_PER_PARAMETER * mixture.size
        return importance_sample(self._rng, self.on_all_cores(parallel_map, found), mixture, size), found

    def pulled_in(self, start: Position, sample: Sample, found: Found) -> Position:
        """Move a start towards the top until it is off the cliffs, where the factorisation can fail."""
        top, height = sample.positions[np.argmax(sample.heights)], partial(self.heights, found)
        nearer = (top + share * (start - top) for share in 0.7 ** np.arange(12))
        return next(
            (position for position in nearer if height(position[None]) > sample.heights.max() - _LOWEST_START), top
        )

    def find_peaks(self, parallel_map: ParallelMap) -> tuple[list[Peak], Found]:
        """Climb from starts far apart, in turn in the hyperparameters and in the winding numbers."""
        direction = self._rng.normal(size=self._terms)
        direction /= np.linalg.norm(direction) + 1e-300
        starts = [self._start(0.12, 0.25, 4 * direction), self._start(0.12, 0.25, -4 * direction)]
        starts[0] = starts[0] if self._terms else self._start(0.6, 0.6, direction)
        climbers = [_Climber(start, self.search(start[None], self.unwrapped)) for start in starts]
        if self._search is not None:
            climbers += [_Climber(self._start(0.5, 0.15, 0.3 * direction), self.unwrapped)]
            middle = self._start(0.25, 0.5, -0.3 * direction)
            climbers += [_Climber(middle, self.search(middle[None], self.unwrapped))]
        for _ in range(_CLIMBS):
            climbers = _distinct(parallel_map(self._climb, climbers))
        peaks = parallel_map(
            lambda top: measure_peak(partial(self.heights, top.found), top.position, self.bounds), climbers
        )
        tops, weights = np.array([top.position for top in climbers]), softmax([top.height / 2 for top in climbers])
        return peaks, self.search(tops, np.concatenate([top.found for top in climbers]), weights)

    def _climb(self, climber: _Climber) -> _Climber:
        if climber.settled:
            return climber
        position = climb(partial(self.heights, climber.found[:1]), climber.position, self._scales, self.bounds)
        found = self.search(position[None], climber.found)
        return _Climber(
            position, found, self.heights(found, position[None])[0], np.array_equal(found[0], climber.found[0])
        )

    def _start(self, field_range: float, nugget_share: float, slopes: Float[np.ndarray, " terms"]) -> Position:
        hyper = hyperparameters.guess(self._margin, self._variance, field_range, nugget_share, slopes)
        return hyperparameters.pack(hyper, self._margin)


@serial_kernel
def _heights(
    positions: Float[Array, "block d"], count: int, geometry: Geometry, margin: Margin, modes: Modes
) -> Float[Array, " block"]:
    """The log-posterior at the first `count` positions: one compiled shape serves any number."""

    def fill(index: Array, heights: Array) -> Array:
        hyper = hyperparameters.unpack(positions[index], margin)
        covariance = integrated.factor_covariance(geometry, margin, hyper)
        known = margin_sweep.unwrapped_products(geometry, margin, covariance, modes.turns)
        height, _ = margin_sweep.summed_over_windings(positions[index], margin, covariance, known, modes.real, True)
        return heights.at[index].set(jnp.where(jnp.isnan(height), -jnp.inf, height))

    return jax.lax.fori_loop(0, count, fill, jnp.zeros(len(positions)))
