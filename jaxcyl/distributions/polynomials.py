"""Polynomials on [-1, 1] that stand in for special functions. NumPy fits them once, and kernels evaluate them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

Values = Float[Array, "..."]


def horner(coefficients: Sequence[Any], x: Values) -> Values:
    """Σ coefficients[k] x^k. Even and odd powers form two chains, which a processor runs side by side."""
    square = x * x

    def chain(terms: Sequence[Any]) -> Values:
        total = terms[-1]
        for term in terms[-2::-1]:
            total = total * square + term
        return total

    return chain(coefficients[::2]) + (x * chain(coefficients[1::2]) if len(coefficients) > 1 else 0 * x)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: tuple[float, ...], x: Values) -> Values:
    """Σ coefficients[k] x^k, whose derivative is one more polynomial rather than a tape of every step."""
    return horner(coefficients, x)


@polynomial.defjvp
def _polynomial_jvp(coefficients: tuple[float, ...], primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    derivative = tuple(power * term for power, term in enumerate(coefficients))[1:] or (0.0,)
    return polynomial(coefficients, *primals), polynomial(derivative, *primals) * tangents[0]


def interpolate(function: Callable[[np.ndarray], Any], terms: int) -> tuple[float, ...]:
    """The coefficients of the polynomial through `function` at the Chebyshev points."""
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(function, terms - 1)).tolist())
