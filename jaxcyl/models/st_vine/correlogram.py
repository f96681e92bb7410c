"""Kendall's tau by distance and lag, and the correlation functions through it."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import isotonic_regression

from jaxcyl.errors import InputError
from jaxcyl.models.st_vine.places import Places, spread_evenly

MIN_PAIRS = 30
MAX_TAU = 0.98
_MOST_STATION_PAIRS = 4_000_000
"""Beyond 2,000 stations, only some are centres."""


class Pairs(NamedTuple):
    """Observations at a centre, and at its neighbour some steps earlier."""

    neighbour: Float[np.ndarray, " pairs"]
    centre: Float[np.ndarray, " pairs"]

    @property
    def tau(self) -> float:
        """Kendall's tau-b, which allows for ties, in O(n log n). NaN if the pairs are too few or constant."""
        from scipy.stats import kendalltau  # Importing it takes over a second, and prediction does not need it.

        if len(self.centre) < MIN_PAIRS or not np.ptp(self.centre) or not np.ptp(self.neighbour):
            return np.nan
        return float(kendalltau(self.neighbour, self.centre, method="asymptotic").statistic)

    def padded(self, size: int, rng: np.random.Generator) -> Float[np.ndarray, "2 size"]:
        """At most `size` of the pairs, drawn at random, then NaN."""
        chosen = rng.choice(len(self.centre), min(size, len(self.centre)), replace=False)
        return np.pad(np.stack(self)[:, chosen], ((0, 0), (0, size - len(chosen))), constant_values=np.nan)


class Bin(NamedTuple):
    """Ordered pairs of different stations."""

    centre: Int[np.ndarray, " pairs"]
    neighbour: Int[np.ndarray, " pairs"]
    distance: float
    """The mean over those pairs."""

    def one_way(self) -> Self:
        """Each two stations once, with the earlier one as the centre."""
        keep = self.centre < self.neighbour
        return self._replace(centre=self.centre[keep], neighbour=self.neighbour[keep])

    def pairs(
        self, scores: Float[np.ndarray, "steps stations"], lag: int, most: int, rng: np.random.Generator
    ) -> Pairs:
        """All observed pairs, or a random `most` of them, roughly."""
        seen = ~np.isnan(scores)
        # Going through the centres' observed cells keeps the cost down where most cells are empty.
        station, step = np.nonzero(seen[lag:].T)
        counts = np.bincount(station, minlength=scores.shape[1])
        ends = np.cumsum(counts[self.centre])
        total = int(ends[-1]) if len(ends) else 0
        chosen = np.arange(total) if total <= most else np.sort(rng.choice(total, most, replace=False, shuffle=False))
        pair = np.searchsorted(ends, chosen, side="right")
        centre = self.centre[pair]
        earlier = step[np.cumsum(counts)[centre] - (ends[pair] - chosen)]
        neighbour = scores[earlier, self.neighbour[pair]]
        both = ~np.isnan(neighbour)
        return Pairs(neighbour[both], scores[earlier + lag, centre][both])


def make_bins(
    places: Places, observed: Bool[np.ndarray, "steps stations"], count: int, limit: float, altitude_scale: float = 0
) -> list[Bin]:
    """Bins of equal width up to `limit`. One with too few simultaneous observations joins the next."""
    active = np.flatnonzero(observed.any(axis=0))
    centres = active[spread_evenly(len(active), max(1, _MOST_STATION_PAIRS // len(active)))]
    apart = places[centres].distances(places[active], altitude_scale)
    number = np.maximum(np.ceil(np.round(apart / limit * count, 9)) - 1, 0).astype(int)
    first, second = np.nonzero((number < count) & (centres[:, None] != active))
    apart, number = apart[first, second], number[first, second]
    together = observed[:, centres].T.astype(float) @ observed[:, active].astype(float)
    sizes = np.bincount(number, together[first, second] * (centres[first] < active[second]), count)

    merged, label, filled = np.zeros(count, int), 0, 0
    for index, size in enumerate(sizes):
        merged[index], filled = label, filled + size
        if filled >= MIN_PAIRS:
            label, filled = label + 1, 0
    if not label:
        raise InputError(
            f"model.max_distance: {sizes.sum():.0f} pairs of simultaneous observations lie within {limit:.4g} of each "
            f"other, and the correlogram needs {MIN_PAIRS}. Raise it, or add stations."
        )
    number = np.minimum(merged, label - 1)[number]
    members = np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])
    return [Bin(centres[first[pairs]], active[second[pairs]], float(apart[pairs].mean())) for pairs in members]


@dataclass(frozen=True, eq=False)
class Correlogram:
    distance: Float[np.ndarray, " bins"]
    tau: Float[np.ndarray, "lags bins"]
    pairs: Int[np.ndarray, "lags bins"]

    def smoothed(self, degree: int | None) -> Float[np.ndarray, "lags bins+1"]:
        """Each lag's correlation function at distance 0 and at the bins."""
        return np.stack([correlation_function(self.distance, tau, degree) for tau in self.tau])


def correlation_function(
    distance: Float[np.ndarray, " bins"], tau: Float[np.ndarray, " bins"], degree: int | None
) -> Float[np.ndarray, " bins+1"]:
    """Tau at distance 0 and at the bins: a least-squares polynomial, or without a degree the nearest monotone fit.

    It keeps the sign of the shortest distances, stays within ±MAX_TAU, never gains strength with distance, and is 0
    from where it first reaches 0.
    """
    knots, known = np.concatenate([[0], distance]), ~np.isnan(tau)
    if not known.any():
        return np.zeros(len(knots))
    sign = np.sign(tau[known][:3].mean())
    distance, strength = distance[known], sign * tau[known]
    curve = isotonic_regression(strength, increasing=False).x
    if degree is None:
        fitted = np.interp(knots, distance, curve)
        if len(curve) > 1 and distance[1] > 0:
            fitted[0] += (curve[0] - curve[1]) * min(1, distance[0] / (distance[1] - distance[0]))
    else:
        # A long run of bins beyond the range would bend the polynomial where it matters.
        used = min(int(np.sum(curve > 0)) + 1, len(curve))
        polynomial = np.polynomial.Polynomial.fit(
            distance[:used], strength[:used], min(degree, max(used - 2, min(used - 1, 1))), domain=[0, knots[-1] or 1]
        )
        fitted = np.where(knots <= distance[used - 1], polynomial(knots), 0)
    # A rise at first is levelled up, and a later one is cut off.
    peak = int(np.argmax(np.diff(fitted, append=-np.inf) < 0))
    fitted[:peak] = fitted[peak]
    return sign * np.minimum.accumulate(fitted).clip(0, MAX_TAU)
