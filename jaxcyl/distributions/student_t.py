"""The standard Student-t distribution, differentiable to any order in its argument and its degrees of freedom.

With a = 1 / df, the deviate w = sign(t) √(log(1 + a t²) / a) is nearly normal (Wallace's approximation). The normal
score z = Φ⁻¹(T(t)) is w times a smooth ratio, and w is z times another. Each ratio is one polynomial in two variables,
which map w² (or z²) and a to [-1, 1], so nothing iterates. Points that share a df share the work of reducing the
polynomial to one variable. The functions need df >= 0.5, which may be infinite, and give NaN otherwise.
"""

import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import ArrayLike
from numpy.polynomial import chebyshev
from scipy import special

from jaxcyl.distributions import normal
from jaxcyl.distributions.elementary import expm1_ratio, log1p_ratio
from jaxcyl.distributions.polynomials import Values, horner, interpolate, polynomial

__all__ = ["cdf", "from_score", "log_pdf", "quantile", "to_score"]

MIN_DF = 0.5

# The polynomials' variables are linear in 1 / √(shift + w²) and in log(shift + a).
_DEVIATE_TERMS, _DEVIATE_SHIFT, _MAX_DEVIATE = 36, 12.0, 37.25
_DF_TERMS, _DF_SHIFT = 48, 0.005
_DEVIATE_RANGE = ((_DEVIATE_SHIFT + _MAX_DEVIATE**2) ** -0.5, _DEVIATE_SHIFT**-0.5)
_DF_RANGE = (math.log(_DF_SHIFT), math.log(_DF_SHIFT + 1 / MIN_DF))


@jax.jit
def cdf(t: ArrayLike, df: ArrayLike) -> Values:
    """P(T <= t)."""
    return normal.tails(to_score(t, df))[0]


@jax.jit
def quantile(p: ArrayLike, df: ArrayLike) -> Values:
    """The t at which cdf(t, df) = p."""
    p = jnp.asarray(p, jnp.result_type(p, df, float))
    return from_score(normal.score_of(p, 1 - p), df)


@jax.jit
def log_pdf(t: ArrayLike, df: ArrayLike) -> Values:
    """The logarithm of Γ((df + 1) / 2) / (Γ(df / 2) √(π df)) (1 + t² / df)^(-(df + 1) / 2)."""
    t, a = _prepared(t, df)
    overflows = jnp.isinf(t * t)
    t = jnp.where(overflows, 0, t)
    return jnp.where(overflows, -jnp.inf, log_peak(a) - (1 + a) / 2 * t * t * log1p_ratio(a * t * t))


@jax.jit
def to_score(t: ArrayLike, df: ArrayLike) -> Values:
    """Φ⁻¹(cdf(t, df)), accurate in both tails."""
    t, a = _prepared(t, df)
    overflows = jnp.isinf(t * t)
    score = score_from_deviate(deviate_from_t(jnp.where(overflows, 0, t), a), a)
    return score + jnp.where(overflows, jnp.copysign(jnp.inf, lax.stop_gradient(t)), 0)


@jax.jit
def from_score(score: ArrayLike, df: ArrayLike) -> Values:
    """quantile(Φ(score), df), accurate in both tails."""
    score, a = _prepared(score, df)
    infinite = jnp.isinf(score)
    t = t_from_deviate(deviate_from_score(jnp.where(infinite, 0, score), a), a)
    return t + jnp.where(infinite, score, 0)


def deviate_from_t(t: Values, a: Values) -> Values:
    return t * jnp.sqrt(log1p_ratio(a * t * t))


def t_from_deviate(w: Values, a: Values) -> Values:
    return w * jnp.sqrt(expm1_ratio(a * w * w))


@jax.jit
def score_from_deviate(w: Values, a: Values) -> Values:
    return w * _ratio(False, 0, 0, *_variables(w, a))


@jax.jit
def deviate_from_score(score: Values, a: Values) -> Values:
    return score * _ratio(True, 0, 0, *_variables(score, a))


@jax.jit
def log_peak(a: Values) -> Values:
    """The log-density at 0. Unlike a difference of log-gammas it stays accurate as a goes to 0."""
    return polynomial(_log_peak_series(), 2 * (1 + MIN_DF) * a / (1 + a) - 1) - math.log(2 * math.pi) / 2


def _prepared(x: ArrayLike, df: ArrayLike) -> tuple[Values, Values]:
    dtype = jnp.result_type(x, df, float)
    df = jnp.asarray(df, dtype)
    return jnp.asarray(x, dtype), jnp.where(df >= MIN_DF, 1 / df, jnp.nan)


def _variables(w: Values, a: Values) -> tuple[Values, Values]:
    def scaled(value: Values, low: float, high: float) -> Values:
        return (value - (high + low) / 2) * (2 / (high - low))

    # Beyond the table's edge, where probabilities are under 1e-299, the ratio stays at its last value.
    position = lax.rsqrt(_DEVIATE_SHIFT + jnp.minimum(w * w, _MAX_DEVIATE**2))
    return scaled(position, *_DEVIATE_RANGE), scaled(jnp.log(_DF_SHIFT + a), *_DF_RANGE)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
@partial(jax.jit, static_argnums=(0, 1, 2))
def _ratio(inverse: bool, x_order: int, y_order: int, x: Values, y: Values) -> Values:
    """A partial derivative of z / w, or of w / z if `inverse`."""
    table = chebyshev.chebder(chebyshev.chebder(_table(inverse), x_order, axis=0), y_order, axis=1)
    powers = np.apply_along_axis(chebyshev.cheb2poly, 0, table)
    basis = _chebyshev_basis(y, table.shape[1])
    return horner(jnp.unstack(jnp.tensordot(powers.astype(y.dtype), basis, (1, -1), precision="highest")), x)


def _ratio_jvp(inverse: bool, x_order: int, y_order: int, primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    orders = (x_order + 1, y_order), (x_order, y_order + 1)
    changes = [
        _ratio(inverse, *order, *primals) * tangent
        for order, tangent in zip(orders, tangents, strict=True)
        if not isinstance(tangent, SymbolicZero)
    ]
    return _ratio(inverse, x_order, y_order, *primals), sum(changes[1:], changes[0])


_ratio.defjvp(_ratio_jvp, symbolic_zeros=True)


@partial(jax.jit, static_argnums=1)
def _chebyshev_basis(y: Values, terms: int) -> Values:
    """T_0(y), T_1(y), ... along a last axis. (T_k, T_k+1) leads to T_2k, T_2k+1 and T_2k+2, so each bit is one step."""
    y, degree = y[..., None], np.arange(terms).reshape((1,) * y.ndim + (terms,))
    this, following = jnp.ones_like(y), y
    for bit in reversed(range(terms.bit_length())):
        odd, middle = (degree >> bit) % 2 == 1, 2 * this * following - y
        this, following = jnp.where(odd, middle, 2 * this**2 - 1), jnp.where(odd, 2 * following**2 - 1, middle)
    return this


@cache
def _table(inverse: bool) -> np.ndarray:
    """Chebyshev coefficients, by degree in the deviate's variable and degree in the df's."""
    x, y = chebyshev.chebpts1(_DEVIATE_TERMS), chebyshev.chebpts1(_DF_TERMS)
    given = np.sqrt(np.interp(x, (-1, 1), _DEVIATE_RANGE) ** -2 - _DEVIATE_SHIFT)[:, None]
    df = 1 / (np.exp(np.interp(y, (-1, 1), _DF_RANGE)) - _DF_SHIFT)
    ratio = _exact_ratio(given, df)
    if inverse:
        ratio = 1 / ratio
        for _ in range(4):
            # Newton's steps on z(w), whose slope is the deviate's density over the score's.
            w = given * ratio
            z, spread = w * _exact_ratio(w, df), w * w / df
            slope = _exact_ratio(1e-9, df) * np.exp((z * z - w * w) / 2) * np.sqrt(-spread / np.expm1(-spread))
            ratio -= (z / given - 1) / slope
    return chebyshev.chebfit(x, chebyshev.chebfit(y, ratio.T, _DF_TERMS - 1).T, _DEVIATE_TERMS - 1)


@cache
def _log_peak_series() -> tuple[float, ...]:
    return interpolate(lambda x: np.log(_exact_ratio(1e-9, 2 * (1 + MIN_DF) / (1 + x) - 1)), 24)


def _exact_ratio(w: np.ndarray | float, df: np.ndarray) -> np.ndarray:
    """z / w from the incomplete beta function, in whichever form loses no digits."""
    spread = w * w / df
    inner = -np.expm1(-spread)
    outside = np.where(
        spread < 0.5, special.betaincc(0.5, df / 2, inner), special.betainc(df / 2, 0.5, np.exp(-spread))
    )
    far = special.ndtri_exp(-w * w / 2 - np.log(df) - special.betaln(df / 2, 0.5))
    central = math.sqrt(2) * special.erfinv(special.betainc(0.5, df / 2, inner))
    return np.where(w < 1, central, -np.where(spread > 40, far, special.ndtri(outside / 2))) / w
