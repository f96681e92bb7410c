"""The standard normal cdf and quantile, in terms of both tails so that neither loses precision."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from jaxcyl.distributions.elementary import log_near_one
from jaxcyl.distributions.polynomials import Values, horner, interpolate

_SHIFT, _TERMS = 5.0, 38
_LOWEST = 1 / math.sqrt(1 + 710 / _SHIFT)


@jax.custom_jvp
@jax.jit
def tails(score: Values) -> tuple[Values, Values]:
    """Φ(score) and Φ(-score)."""
    smaller = lax.erfc(abs(score) / math.sqrt(2)) / 2
    return jnp.where(score < 0, smaller, 1 - smaller), jnp.where(score < 0, 1 - smaller, smaller)


@tails.defjvp
def _tails_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Values, Values], tuple[Values, Values]]:
    change = tangents[0] * _density(*primals)
    return tails(*primals), (change, -change)


@jax.custom_jvp
@jax.jit
def score_of(lower: Values, upper: Values) -> Values:
    """Φ⁻¹(lower), where upper = 1 - lower. It is ±√y times a smooth function of y = -log(4 lower upper)."""
    gap = lower - upper
    y = -log_near_one(4 * lower * upper, -gap * gap)
    position = (lax.rsqrt(1 + y / _SHIFT) - _LOWEST) * (2 / (1 - _LOWEST)) - 1
    return jnp.sign(gap) * jnp.sqrt(y) / horner(_quantile_ratio(), jnp.maximum(position, -1))


@score_of.defjvp
def _score_of_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    score = score_of(*primals)
    return score, jnp.where(score < 0, tangents[0], -tangents[1]) / _density(score)


def _density(score: Values) -> Values:
    return jnp.exp(-score * score / 2) / math.sqrt(2 * math.pi)


@cache
def _quantile_ratio() -> tuple[float, ...]:
    def ratio(position: np.ndarray) -> np.ndarray:
        y = _SHIFT * ((_LOWEST + (position + 1) / 2 * (1 - _LOWEST)) ** -2 - 1)
        gap = np.sqrt(-np.expm1(-y))
        far = -special.ndtri_exp(-y - np.log(2 + 2 * gap))
        return np.sqrt(y) / np.where(y < 1, math.sqrt(2) * special.erfinv(gap), far)

    return interpolate(ratio, _TERMS)
