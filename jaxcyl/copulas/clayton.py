"""The Clayton copula."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxcyl.copulas.base import Copula, as_float, require
from jaxcyl.copulas.probability import Probability, Values


class Clayton(Copula):
    """C(u, v) = (u^-theta + v^-theta - 1)^(-1/theta) for theta > 0, with tau = theta / (theta + 2)."""

    theta: Values

    def __init__(self, theta: ArrayLike) -> None:
        self.theta = as_float(theta)
        require(self.theta, lambda theta: theta > 0, "The Clayton copula needs theta > 0 (rotate it for tau < 0)")

    @classmethod
    def from_tau(cls, tau: ArrayLike) -> Self:
        return cls(2 * as_float(tau) / (1 - as_float(tau)))

    @property
    def tau(self) -> Values:
        return self.theta / (self.theta + 2)

    def _log_prob(self, u: Probability, v: Probability) -> Values:
        excess = self._excess(u, v)
        return jnp.log1p(self.theta) + self.theta * (v.log - u.log) - u.log - (2 + 1 / self.theta) * excess

    def _h(self, u: Probability, v: Probability) -> Probability:
        return Probability.from_log(-(1 + 1 / self.theta) * self._excess(u, v))

    def _h_inverse(self, p: Probability, v: Probability) -> Probability:
        excess = -p.log * self.theta / (1 + self.theta)
        return Probability.from_log(-_log1p_scaled_expm1(excess, -self.theta * v.log) / self.theta)

    def _excess(self, u: Probability, v: Probability) -> Values:
        """log(1 + v^theta (u^-theta - 1))."""
        return _log1p_scaled_expm1(-self.theta * u.log, self.theta * v.log)


def _log1p_scaled_expm1(x: Values, log_scale: Values) -> Values:
    """log(1 + exp(log_scale) (exp(x) - 1)) for x > 0, without overflow."""
    x = jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.5)
    return jnp.logaddexp(0, log_scale + x + jnp.log(-jnp.expm1(-x)))
