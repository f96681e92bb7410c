"""Learning a proposal before the chains start: find the peaks, then refine by importance sampling.

Every evaluation of the target informs the fit here, where a chain would learn only from those it accepts.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from jaxcyl.inference.chains import Trace
from jaxcyl.inference.mixture import Mixture
from jaxcyl.inference.proposal import Proposal

Position = Float[np.ndarray, " d"]
Positions = Float[np.ndarray, "n d"]

ROUND = 64
"""Evaluations in one round of importance sampling."""
_CURVATURE_STEP, _WIDEST_SD = 0.1, 1.0
_MAX_ROUNDS = 30
_POOR_ACCEPTANCE = 0.55


class Peak(NamedTuple):
    position: Position
    log_density: float
    covariance: Float[np.ndarray, "d d"]


class Sample(NamedTuple):
    """Weighted positions that stand for the target, with its log-density at each."""

    positions: Positions
    weights: Float[np.ndarray, " n"]
    heights: Float[np.ndarray, " n"]

    def mixture(self) -> Mixture:
        return Mixture.fit(self.positions, self.weights)

    def proposal(self, bounds: Float[np.ndarray, "d 2"]) -> Proposal:
        return Proposal.fit(self.mixture(), bounds, self.positions, self.heights)

    def retune(self, proposal: Proposal, trace: Trace) -> Proposal:
        """Blend in the chains' own draws if they accept little: then the sample has missed part of the target."""
        if trace["acceptance_rate"].mean() > _POOR_ACCEPTANCE:
            return proposal
        visited = np.concatenate(trace["position"])
        weights = np.concatenate([self.weights / 4, np.full(len(visited), 0.75 / len(visited))])
        return Proposal.uncorrected(Mixture.fit(np.concatenate([self.positions, visited]), weights), proposal.bounds)


def climb(
    log_density: Callable[[Position], float], start: Position, scales: Position, bounds: Float[np.ndarray, "d 2"]
) -> Position:
    """A rough local maximum within the bounds. `scales` are guesses of the posterior's spread.

    SciPy's L-BFGS-B on finite differences: compiling the gradient of a sparse factorisation takes longer
    than all these evaluations do.
    """
    low, high = _inner_bounds(bounds)
    start = np.clip(start, low, high)
    # Near this level, SciPy's relative tolerance stops the climb at a gain of 0.2.
    level = 1e6 + max(log_density(start), -1e12)
    result = minimize(
        lambda scaled: level - max(log_density(scaled * scales), -1e12),
        start / scales,
        method="L-BFGS-B",
        bounds=list(zip(low / scales, high / scales, strict=True)),
        options={"eps": 0.01, "gtol": 0.3, "ftol": 2e-7, "maxiter": 25, "maxls": 6},
    )
    # Rounding keeps the noise of finite differences out of the chains: like data give like draws.
    return np.clip((result.x * scales).round(2), low, high)


def measure_peak(log_density: Callable[[Position], float], top: Position, bounds: Float[np.ndarray, "d 2"]) -> Peak:
    """The normal approximation at a result of `climb`, from steps wide enough to pass over a cusp."""
    steps = np.diag(_steps(bounds))
    height = log_density(top)
    up, down = (np.array([log_density(top + sign * step) for step in steps]) for sign in (1, -1))
    curvature = np.diag(2 * height - up - down)
    for i, j in itertools.combinations(range(len(top)), 2):
        along = 2 * height - log_density(top + steps[i] + steps[j]) - log_density(top - steps[i] - steps[j])
        curvature[i, j] = curvature[j, i] = (along - curvature[i, i] - curvature[j, j]) / 2
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0) / np.outer(*[np.diag(steps)] * 2))
    return Peak(top, height, vectors / np.maximum(values, _WIDEST_SD**-2) @ vectors.T)


def around_peaks(peaks: Sequence[Peak]) -> Mixture:
    """A first mixture that is generous to the lower peaks."""
    masses = np.array([peak.log_density + np.linalg.slogdet(peak.covariance)[1] / 2 for peak in peaks])
    means, covariances = np.array([peak.position for peak in peaks]), np.array([peak.covariance for peak in peaks])
    return Mixture.of(softmax(masses / 2), means, 1.3 * covariances)


def importance_sample(
    rng: np.random.Generator,
    log_density: Callable[[Positions], Float[np.ndarray, " n"]],
    mixture: Mixture,
    effective_size: float,
) -> Sample:
    """Adaptive multiple importance sampling (Cornuet et al., 2012) until the weights have this effective size."""
    mixtures, positions, heights = [], np.empty((0, mixture.means.shape[1])), np.empty(0)
    while True:
        mixtures.append(mixture)
        fresh = mixture.draw_numpy(rng, ROUND)
        positions, heights = np.concatenate([positions, fresh]), np.concatenate([heights, log_density(fresh)])
        usable = np.isfinite(heights)
        if usable.sum() > 2 * positions.shape[1]:
            drawn_from = logsumexp([each.log_density_numpy(positions[usable]) for each in mixtures], axis=0)
            log_weights = heights[usable] - drawn_from
            # Truncation (Ionides, 2008) keeps one lucky position from taking the whole mixture.
            largest = np.sort(log_weights)[-min(usable.sum(), math.ceil(1.5 * math.sqrt(len(positions))))]
            sample = Sample(positions[usable], softmax(np.minimum(log_weights, largest)), heights[usable])
            if 1 / np.sum(softmax(log_weights) ** 2) >= effective_size or len(mixtures) >= _MAX_ROUNDS:
                return sample
            mixture = sample.mixture()
        elif len(mixtures) >= _MAX_ROUNDS:
            return Sample(fresh, np.full(ROUND, 1 / ROUND), mixture.log_density_numpy(fresh))


def _steps(bounds: Float[np.ndarray, "d 2"]) -> Position:
    return np.minimum(_CURVATURE_STEP, (bounds[:, 1] - bounds[:, 0]) / 4)


def _inner_bounds(bounds: Float[np.ndarray, "d 2"]) -> tuple[Position, Position]:
    """Room for the steps of `measure_peak`."""
    room = 1.01 * _steps(bounds)
    return bounds[:, 0] + room, bounds[:, 1] - room
