"""A margin's covariance parameters as the vector that the sampler moves.

The vector is (log τ, log κ, log nugget variance, log ξ², u), without log ξ² if the mean has no slopes.
ζ is integrated out. The q slopes of log κ point along u and have a length proportional to sinh(|u|^q).
Their prior has a pole at 0 and long tails, where a chain would stick; that of u is close to a normal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcyl.arrays import AnyArray
from jaxcyl.models.pwc.data import Margin
from jaxcyl.models.pwc.priors import MarginPrior, Number, Scalar

# |slopes| / ζ has a chi distribution. On a grid of its logarithm the trapezoid rule is exact to rounding.
_LOG_CHI, _LOG_CHI_STEP = np.linspace(-14, 3.5, 351, retstep=True)
_LINEAR_WITHIN = 0.15
XI2 = 3
"""The place of log ξ² in the vector."""


class Hyperparameters(NamedTuple):
    log_tau: Number
    log_kappa: Number
    log_nugget: Number
    log_xi2: Number
    log_kappa_slopes: Float[AnyArray, " terms"]


def unpack(position: Float[AnyArray, " d"], margin: Margin) -> Hyperparameters:
    u = position[XI2 + margin.has_slopes :]
    radius = jnp.linalg.norm(u)
    length = _LINEAR_WITHIN / margin.prior.zeta_rate * jnp.sinh(radius ** len(u))
    log_xi2 = position[XI2] if margin.has_slopes else jnp.zeros(())
    return Hyperparameters(
        position[0], position[1], position[2], log_xi2, u * jnp.where(radius > 0, length / radius, 0)
    )


def pack(hyper: Hyperparameters, margin: Margin) -> Float[np.ndarray, " d"]:
    u = np.asarray(hyper.log_kappa_slopes)
    if length := np.linalg.norm(u):
        u = u / length * np.arcsinh(length * margin.prior.zeta_rate / _LINEAR_WITHIN) ** (1 / len(u))
    return np.concatenate([hyper[: XI2 + margin.has_slopes], u])


def bounds(margin: Margin, terms: int) -> Float[np.ndarray, "d 2"]:
    """The prior's bounds on the packed vector, and for the rest a box that holds all the mass."""
    variances, reach = [(-30, 15)] * (1 + margin.has_slopes), 8 ** (1 / max(1, terms))
    return np.array([margin.prior.log_tau, margin.prior.log_kappa, *variances, *[(-reach, reach)] * terms])


def log_prior(hyper: Hyperparameters, margin: Margin, blunt: bool = False) -> Scalar:
    """The prior density of the packed vector, up to a constant.

    With one slope a thin spike remains at u = 0. `blunt` removes it for tuning, which it would mislead.
    """
    prior = margin.prior
    total = prior.stationary_log_prob(hyper.log_tau, hyper.log_kappa, hyper.log_nugget)
    if margin.has_slopes:
        total += prior.coefficients.xi2.log_prob(hyper.log_xi2)
    if len(slopes := hyper.log_kappa_slopes):
        jacobian = jnp.log1p(jnp.sum((slopes * prior.zeta_rate / _LINEAR_WITHIN) ** 2)) / 2
        total += jax.nn.logsumexp(_chi_log_weights(slopes, prior, 0.04 * blunt)) + jacobian
    return total


def draw_log_zeta2(uniform: Scalar, slopes: Float[Array, " terms"], prior: MarginPrior) -> Scalar:
    """log ζ² given the slopes, by inverting its distribution on the grid."""
    weights = jax.nn.softmax(_chi_log_weights(slopes, prior))
    cells_below = jnp.sum(jnp.clip(1 + (uniform - jnp.cumsum(weights)) / (weights + 1e-300), 0, 1))
    return jnp.log(jnp.sum(slopes**2)) - 2 * (_LOG_CHI[0] + (cells_below - 0.5) * _LOG_CHI_STEP)


def _chi_log_weights(slopes: Float[AnyArray, " terms"], prior: MarginPrior, floor: float = 0) -> Float[Array, " grid"]:
    chi, length = np.exp(_LOG_CHI), jnp.sqrt(jnp.sum((prior.zeta_rate * slopes) ** 2) + floor**2)
    return (len(slopes) - 1) * _LOG_CHI - chi**2 / 2 - length / chi
