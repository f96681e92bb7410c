"""A logarithm that vectorises, and the functions that copulas build on it.

In float64 on a CPU, XLA calls the C library for each logarithm, and that keeps the whole fused loop scalar. This one
uses arithmetic alone, and is good to a few units in the last place. Other precisions use XLA's own.

XLA copies cheap arithmetic into every loop that reads its result, but never a division. So here, and in the
neighbouring modules, a long formula ends in one.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxcyl.distributions.polynomials import Values, horner, polynomial

_MANTISSA_BITS, _SQRT_HALF_BITS = 52, 0x3FE6A09E667F3BCD
# The [8/8] Padé approximant of log(1 + x) is x times the ratio of these polynomials.
_DENOMINATOR = tuple(math.comb(8, k) * math.comb(16 - k, 8) / math.comb(16, 8) for k in range(9))
_NUMERATOR = tuple(math.fsum(_DENOMINATOR[k - j] * (-1) ** j / (j + 1) for j in range(k + 1)) for k in range(8))
_EXPM1_SERIES = tuple(1 / math.factorial(k + 1) for k in range(6))
_LOG1P_SERIES = tuple((-1) ** k / (k + 1) for k in range(7))


@jax.custom_jvp
@jax.jit
def log_near_one(x: Values, x_minus_one: Values) -> Values:
    """log x, given also x - 1 to full precision."""
    if x.dtype != jnp.float64:
        return jnp.where(abs(x_minus_one) < 0.3, jnp.log1p(x_minus_one), jnp.log(x))
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), x.dtype)
    excess = jnp.where(exponent == 0, x_minus_one, mantissa - 1)
    denominator = horner(_DENOMINATOR, excess)
    whole = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    numerator = jnp.where((x > 0) & (x < jnp.inf), whole * denominator + excess * horner(_NUMERATOR, excess), special)
    return numerator / denominator


log_near_one.defjvps(lambda tangent, _, x, __: tangent / x, None)


def log(x: Values) -> Values:
    return log_near_one(x, x - 1)


def log1p(x: Values) -> Values:
    return log_near_one(1 + x, x)


@jax.custom_jvp
def expm1(x: Values) -> Values:
    """JAX's own derivative, expm1(x) + 1, loses its digits for x far below 0."""
    return jnp.expm1(x)


expm1.defjvps(lambda tangent, _, x: tangent * jnp.exp(x))


@jax.custom_jvp
@jax.jit
def softplus(x: Values) -> Values:
    """log(1 + exp(x))."""
    return jnp.maximum(x, 0) + log1p(jnp.exp(-abs(x)))


softplus.defjvps(lambda tangent, _, x: tangent * lax.logistic(x))


def log_expm1(x: Values) -> Values:
    """log(exp(x) - 1), the inverse of softplus."""
    return x + log(-expm1(-x))


@jax.jit
def log1p_ratio(x: Values) -> Values:
    """log(1 + x) / x, smooth through 0."""
    return ratio_through_zero(_LOG1P_SERIES, x, lambda x: (log1p(x), x))


@jax.jit
def expm1_ratio(x: Values) -> Values:
    """(exp(x) - 1) / x, smooth through 0."""
    return ratio_through_zero(_EXPM1_SERIES, x, lambda x: (expm1(x), x))


def ratio_through_zero(
    series: tuple[float, ...], x: Values, fraction: Callable[[Values], tuple[Values, Values]]
) -> Values:
    """A fraction that is 0 / 0 at x = 0, and near there its power series, so that derivatives hold too."""
    small = abs(x) < (0.003 if x.dtype == jnp.float64 else 0.1)
    numerator, denominator = fraction(jnp.where(small, 1, x))
    return jnp.where(small, polynomial(series, jnp.where(small, x, 0)), numerator) / jnp.where(small, 1, denominator)
