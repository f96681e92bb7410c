"""The circular boxplot of Buttarazzi, Pandolfo and Porzio (2018), as section 5.4 of Meilán-Vila et al. uses it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import i0e, i1e

from jaxcyl.distributions.angles import TURN, mean_resultant, wrap

Angles = Float[np.ndarray, " n"]

_OUTSIDE = 0.007


class Boxplot(NamedTuple):
    """Radians. Quartiles and fences are unwrapped around the median, so they rise from first to last."""

    median: float
    quartiles: tuple[float, float]
    fences: tuple[float, float]
    outliers: Bool[np.ndarray, " n"]


def circular_boxplot(angles: Angles) -> Boxplot:
    """Tukey's boxplot around the circular median, with the multiple of the box that leaves 0.7% of a von Mises
    distribution outside the fences: 1.5 for concentrated angles, down to 0.49 for uniform ones. NaN is no outlier.
    """
    angles = np.asarray(angles, dtype=float)
    known = angles[np.isfinite(angles)]
    median = _median(known)
    low, high = np.quantile(wrap(known - median), [0.25, 0.75])
    whisker = _fence_multiple(float(abs(mean_resultant(known)))) * (high - low)
    # The slack spares angles that differ from an empty box by rounding alone.
    outliers = abs(wrap(angles - median - (low + high) / 2)) > (high - low) / 2 + whisker + 1e-9
    return Boxplot(median, (median + low, median + high), (median + low - whisker, median + high + whisker), outliers)


def _median(angles: Angles) -> float:
    """The angle with the least total arc to all the others; the mean of those that tie."""
    ordered = np.sort(angles % TURN)
    around = np.concatenate([ordered - TURN, ordered, ordered + TURN])
    sums, count = np.concatenate([[0], np.cumsum(around)]), len(ordered)
    start, own = np.searchsorted(around, ordered - np.pi), count + np.arange(count)
    totals = sums[start + count] + sums[start] - 2 * sums[own] + ordered * (2 * (own - start) - count)
    return float(np.angle(mean_resultant(ordered[totals <= totals.min() + 1e-9])))


def _fence_multiple(resultant: float) -> float:
    concentrations = np.geomspace(1e-3, 1e4, 2000)
    concentration = np.interp(resultant, i1e(concentrations) / i0e(concentrations), concentrations)
    edges = np.linspace(0, min(np.pi, 8 / np.sqrt(concentration)), 2001)
    mass = np.cumsum(np.exp(concentration * (np.cos((edges[1:] + edges[:-1]) / 2) - 1)))
    quartile, fence = np.interp([0.5, 1 - _OUTSIDE], mass / mass[-1], edges[1:])
    return float((fence - quartile) / (2 * quartile))
