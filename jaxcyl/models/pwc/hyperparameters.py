"""A margin's covariance parameters as the vector that the sampler moves.

The vector is (log τ, log κ, log nugget variance, log ξ², u for log κ, u for log τ), without log ξ² if the mean has no
slopes. ζ is integrated out. The q slopes of an effect point along its u and have a length proportional to sinh(|u|^q).
Their prior has a pole at 0 and long tails, where a chain would stick; that of u is close to a normal.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcyl.arrays import AnyArray
from jaxcyl.models.pwc.data import Margin
from jaxcyl.models.pwc.priors import EffectPrior, Number, Scalar

# |slopes| / ζ has a chi distribution. On a grid of its logarithm the trapezoid rule is exact to rounding.
_LOG_CHI, _LOG_CHI_STEP = np.linspace(-14, 3.5, 351, retstep=True)
_LINEAR_WITHIN = 0.15
NUGGET, XI2 = 2, 3
"""The places of log σ² and log ξ² in the vector."""
ZETAS = ("log_zeta2", "log_tau_zeta2")
"""The names of the two effects' log variances."""


class Hyperparameters(NamedTuple):
    log_tau: Number
    log_kappa: Number
    log_nugget: Number
    log_xi2: Number
    log_kappa_slopes: Float[AnyArray, " terms"]
    log_tau_slopes: Float[AnyArray, " other_terms"]

    @property
    def slopes(self) -> tuple[AnyArray, AnyArray]:
        """In the order of the prior's `effects`."""
        return self.log_kappa_slopes, self.log_tau_slopes


def unpack(position: Float[AnyArray, " d"], margin: Margin) -> Hyperparameters:
    def slopes(u: Array, effect: EffectPrior) -> Array:
        radius = jnp.linalg.norm(u)
        return u * jnp.where(radius > 0, _LINEAR_WITHIN / effect.rate * jnp.sinh(radius ** len(u)) / radius, 0)

    effects = margin.prior.effects
    each = jnp.split(position[XI2 + margin.has_slopes :], [effects[0].terms])
    log_xi2 = position[XI2] if margin.has_slopes else jnp.zeros(())
    return Hyperparameters(position[0], position[1], position[2], log_xi2, *map(slopes, each, effects))


def pack(hyper: Hyperparameters, margin: Margin) -> Float[np.ndarray, " d"]:
    def coordinates(slopes: np.ndarray, effect: EffectPrior) -> np.ndarray:
        if length := np.linalg.norm(slopes):
            return slopes / length * np.arcsinh(length * effect.rate / _LINEAR_WITHIN) ** (1 / len(slopes))
        return slopes

    return np.concatenate([hyper[: XI2 + margin.has_slopes], *map(coordinates, hyper.slopes, margin.prior.effects)])


def bounds(margin: Margin) -> Float[np.ndarray, "d 2"]:
    """The prior's bounds on the packed vector, and for the rest a box that holds all the mass."""
    prior, variances = margin.prior, [(-30, 15)] * (1 + margin.has_slopes)
    reaches = [8 ** (1 / effect.terms) for effect in prior.effects for _ in range(effect.terms)]
    return np.array([prior.log_tau, prior.log_kappa, *variances, *((-reach, reach) for reach in reaches)])


def guess(
    margin: Margin, variance: float, field_range: float, nugget_share: float, slopes: AnyArray
) -> Hyperparameters:
    """A field and a nugget that share `variance`. `slopes` holds both effects', in units of the prior mean of ζ."""
    prior = margin.prior
    log_kappa = np.clip(math.log(math.sqrt(8) / field_range), *prior.log_kappa)
    log_tau = np.clip(-math.log(4 * math.pi * (1 - nugget_share) * variance) / 2 - log_kappa, *prior.log_tau)
    each = (
        own / effect.rate for own, effect in zip(np.split(slopes, [prior.effects[0].terms]), prior.effects, strict=True)
    )
    return Hyperparameters(log_tau, log_kappa, np.log(nugget_share * variance), np.log(variance / 2), *each)


def log_prior(hyper: Hyperparameters, margin: Margin, blunt: bool = False) -> Scalar:
    """The prior density of the packed vector, up to a constant.

    With one slope a thin spike remains at u = 0. `blunt` removes it for tuning, which it would mislead.
    """
    prior = margin.prior
    total = prior.stationary_log_prob(hyper.log_tau, hyper.log_kappa, hyper.log_nugget)
    if margin.has_slopes:
        total += prior.coefficients.xi2.log_prob(hyper.log_xi2)
    for slopes, effect in zip(hyper.slopes, prior.effects, strict=True):
        if effect.terms:
            jacobian = jnp.log1p(jnp.sum((slopes * effect.rate / _LINEAR_WITHIN) ** 2)) / 2
            total += jax.nn.logsumexp(_chi_log_weights(slopes, effect, 0.04 * blunt)) + jacobian
    return total


def with_zetas(uniforms: Float[Array, "2"], hyper: Hyperparameters, margin: Margin) -> dict[str, Array]:
    """What a trace holds of the hyperparameters: themselves, and a draw of each log ζ² given its slopes."""
    each = zip(ZETAS, uniforms, hyper.slopes, margin.prior.effects, strict=True)
    drawn = {name: draw_log_zeta2(uniform, slopes, effect) for name, uniform, slopes, effect in each if effect.terms}
    return hyper._asdict() | drawn


def draw_log_zeta2(uniform: Scalar, slopes: Float[Array, " terms"], effect: EffectPrior) -> Scalar:
    """log ζ² given the slopes, by inverting its distribution on the grid."""
    weights = jax.nn.softmax(_chi_log_weights(slopes, effect))
    cells_below = jnp.sum(jnp.clip(1 + (uniform - jnp.cumsum(weights)) / (weights + 1e-300), 0, 1))
    return jnp.log(jnp.sum(slopes**2)) - 2 * (_LOG_CHI[0] + (cells_below - 0.5) * _LOG_CHI_STEP)


def _chi_log_weights(slopes: Float[AnyArray, " terms"], effect: EffectPrior, floor: float = 0) -> Float[Array, " grid"]:
    chi, length = np.exp(_LOG_CHI), jnp.sqrt(jnp.sum((effect.rate * slopes) ** 2) + floor**2)
    return (len(slopes) - 1) * _LOG_CHI - chi**2 / 2 - length / chi
