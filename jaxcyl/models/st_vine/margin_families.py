"""The families of margins. Each links a value y to its normal score Φ⁻¹(F(y)), with parameters on the last axis."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special as jax_special
from jax.scipy import stats as jax_stats
from jaxtyping import Array, Bool, Float
from scipy import special

from jaxcyl.distributions.gev import GEV
from jaxcyl.inference.optimise import minimise
from jaxcyl.inference.runtime import serial_kernel

Series = Float[np.ndarray, "series times"]
Parameters = Float[np.ndarray, "series parameters"]
Fitted = tuple[Parameters, Bool[np.ndarray, " series"]]

GEV_SHAPES = (-0.95, 0.7)
"""Below -1 the likelihood has no maximum, and towards 1 the mean becomes infinite."""
_VALUES_PER_BATCH = 8192
_TINY = 1e-16


class Family(abc.ABC):
    names: ClassVar[tuple[str, ...]]
    positive: ClassVar[bool] = False
    """Whether the support is y > 0."""

    @abc.abstractmethod
    def fit(self, series: Series) -> Fitted:
        """Each series' parameters, whatever the other series are, and whether they converged. NaN is a gap."""

    @abc.abstractmethod
    def score(self, value: Float[Array, "*n"], parameters: Float[Array, "*n p"]) -> Float[Array, "*n"]: ...

    @abc.abstractmethod
    def log_prob(self, value: Float[Array, "*n"], parameters: Float[Array, "*n p"]) -> Float[Array, "*n"]: ...

    @abc.abstractmethod
    def quantile(self, score: Float[np.ndarray, "... series"], parameters: Parameters) -> np.ndarray:
        """The value with this normal score."""

    def logs_level(self, known: Parameters) -> bool:
        """Whether these margins differ by factors, so that their first coefficient is a logarithm."""
        return self.positive

    @abc.abstractmethod
    def coefficients(self, known: Parameters) -> Float[np.ndarray, "series k"]:
        """The parameters on a scale fit for regression, the margin's level first."""

    @abc.abstractmethod
    def from_coefficients(self, coefficients: Float[np.ndarray, "sites k"], known: Parameters) -> np.ndarray:
        """The way back, for coefficients predicted from those of `known`."""


class Gev(Family):
    """F(y) = exp(-(1 + shape (y - loc) / scale)^(-1 / shape)), by maximum likelihood."""

    names = ("loc", "scale", "shape")

    def fit(self, series: Series) -> Fitted:
        # The start is the Gumbel distribution with the data's moments, whose support is the whole line.
        scale = np.nanstd(series, axis=1, keepdims=True) * np.sqrt(6) / np.pi
        loc = np.nanmean(series, axis=1, keepdims=True) - np.euler_gamma * scale
        standard, size = (series - loc) / scale, max(1, min(16, _VALUES_PER_BATCH // series.shape[1]))
        batches = np.resize(standard, (-(-len(series) // size), size, series.shape[1]))
        found, converged = (np.concatenate(part) for part in zip(*map(_fit_gev, batches), strict=True))
        found = found[: len(series)]
        return np.column_stack([loc + scale * found[:, :1], scale * found[:, 1:2], found[:, 2]]), converged[
            : len(series)
        ]

    def score(self, value: Array, parameters: Array) -> Array:
        log_lower = GEV(*jnp.unstack(parameters, axis=-1)).log_cdf(value)
        return _score(jnp.exp(log_lower), -jnp.expm1(log_lower))

    def log_prob(self, value: Array, parameters: Array) -> Array:
        return GEV(*jnp.unstack(parameters, axis=-1)).log_prob(value)

    def quantile(self, score: np.ndarray, parameters: Parameters) -> np.ndarray:
        loc, scale, shape = parameters.T
        return loc + scale * special.boxcox(-1 / special.log_ndtr(score), shape)

    def logs_level(self, known: Parameters) -> bool:
        return is_ratio_scale(known[:, 0], known[:, 1])

    def coefficients(self, known: Parameters) -> np.ndarray:
        loc, scale, shape = known.T
        return np.column_stack([np.log(loc) if self.logs_level(known) else loc, np.log(scale), shape])

    def from_coefficients(self, coefficients: np.ndarray, known: Parameters) -> np.ndarray:
        level, log_scale, shape = coefficients.T
        loc = np.exp(level) if self.logs_level(known) else level
        return np.column_stack([loc, np.exp(log_scale), shape.clip(*GEV_SHAPES)])


class LogNormal(Family):
    """log y is normal."""

    names = ("log_mean", "log_sd")
    positive = True

    def fit(self, series: Series) -> Fitted:
        logs = np.log(series)
        return np.column_stack([np.nanmean(logs, axis=1), np.nanstd(logs, axis=1)]), np.ones(len(series), bool)

    def score(self, value: Array, parameters: Array) -> Array:
        return (jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny)) - parameters[..., 0]) / parameters[..., 1]

    def log_prob(self, value: Array, parameters: Array) -> Array:
        inside = jnp.where(value > 0, value, 1)
        log_prob = jax_stats.norm.logpdf(self.score(inside, parameters)) - jnp.log(inside * parameters[..., 1])
        return jnp.where(value > 0, log_prob, -jnp.inf)

    def quantile(self, score: np.ndarray, parameters: Parameters) -> np.ndarray:
        return np.exp(parameters[:, 0] + parameters[:, 1] * score)

    def coefficients(self, known: Parameters) -> np.ndarray:
        return np.column_stack([known[:, 0], np.log(known[:, 1])])

    def from_coefficients(self, coefficients: np.ndarray, known: Parameters) -> np.ndarray:
        return np.column_stack([coefficients[:, 0], np.exp(coefficients[:, 1])])


class Gamma(Family):
    """The density is proportional to y^(shape - 1) exp(-y / scale), by maximum likelihood."""

    names = ("shape", "scale")
    positive = True

    def fit(self, series: Series) -> Fitted:
        mean = np.nanmean(series, axis=1)
        gap = -np.nanmean(np.log(series / mean[:, None]), axis=1)
        shape = 0.5 / gap
        # log(shape) - ψ(shape) = gap is nearly linear in 1 / shape, so Newton's steps in that need no guard.
        for _ in range(8):
            excess = np.log(shape) - special.digamma(shape) - gap
            shape = 1 / (1 / shape + excess / (shape - shape**2 * special.polygamma(1, shape)))
        return np.column_stack([shape, mean / shape]), abs(excess) < 1e-6 * gap

    def score(self, value: Array, parameters: Array) -> Array:
        shape, standard = parameters[..., 0], jnp.maximum(value, 0) / parameters[..., 1]
        return _score(jax_special.gammainc(shape, standard), jax_special.gammaincc(shape, standard))

    def log_prob(self, value: Array, parameters: Array) -> Array:
        return jax_stats.gamma.logpdf(value, parameters[..., 0], scale=parameters[..., 1])

    def quantile(self, score: np.ndarray, parameters: Parameters) -> np.ndarray:
        score, shape = np.broadcast_arrays(score, parameters[:, 0])
        tail, upper, standard = special.ndtr(-abs(score)), score > 0, np.empty(score.shape)
        standard[upper] = special.gammainccinv(shape[upper], tail[upper])
        standard[~upper] = special.gammaincinv(shape[~upper], tail[~upper])
        return parameters[:, 1] * standard

    def coefficients(self, known: Parameters) -> np.ndarray:
        return np.log(np.column_stack([known[:, 0] * known[:, 1], known[:, 0]]))

    def from_coefficients(self, coefficients: np.ndarray, known: Parameters) -> np.ndarray:
        mean, shape = np.exp(coefficients).T
        return np.column_stack([shape, mean / shape])


def is_ratio_scale(level: Float[np.ndarray, " series"], spread: Float[np.ndarray, " series"]) -> bool:
    """Whether every level lies well above 0, so that stations may differ by factors."""
    return bool(np.all(level > spread / 4))


def _score(lower: Array, upper: Array) -> Array:
    """Φ⁻¹ from the smaller tail. Outside the support it is ±8.2."""
    low = lower < upper
    return jnp.where(low, 1, -1) * jax_special.ndtri(jnp.maximum(jnp.where(low, lower, upper), _TINY))


@serial_kernel
@jax.vmap
def _fit_gev(standard: Float[Array, " times"]) -> tuple[Float[Array, " 3"], Bool[Array, ""]]:
    seen, (low, high) = ~jnp.isnan(standard), GEV_SHAPES

    def natural(free: Array) -> Array:
        return jnp.stack([free[0], jnp.exp(free[1]), low + (high - low) * jax.nn.sigmoid(free[2])])

    def loss(free: Array) -> Array:
        log_prob = GEV(*natural(free)).log_prob(jnp.where(seen, standard, 0))
        return -jnp.where(seen, log_prob, 0).sum() / seen.sum()

    best = minimise(loss, jnp.array([0, 0, np.log(-low / high)]), tolerance=1e-5)
    return natural(best.position), best.converged & jnp.isfinite(best.value)
