"""The independence copula."""

import jax.numpy as jnp

from jaxcyl.copulas.base import Copula
from jaxcyl.copulas.probability import Probability, Values


class Independence(Copula):
    """C(u, v) = uv."""

    @property
    def tau(self) -> Values:
        return jnp.zeros(())

    def _log_prob(self, u: Probability, v: Probability) -> Values:
        return jnp.zeros_like(u.lower)

    def _h(self, u: Probability, v: Probability) -> Probability:
        return u

    def _h_inverse(self, p: Probability, v: Probability) -> Probability:
        return p
