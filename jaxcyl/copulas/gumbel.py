"""The Gumbel copula."""

from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from jaxcyl.copulas.base import Copula, as_float, require
from jaxcyl.copulas.probability import Probability, Values

_NEWTON_STEPS = 12


class Gumbel(Copula):
    """C(u, v) = exp(-w) for theta >= 1, where w^theta = x^theta + y^theta, x = -log u and y = -log v.

    Kendall's tau is 1 - 1 / theta.
    """

    theta: Values

    def __init__(self, theta: ArrayLike) -> None:
        self.theta = as_float(theta)
        require(self.theta, lambda theta: theta >= 1, "The Gumbel copula needs theta >= 1 (rotate it for tau < 0)")

    @classmethod
    def from_tau(cls, tau: ArrayLike) -> Self:
        return cls(1 / (1 - as_float(tau)))

    @property
    def tau(self) -> Values:
        return 1 - 1 / self.theta

    def _log_prob(self, u: Probability, v: Probability) -> Values:
        x, y = -u.log, -v.log
        log_x, log_y, power = jnp.log(x), jnp.log(y), self.theta - 1
        log_w = jnp.logaddexp(self.theta * log_x, self.theta * log_y) / self.theta
        w = jnp.exp(log_w)
        return x + y - w + power * (log_x + log_y - 2 * log_w) + jnp.log(w + power) - log_w

    def _h(self, u: Probability, v: Probability) -> Probability:
        x, y = -u.log, -v.log
        log_ratio = jnp.logaddexp(0, self.theta * (jnp.log(x) - jnp.log(y))) / self.theta
        return Probability.from_log(-y * jnp.expm1(log_ratio) - (self.theta - 1) * log_ratio)

    def _h_inverse(self, p: Probability, v: Probability) -> Probability:
        y, target, power = -v.log, -p.log, self.theta - 1

        # -log h is convex and rising in log(w / y), so Newton's steps descend from an upper bound.
        def newton(_: int, log_ratio: Values) -> Values:
            grown = y * jnp.expm1(log_ratio)
            return log_ratio - (grown + power * log_ratio - target) / (grown + y + power)

        bound = lax.stop_gradient(jnp.minimum(jnp.log1p(target / y), target / power))
        scaled = self.theta * lax.fori_loop(0, _NEWTON_STEPS, newton, bound)
        return Probability.from_log(-y * jnp.exp((scaled + jnp.log(-jnp.expm1(-scaled))) / self.theta))
