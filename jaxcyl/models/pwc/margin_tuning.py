"""Exploring a margin's posterior, so that its chains need no tuning from the user."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import softmax

from jaxcyl.distributions.angles import TURN
from jaxcyl.inference.chains import Sampler, Trace
from jaxcyl.inference.diagnostics import Draws
from jaxcyl.inference.exploration import (
    Heights,
    Position,
    Positions,
    Sample,
    around_peaks,
    climb,
    importance_sample,
    measure_peak,
    retuned,
)
from jaxcyl.inference.mixture import Mixture
from jaxcyl.inference.proposal import Proposal
from jaxcyl.inference.runtime import ParallelMap, serial_kernel, spread_over_cores
from jaxcyl.models.pwc import hyperparameters, integrated, margin_sweep
from jaxcyl.models.pwc.data import Geometry, Margin
from jaxcyl.models.pwc.hyperparameters import Hyperparameters
from jaxcyl.models.pwc.margin_sweep import Target, Tuning
from jaxcyl.models.pwc.unwrapping import Found, ModeSearch, smooth_unwrapping
from jaxcyl.models.pwc.windings import Modes
from jaxcyl.spatial.mesh import Points

_SEARCHES, _CLIMBS = 6, 3
_BLOCK = 16
_LOWEST_START = 30
# Until the chains prove slow, the choice among known modes is trusted with most of the work.
_WINDING_SHARE = 0.3
_EFFECTIVE_SIZE_PER_PARAMETER = 35


def margin_sampler(
    name: str,
    rng: np.random.Generator,
    target: Target,
    points: Points,
    chains: int,
    monitor: Callable[[Trace], Draws],
    held: Hyperparameters | None = None,
) -> Sampler:
    """A tuned sampler with dispersed starts; with `held`, one that keeps the hyperparameters there."""
    explorer = _Explorer(rng, target, points)
    if held:
        positions = np.tile(hyperparameters.pack(held, target.margin), (chains, 1))
        found = explorer.search(positions[:1], explorer.unwrapped)
        unused = Mixture.of(np.ones(1), positions[:1], np.eye(positions.shape[1])[None])
        proposal = Proposal.uncorrected(unused, explorer.bounds)
    else:
        with spread_over_cores() as parallel_map:
            sample, found = explorer.explore(parallel_map)
        proposal = sample.proposal(explorer.bounds)
        positions = np.array(
            [explorer.pulled_in(start, sample, found) for start in proposal.dispersed_starts(rng, chains)]
        )

    def retune(trace: Trace) -> Tuning:
        nonlocal proposal, found
        visited = np.unique(np.concatenate(trace["windings"]), axis=0)
        found = explorer.search(
            rng.choice(np.concatenate(trace["position"]), 2 * _SEARCHES), np.concatenate([found, visited])
        )
        if not held:
            with spread_over_cores() as parallel_map:
                proposal = retuned(rng, explorer.on_all_cores(parallel_map, found), proposal, trace)
        return Tuning(proposal, Modes.of(found), winding_share=1.0, held=held is not None)

    starts = [
        margin_sweep.start(target, position, found[chain % len(found)]) for chain, position in enumerate(positions)
    ]
    return Sampler(
        name,
        margin_sweep.sweep,
        target,
        starts,
        Tuning(proposal, Modes.of(found), _WINDING_SHARE, held is not None),
        retune,
        monitor,
        serial=True,
    )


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


class _Explorer:
    """The posterior of the hyperparameters, summed over some winding numbers."""

    def __init__(self, rng: np.random.Generator, target: Target, points: Points) -> None:
        geometry, margin, limit = target.geometry, target.margin, int(target.moves.limit)
        self._rng, self._margin, self._terms = rng, margin, geometry.range_terms.shape[1]
        self._on_device = jax.device_put((geometry, margin))
        self._search = ModeSearch(geometry, margin, points, limit) if limit else None
        self.unwrapped = smooth_unwrapping(points, margin, limit)[None]
        self.bounds = hyperparameters.bounds(margin, self._terms)

        design, response = margin.design[margin.observed], (margin.response + TURN * self.unwrapped[0])[margin.observed]
        precise = np.array([0.2, 0.35, 0.2]) * (300 / margin.observed.sum()) ** 0.25
        self._scales = np.concatenate([precise, [1.0] * margin.has_slopes, [0.7 / max(1, self._terms)] * self._terms])
        self._variance = np.var(response - design @ np.linalg.lstsq(design, response)[0]) + 1e-6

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
        mixture, found = self._find_peaks(parallel_map)
        if self._search is not None:
            rough = importance_sample(self._rng, self.on_all_cores(parallel_map, found), mixture, effective_size=10)
            mixture = rough.mixture()
            found = self.search(self._rng.choice(rough.positions, _SEARCHES, p=rough.weights), found)
        size = _EFFECTIVE_SIZE_PER_PARAMETER * mixture.size
        return importance_sample(self._rng, self.on_all_cores(parallel_map, found), mixture, size), found

    def pulled_in(self, start: Position, sample: Sample, found: Found) -> Position:
        """Move a start towards the top until it is off the cliffs, where the factorisation can fail."""
        top, height = sample.positions[np.argmax(sample.heights)], partial(self.heights, found)
        nearer = (top + share * (start - top) for share in 0.7 ** np.arange(12))
        return next(
            (position for position in nearer if height(position[None]) > sample.heights.max() - _LOWEST_START), top
        )

    def _find_peaks(self, parallel_map: ParallelMap) -> tuple[Mixture, Found]:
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
        return around_peaks(peaks), self.search(tops, np.concatenate([top.found for top in climbers]), weights)

    def _climb(self, climber: _Climber) -> _Climber:
        if climber.settled:
            return climber
        position = climb(partial(self.heights, climber.found[:1]), climber.position, self._scales, self.bounds)
        found = self.search(position[None], climber.found)
        return _Climber(
            position, found, self.heights(found, position[None])[0], np.array_equal(found[0], climber.found[0])
        )

    def _start(self, field_range: float, nugget_share: float, slopes: Float[np.ndarray, " terms"]) -> Position:
        """`slopes` are in units of the prior mean of ζ."""
        prior = self._margin.prior
        log_kappa = np.clip(math.log(math.sqrt(8) / field_range), *prior.log_kappa)
        log_tau = np.clip(-math.log(4 * math.pi * (1 - nugget_share) * self._variance) / 2 - log_kappa, *prior.log_tau)
        hyper = Hyperparameters(
            log_tau,
            log_kappa,
            np.log(nugget_share * self._variance),
            np.log(self._variance / 2),
            slopes / prior.zeta_rate,
        )
        return hyperparameters.pack(hyper, self._margin)


@serial_kernel
def _heights(
    positions: Float[Array, "block d"], count: int, geometry: Geometry, margin: Margin, modes: Modes
) -> Float[Array, " block"]:
    """The log-posterior at the first `count` positions: one compiled shape serves any number."""

    def fill(index: Array, heights: Array) -> Array:
        hyper = hyperparameters.unpack(positions[index], margin)
        covariance = integrated.factor_covariance(geometry, margin, hyper)
        gram = margin_sweep.unwrapped_products(geometry, margin, covariance, modes.turns).gram
        each = jnp.where(modes.real, integrated.log_likelihood(margin, covariance, gram, hyper.log_xi2), -jnp.inf)
        height = jax.nn.logsumexp(each) + hyperparameters.log_prior(hyper, margin, blunt=True)
        return heights.at[index].set(jnp.where(jnp.isnan(height), -jnp.inf, height))

    return jax.lax.fori_loop(0, count, fill, jnp.zeros(len(positions)))
