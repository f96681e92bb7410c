"""The arrays that compiled code takes. A fold changes their values, never their shapes."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcyl.arrays import AnyArray
from jaxcyl.models.pwc.link import Link
from jaxcyl.models.pwc.priors import CoefficientPrior, MarginPrior, Number
from jaxcyl.spatial.fem import Basis
from jaxcyl.spatial.spde import Spde


class Geometry(eqx.Module):
    """What both margins share."""

    spde: Spde
    basis: Basis
    overlap: Int[AnyArray, "sites 6"]
    """The entries of Q that each site adds to: the lower triangle of its three corners."""
    range_terms: Float[AnyArray, "nodes terms"]

    def log_kappa(self, intercept: Number, slopes: Float[AnyArray, " terms"]) -> Float[Array, " nodes"]:
        return intercept + jnp.dot(self.range_terms, slopes)


class Margin(eqx.Module):
    """The angle or the log value, less `centre`. It is 0 at sites that are not observed."""

    response: Float[AnyArray, " sites"]
    observed: Bool[AnyArray, " sites"]
    centre: Number
    design: Float[AnyArray, "sites columns"]
    prior: MarginPrior

    @property
    def has_slopes(self) -> bool:
        return self.design.shape[1] > 1


class Dependence(eqx.Module):
    link: Link
    design: Float[AnyArray, "sites columns"]
    prior: CoefficientPrior
    slope_limit: Number

    def within_limit(self, coefficients: Float[AnyArray, " columns"]) -> Bool[Array, ""]:
        return jnp.all(jnp.abs(coefficients[1:]) <= self.slope_limit)


class Data(eqx.Module):
    """The second argument of `log_density`."""

    geometry: Geometry
    direction: Margin
    value: Margin
    dependence: Dependence
