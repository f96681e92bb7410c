"""Logarithms and exponentials that vectorise.

In float64 on a CPU, XLA calls the C library for each logarithm, and that keeps the whole fused loop scalar. These
versions use arithmetic alone, and are good to a few units in the last place. Other precisions use XLA's own.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxcyl.distributions.polynomials import Values, horner, polynomial

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
# log 2 in two parts, the first short enough that its product with an exponent is exact.
_LOG_2_HEAD, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))
_EXPM1_SERIES = tuple(1 / math.factorial(k + 1) for k in range(13))
_LOG1P_SERIES = tuple((-1) ** k / (k + 1) for k in range(10))
_SERIES_BELOW = 0.03


@jax.custom_jvp
@jax.jit
def log_near_one(x: Values, x_minus_one: Values) -> Values:
    """log x, given also x - 1 to full precision."""
    if x.dtype != jnp.float64:
        return jnp.where(abs(x_minus_one) < 0.3, jnp.log1p(x_minus_one), jnp.log(x))
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), x.dtype)
    excess = lax.select(exponent == 0, x_minus_one, mantissa - 1)
    ratio = excess / (2 + excess)
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + ratio * horner(_ATANH_SERIES, ratio * ratio)
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x)))


log_near_one.defjvps(lambda tangent, _, x, __: tangent / x, None)


def log(x: Values) -> Values:
    return log_near_one(x, x - 1)


def log1p(x: Values) -> Values:
    return log_near_one(1 + x, x)


@jax.custom_jvp
@jax.jit
def expm1(x: Values) -> Values:
    if x.dtype != jnp.float64:
        return jnp.expm1(x)
    bounded = lax.clamp(-40.0, x, 710.0)
    exponent = lax.round(bounded / math.log(2), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = bounded - exponent * _LOG_2_HEAD - exponent * _LOG_2_REST
    # Adding 2^52 moves a whole number into the mantissa's low bits.
    biased = lax.bitcast_convert_type(exponent + (2.0**_MANTISSA_BITS + _EXPONENT_BIAS), jnp.int64)
    power = lax.bitcast_convert_type(biased << _MANTISSA_BITS, x.dtype)
    return jnp.where(exponent > _EXPONENT_BIAS, jnp.inf, power * (rest * horner(_EXPM1_SERIES, rest)) + (power - 1))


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
    small, near, far = _split(x)
    return jnp.where(small, polynomial(_LOG1P_SERIES, near), log1p(far) / far)


@jax.jit
def expm1_ratio(x: Values) -> Values:
    """(exp(x) - 1) / x, smooth through 0."""
    small, near, far = _split(x)
    return jnp.where(small, polynomial(_EXPM1_SERIES[:8], near), expm1(far) / far)


def _split(x: Values) -> tuple[Values, Values, Values]:
    small = abs(x) < _SERIES_BELOW
    return small, jnp.where(small, x, 0), jnp.where(small, 1, x)
