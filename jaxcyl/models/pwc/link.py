"""From the dependence predictor to a copula: the links of Table S3."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcyl.arrays import AnyArray
from jaxcyl.copulas import Clayton, Copula, Gaussian, Gumbel, Independence, Rotated
from jaxcyl.models.pwc.settings import Family

Predictor = Float[AnyArray, "..."]

# Beyond these a copula is independent or singular to within rounding.
_MAX_LOG_THETA, _MAX_RHO_PREDICTOR = 20, 1000


@jax.tree_util.register_static
@dataclass(frozen=True)
class Link:
    """rho = η / √(1 + η²) for the Gaussian copula, theta = exp(η) for Clayton, and 1 + exp(η) for Gumbel."""

    family: Family
    rotation: int = 0

    def copula(self, predictor: Predictor) -> Copula:
        return Rotated(self._unrotated(predictor), self.rotation)

    def _unrotated(self, predictor: Predictor) -> Gaussian | Clayton | Gumbel | Independence:
        if self.family == "independence":
            return Independence()
        if self.family == "gaussian":
            predictor = jnp.clip(predictor, -_MAX_RHO_PREDICTOR, _MAX_RHO_PREDICTOR)
            return Gaussian(predictor / jnp.sqrt(1 + predictor**2))
        positive = jnp.exp(jnp.clip(predictor, -_MAX_LOG_THETA, _MAX_LOG_THETA))
        return Clayton(positive) if self.family == "clayton" else Gumbel(1 + positive)


@jax.jit
def kendall_tau(link: Link, predictor: Predictor) -> Float[Array, "..."]:
    return jnp.broadcast_to(link.copula(predictor).tau, predictor.shape)
