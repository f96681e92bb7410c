"""The errors' spatial covariance, estimated from residuals with allowance for what the smoother took from them.

The sines of the errors have a nugget and an exponential covariance. That is written as a sum of plane waves, so one
pass of the smoother over the waves gives the estimate's variance and the expected residual variogram at any range.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcyl.spatial.mesh import Points
from jaxcyl.spatial.neighbours import nearest, spacings, typical_distance

_WAVES, _WHITE = 96, 16
_LOWEST_FREQUENCY = 0.5
_LEAST_VISIBLE = 0.25
# Misfits are about twice a chi-squared, so two more parameters gain this much by chance one time in twenty.
_CHANCE = 12.0
_ANCHORS, _NEAR, _FAR, _BINS = 2000, 8, 16, 14


@dataclass(frozen=True)
class Waves:
    """Wave vectors on the unit square, log-spaced up to what the sites resolve and turned by the golden angle."""

    edges: Float[np.ndarray, " waves+1"]
    """Wave k stands for the frequencies between edges k and k + 1."""

    @classmethod
    def for_sites(cls, places: Points) -> Self:
        return cls(np.geomspace(_LOWEST_FREQUENCY, np.pi / np.median(spacings(places)), _WAVES + 1))

    @property
    def frequencies(self) -> Float[np.ndarray, " waves"]:
        return np.sqrt(self.edges[1:] * self.edges[:-1])

    def at(self, places: Points) -> Float[np.ndarray, "sites 2*waves"]:
        """All cosines, then all sines."""
        turns = np.pi * (np.sqrt(5) - 1) / 2 * np.arange(len(self.frequencies))
        phases = places @ (self.frequencies * np.stack([np.cos(turns), np.sin(turns)]))
        return np.hstack([np.cos(phases), np.sin(phases)])

    def probes(self, places: Points) -> Float[np.ndarray, "sites probes"]:
        """The waves, then some columns of white noise."""
        return np.hstack([self.at(places), np.random.default_rng(0).choice([-1.0, 1.0], (len(places), _WHITE))])

    def shares(self, range_: float) -> Float[np.ndarray, " waves"]:
        """Each wave's part in the correlation exp(-h / range). The rest of 1 is too fine to tell from noise."""
        beyond = (1 + (range_ * self.edges[1:]) ** 2) ** -0.5
        return -np.diff(beyond, prepend=1)


@dataclass(frozen=True)
class Covariance:
    """Cov(sin εᵢ, sin εⱼ) = sill · exp(-h / range) + nugget · [i = j], with h on the unit square."""

    waves: Waves
    nugget: float
    sill: float
    range: float
    range_at_limit: bool = False

    @property
    def by_wave(self) -> Float[np.ndarray, " 2*waves"]:
        """The variance of each cosine's and sine's coefficient."""
        return np.tile(self.sill * self.waves.shares(self.range), 2)

    @property
    def white(self) -> float:
        return self.nugget + self.sill - self.by_wave.sum() / 2

    def correlated_variance(self, smoothed_probes: Float[np.ndarray, "points probes"]) -> Float[np.ndarray, " points"]:
        """The waves' part in the variance of the smoothed errors."""
        return smoothed_probes[:, : len(self.by_wave)] ** 2 @ self.by_wave

    def reach(self, correlation: float) -> float:
        """The distance at which the correlation has fallen to this."""
        return self.range * float(np.log(max(1, self.sill / (correlation * (self.sill + self.nugget) + 1e-300))))


class _Pairs(NamedTuple):
    first: Int[np.ndarray, " pairs"]
    second: Int[np.ndarray, " pairs"]
    distance: Float[np.ndarray, " pairs"]


def fit_covariance(
    places: Points, sines: Float[np.ndarray, " sites"], probe_residuals: Float[np.ndarray, "sites probes"], waves: Waves
) -> tuple[Covariance, pd.DataFrame]:
    """Match the residuals' variogram by weighted least squares, and give the residuals' correlogram with the fit's."""
    residuals = np.column_stack([sines, probe_residuals])
    longest = typical_distance(places) or 1.0
    bins = _binned_pairs(places, longest)
    # The last line is the variance, which is the variogram of unrelated pairs.
    halves = [np.mean((residuals[pairs.first] - residuals[pairs.second]) ** 2, axis=0) / 2 for pairs in bins]
    variogram = np.array([*halves, np.mean(residuals**2, axis=0)])
    observed, of_waves, of_white = variogram[:, 0], variogram[:, 1:-_WHITE], variogram[:, -_WHITE:].mean(axis=1)
    counts = np.array([*(len(pairs.distance) for pairs in bins), len(sines)])
    weights = np.sqrt(np.minimum(counts, len(sines))) / np.maximum(observed, 1e-3 * observed[-1] + 1e-30)

    def expected(covariance: Covariance) -> Float[np.ndarray, " bins"]:
        return of_waves @ covariance.by_wave + of_white * covariance.white

    def scaled(share: float, range_: float) -> tuple[float, Covariance]:
        shape = weights * expected(Covariance(waves, 1 - share, share, range_))
        variance = shape @ (weights * observed) / (shape @ shape + 1e-300)
        misfit = np.sum((variance * shape - weights * observed) ** 2)
        return misfit, Covariance(waves, float(variance * (1 - share)), float(variance * share), float(range_))

    shortest = min(np.pi / waves.edges[-1] / 2, longest)
    ranges, shares = np.geomspace(shortest, longest, 32), np.linspace(0.05, 1, 20)
    # Errors that the smoother follows almost wholly leave too little in the residuals to be told from the trend.
    visible = [expected(Covariance(waves, 0, 1, range_))[-1] >= _LEAST_VISIBLE for range_ in ranges]
    ranges = ranges[: max(1, sum(visible))]
    misfit, best = min((scaled(share, range_) for share in shares for range_ in ranges), key=lambda fit: fit[0])
    best = replace(best, range_at_limit=bool(best.range == ranges[-1]))
    # Smoothing bias looks like a range at its limit, so that needs more evidence.
    if (independent := scaled(0, shortest))[0] - misfit < _CHANCE * (1 + best.range_at_limit):
        best = independent[1]
    fitted = expected(best)
    with np.errstate(invalid="ignore"):
        correlogram = {
            "distance": [pairs.distance.mean() for pairs in bins],
            "pairs": counts[:-1],
            "correlation": 1 - observed[:-1] / observed[-1],
            "fitted": 1 - fitted[:-1] / fitted[-1],
        }
    return best, pd.DataFrame(correlogram)


def _binned_pairs(places: Points, longest: float) -> list[_Pairs]:
    """Near and random partners of some sites, in bins that widen with the distance."""
    random = np.random.default_rng(0)
    anchors = random.permutation(len(places))[:_ANCHORS]
    rounds = -(-_ANCHORS // len(anchors))
    near = nearest(places, places[anchors], _NEAR + 1)[1]
    partners = np.hstack([near, random.integers(len(places), size=(len(anchors), _FAR * rounds))])
    ends = np.sort(np.column_stack([np.repeat(anchors, partners.shape[1]), partners.ravel()]), axis=1)
    first, second = np.divmod(np.unique(ends[ends[:, 0] != ends[:, 1]] @ [len(places), 1]), len(places))
    distance = np.linalg.norm(places[first] - places[second], axis=1)
    # The odd factor keeps the edges off a grid's distances, where rounding would pick the bin.
    edges = 1.0137 * np.geomspace(min(np.median(spacings(places)), longest / 2), longest, _BINS)
    number = np.searchsorted(edges, distance)
    chosen = (number == at for at in range(_BINS))
    return [_Pairs(first[keep], second[keep], distance[keep]) for keep in chosen if keep.sum() >= 10]
