"""The predictive distribution of rows: a mixture, over posterior draws, of GEVs and of projected normals."""

from dataclasses import dataclass
from functools import cache, cached_property, partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxcyl.distributions.angles import TURN, mean_resultant, wrap
from jaxcyl.distributions.projected_normal import ProjectedNormal
from jaxcyl.inference.runtime import serial_kernel
from jaxcyl.models.extreme_angular.density import gev_of
from jaxcyl.models.extreme_angular.terms import FIELDS

PerDraw = Float[np.ndarray, "rows draws"]
Columns = dict[str, Float[np.ndarray, " rows"]]

MAX_SHAPE_IN_MEAN = 0.9
_REPEATS = 4
_ANGLES, _DENSITY_DRAWS, _ZOOMS = 16, 256, 2
_INTERVAL = {"median": 0.5, "lower": 0.025, "upper": 0.975}
_PRIMES = (2, 3, 5, 7, 11, 13, 17)


@cache
def even_uniforms(count: int) -> Float[np.ndarray, "7 count"]:
    """Evenly spread noise. Every site gets the same, so its summaries depend on no seed and no other site."""
    sequences = np.outer(np.sqrt(_PRIMES), np.arange(count)) % 1
    return (np.argsort(np.argsort(sequences)) + 0.5) / count


@dataclass(frozen=True)
class Values:
    fields: Float[np.ndarray, "3 rows draws"]
    log_scale: bool

    @cached_property
    def draws(self) -> Float[np.ndarray, "rows samples"]:
        """Several for each posterior draw."""
        uniforms = even_uniforms(_REPEATS * self.fields.shape[2])[3]
        return np.asarray(_quantiles(np.tile(self.fields, _REPEATS), uniforms[None], self.log_scale))

    def summaries(self) -> Columns:
        mean = np.asarray(_means(self.fields, self.log_scale))
        return {"value_mean": mean} | _interval("value", self.draws)

    def parameters(self, return_periods: tuple[float, ...]) -> Columns:
        location, scale, shape = self.fields
        named = dict(zip(FIELDS, (location, np.exp(scale) if self.log_scale else scale, shape), strict=True))
        for period in return_periods:
            named[f"return_level_{period:.10g}"] = _quantiles(self.fields, np.array([[1 - 1 / period]]), self.log_scale)
        return {name: column for prefix, draws in named.items() for name, column in _interval(prefix, draws).items()}

    def log_density(self, values: Float[np.ndarray, " rows"]) -> PerDraw:
        """0 for a missing value."""
        missing = np.isnan(values)[:, None]
        return np.where(missing, 0, _gev_log_density(self.fields, np.nan_to_num(values)[:, None], self.log_scale))


@dataclass(frozen=True)
class Directions:
    """In compass radians."""

    means: Float[np.ndarray, "rows draws 2"]
    """Divided by the root of the share of T that each row's conditioning leaves."""
    cross_covariance: Float[np.ndarray, "draws 2 2"]

    @cached_property
    def draws(self) -> Float[np.ndarray, "rows samples"]:
        normals = ndtri(even_uniforms(_REPEATS * len(self.cross_covariance))[4:6])
        tiled = np.tile(self.means, (1, _REPEATS, 1)), np.tile(self.cross_covariance, (_REPEATS, 1, 1))
        return np.asarray(_directions(*tiled, normals))

    @cached_property
    def resultant(self) -> np.ndarray:
        return mean_resultant(self.draws, axis=1)

    def quantiles(self, probabilities: np.ndarray) -> Float[np.ndarray, "rows probabilities"]:
        """Counted from the direction opposite to the mean."""
        mean = np.angle(self.resultant)[:, None]
        return mean + _sample_quantiles(wrap(self.draws - mean), probabilities)

    def mode(self) -> Float[np.ndarray, " rows"]:
        """The highest point of the density, sought among quantiles so that narrow peaks are found, then zoomed."""
        angles = self.quantiles((np.arange(2 * _ANGLES) + 0.5) / (2 * _ANGLES))
        padded = np.column_stack([angles[:, -1] - TURN, angles, angles[:, 0] + TURN])
        for _ in range(1 + _ZOOMS):
            best = self.density(padded[:, 1:-1]).argmax(axis=1)[:, None]
            lower, mode, upper = np.take_along_axis(padded, best + np.arange(3), axis=1).T
            padded = np.linspace(lower, upper, _ANGLES + 2, axis=1)
        return mode

    def density(self, angles: Float[np.ndarray, "rows angles"]) -> Float[np.ndarray, "rows angles"]:
        """Per radian, from evenly spaced draws."""
        chosen = np.unique(np.linspace(0, len(self.cross_covariance) - 1, _DENSITY_DRAWS).round().astype(int))
        mixture, count = (
            partial(_mixture_density, self.means[:, chosen], self.cross_covariance[chosen]),
            angles.shape[1],
        )
        blocks = [mixture(angles[:, np.arange(start, start + _ANGLES) % count]) for start in range(0, count, _ANGLES)]
        return np.hstack(blocks)[:, :count]

    def log_density(self, angles: Float[np.ndarray, " rows"]) -> PerDraw:
        """Per radian, and 0 for a missing direction."""
        found = _angular_log_density(self.means, self.cross_covariance, np.nan_to_num(angles)[:, None])
        return np.where(np.isnan(angles)[:, None], 0, found)


def _interval(prefix: str, draws: PerDraw) -> Columns:
    quantiles = _sample_quantiles(draws, np.array(list(_INTERVAL.values())))
    return {f"{prefix}_{name}": column for name, column in zip(_INTERVAL, quantiles.T, strict=True)}


def _sample_quantiles(draws: PerDraw, probabilities: np.ndarray) -> Float[np.ndarray, "rows probabilities"]:
    # NumPy sorts faster than it selects.
    return np.quantile(np.sort(draws, axis=1), probabilities, axis=1, method="hazen").T


@partial(serial_kernel, static_argnums=2)
def _quantiles(fields: Array, probabilities: Array, log_scale: bool) -> Array:
    return gev_of(fields, log_scale).from_gumbel(-jnp.log(-jnp.log(probabilities)))


@partial(serial_kernel, static_argnums=1)
def _means(fields: Array, log_scale: bool) -> Array:
    """A shape of 1 has no mean, and a normal field reaches it with some probability however small."""
    return gev_of(fields.at[2].min(MAX_SHAPE_IN_MEAN), log_scale).mean.mean(axis=1)


@partial(serial_kernel, static_argnums=2)
def _gev_log_density(fields: Array, values: Array, log_scale: bool) -> Array:
    return gev_of(fields, log_scale).log_prob(values)


@serial_kernel
def _directions(means: Array, cross_covariance: Array, normals: Array) -> Array:
    return ProjectedNormal(means, cross_covariance, validate_args=False).from_normals(*normals)


@serial_kernel
def _angular_log_density(means: Array, cross_covariance: Array, angles: Array) -> Array:
    return ProjectedNormal(means, cross_covariance, validate_args=False).log_prob(angles)


@serial_kernel
def _mixture_density(means: Array, cross_covariance: Array, angles: Array) -> Array:
    components = ProjectedNormal(means[:, None], cross_covariance, validate_args=False)
    return jnp.exp(components.log_prob(angles[:, :, None])).mean(axis=2)
