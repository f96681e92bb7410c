"""The exponential covariance behind regression kriging, estimated by restricted maximum likelihood (REML)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import null_space

from jaxcyl.spatial.distances import distances

_RANGES = 10
_NUGGETS = 1 / (1 + np.exp(np.linspace(6, -6, 25)))
_BLOCK = 256


class Covariance(NamedTuple):
    """For each coefficient: its variance about the trend, the range, and the nugget's share of that variance."""

    sill: Float[np.ndarray, " coefficients"]
    range: Float[np.ndarray, " coefficients"]
    nugget: Float[np.ndarray, " coefficients"]

    def correlation(self, index: int, separations: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        """Between different stations."""
        return (1 - self.nugget[index]) * np.exp(-separations / self.range[index])


def estimate_covariance(
    coordinates: Float[np.ndarray, "stations 2"],
    geographic: bool,
    values: Float[np.ndarray, "stations coefficients"],
    design: Float[np.ndarray, "stations terms"],
) -> Covariance:
    """The best of a grid of ranges and nuggets. One eigendecomposition per range serves all nuggets and coefficients.

    Over 256 stations are split into compact blocks whose likelihoods add, so the time grows linearly. The sill is
    divided by f - 2 for f degrees of freedom, which gives the variance of the Student-t predictive distribution.
    One station says nothing about the spread, and gets a sill of 0.
    """
    blocks = list(_compact_blocks(coordinates, geographic, np.arange(len(values))))
    separations = [distances(coordinates[block], coordinates[block], geographic) for block in blocks]
    widest = max(matrix.max() for matrix in separations) or 1.0
    ranges = widest * np.geomspace(0.02, 2, _RANGES)
    squares = np.zeros((_RANGES, len(_NUGGETS), values.shape[1]))
    log_determinants, freedom = np.zeros((_RANGES, len(_NUGGETS), 1)), 0
    for block, matrix in zip(blocks, separations, strict=True):
        contrasts = null_space(design[block].T)
        residuals = contrasts.T @ (values[block] - values[block].mean(axis=0))
        freedom += len(residuals)
        for index, length in enumerate(ranges):
            spectrum, vectors = np.linalg.eigh(contrasts.T @ np.exp(-matrix / length) @ contrasts)
            variances = np.outer(1 - _NUGGETS, spectrum) + _NUGGETS[:, None]
            squares[index] += (1 / variances) @ (vectors.T @ residuals) ** 2
            log_determinants[index] += np.log(variances).sum(axis=1, keepdims=True)
    deviance = freedom * np.log(np.maximum(squares, 1e-300)) + log_determinants + _penalty(ranges / widest)[..., None]
    best_range, best_nugget = np.divmod(deviance.reshape(-1, values.shape[1]).argmin(axis=0), len(_NUGGETS))
    sill = squares[best_range, best_nugget, np.arange(values.shape[1])] / max(freedom - 2, 1)
    return Covariance(sill, ranges[best_range], _NUGGETS[best_nugget])


def _penalty(relative_ranges: Float[np.ndarray, " ranges"]) -> Float[np.ndarray, "ranges nuggets"]:
    """Weak priors for when few stations leave the likelihood flat: a uniform nugget and a log-normal range."""
    return (np.log(relative_ranges / 0.25)[:, None] / 1.5) ** 2 - 2 * np.log(_NUGGETS * (1 - _NUGGETS))


def _compact_blocks(
    coordinates: Float[np.ndarray, "stations 2"], geographic: bool, members: Int[np.ndarray, " _"]
) -> Iterator[Int[np.ndarray, " _"]]:
    if len(members) <= _BLOCK:
        yield members
        return
    places = coordinates[members]
    outermost = distances(places[:1], places, geographic).argmax()
    order = np.argsort(distances(places[[outermost]], places, geographic)[0], kind="stable")
    for half in np.array_split(members[order], 2):
        yield from _compact_blocks(coordinates, geographic, half)
