"""A probability that keeps its precision in both tails."""

import math
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float

Values = Float[Array, "..."]


@dataclass(frozen=True)
class Probability:
    """u together with 1 - u, so that a rotation or a normal score of 20 loses nothing.

    Both are kept above the square root of the smallest float (1e-154, or 1e-19 in float32), which
    leaves densities and their gradients finite at u = 0 and u = 1.
    """

    lower: Values
    upper: Values
    exact_score: Values | None = None

    @classmethod
    def of(cls, u: Values) -> Self:
        return cls(_floored(u), _floored(1 - u))

    @classmethod
    def from_score(cls, score: Values) -> Self:
        """Φ(score)."""
        return cls(_floored(erfc(-score / math.sqrt(2)) / 2), _floored(erfc(score / math.sqrt(2)) / 2), score)

    @classmethod
    def from_log(cls, log_u: Values) -> Self:
        return cls(_floored(jnp.exp(log_u)), _floored(-jnp.expm1(log_u)))

    def flipped(self) -> Self:
        """1 - u."""
        return type(self)(self.upper, self.lower, None if self.exact_score is None else -self.exact_score)

    @property
    def log(self) -> Values:
        low, tail = self._smaller_tail()
        return jnp.where(low, jnp.log(tail), jnp.log1p(-tail))

    @property
    def score(self) -> Values:
        """Φ⁻¹(u)."""
        if self.exact_score is not None:
            return self.exact_score
        low, tail = self._smaller_tail()
        return jnp.where(low, 1, -1) * ndtri(tail)

    def _smaller_tail(self) -> tuple[Array, Values]:
        low = self.lower < self.upper
        return low, jnp.where(low, self.lower, self.upper)


def _floored(probability: Values) -> Values:
    floor = 2 * math.sqrt(jnp.finfo(probability.dtype).tiny)
    return jnp.where(probability < floor, floor, probability)
