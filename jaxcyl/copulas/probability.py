"""A probability that keeps its precision in both tails."""

import math
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxcyl.distributions import normal
from jaxcyl.distributions.elementary import expm1, log_near_one
from jaxcyl.distributions.polynomials import Values

Flag = bool | Bool[Array, "..."]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Probability:
    """u, known as the pair (u, 1 - u) or as its normal score, so that a rotation or a score of 20 loses nothing.

    The other forms are computed when a family asks for them. Both tails are kept above the square root of the smallest
    float (1e-154, or 1e-19 in float32), which leaves densities and their gradients finite at u = 0 and u = 1.
    """

    known_tails: tuple[Values, Values] | None = None
    known_score: Values | None = None
    known_logs: tuple[Values, Values] | None = None

    @classmethod
    def of(cls, u: Values) -> Self:
        return cls.from_tails(u, 1 - u)

    @classmethod
    def from_tails(cls, lower: Values, upper: Values) -> Self:
        return cls((_floored(lower), _floored(upper)))

    @classmethod
    def from_score(cls, score: Values) -> Self:
        """Φ(score)."""
        return cls(known_score=score)

    @classmethod
    def from_log(cls, log_u: Values) -> Self:
        return cls.from_tails(jnp.exp(log_u), -expm1(log_u))

    @property
    def tails(self) -> tuple[Values, Values]:
        """u and 1 - u."""
        if self.known_tails is not None:
            return self.known_tails
        lower, upper = normal.tails(self.score)
        return _floored(lower), _floored(upper)

    @property
    def lower(self) -> Values:
        return self.tails[0]

    @property
    def log(self) -> Values:
        if self.known_logs is not None:
            return self.known_logs[0]
        lower, upper = self.tails
        return log_near_one(lower, -upper)

    @property
    def score(self) -> Values:
        """Φ⁻¹(u)."""
        return normal.score_of(*self.tails) if self.known_score is None else self.known_score

    def completed(self) -> Self:
        """With every form computed, to hoist them out of a loop or leave a branch. Unused forms compile to nothing."""
        known = type(self)(self.tails, self.score)
        return type(self)(known.tails, known.score, (known.log, known.flipped().log))

    def flipped(self, where: Flag = True) -> Self:
        """1 - u."""
        if where is False:
            return self
        tails, score, logs = self.known_tails, self.known_score, self.known_logs
        other = type(self)(tails and tails[::-1], None if score is None else -score, logs and logs[::-1])
        return other if where is True else choose(where, other, self)

    def replaced(self, where: Flag, other: Self) -> Self:
        """`other` where the flag holds. A score is derived once, after choosing, if neither side knows its own."""
        tails = choose(where, other.tails, self.tails)
        if self.known_score is None and other.known_score is None:
            return type(self)(tails)
        return type(self)(tails, choose(where, other.score, self.score))


def choose(flag: Flag, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda first, second: jnp.where(flag, first, second), if_true, if_false)


@jax.jit
def _floored(probability: Values) -> Values:
    floor = 2 * math.sqrt(jnp.finfo(probability.dtype).tiny)
    return jnp.where(probability < floor, floor, probability)
