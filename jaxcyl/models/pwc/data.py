"""The arrays that compiled code takes. A fold changes their values, never their shapes."""

from dataclasses import replace
from types import ModuleType
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcyl.arrays import AnyArray
from jaxcyl.models.pwc.link import Link
from jaxcyl.models.pwc.priors import CoefficientPrior, MarginPrior, Number
from jaxcyl.spatial.fem import Basis
from jaxcyl.spatial.spde import Spde


class FieldParameters(Protocol):
    @property
    def log_tau(self) -> Number: ...
    @property
    def log_kappa(self) -> Number: ...
    @property
    def log_kappa_slopes(self) -> Float[AnyArray, " terms"]: ...
    @property
    def log_tau_slopes(self) -> Float[AnyArray, " other_terms"]: ...


class Geometry(eqx.Module):
    """What both margins share."""

    spde: Spde
    basis: Basis
    overlap: Int[AnyArray, "sites 6"]
    """The entries of Q that each site adds to: the lower triangle of its three corners."""
    range_terms: Float[AnyArray, "nodes terms"]
    variance_terms: Float[AnyArray, "nodes other_terms"]

    def at_nodes(self, hyper: FieldParameters) -> tuple[Float[AnyArray, "*nodes"], Float[Array, " nodes"]]:
        """log τ, one number unless it has covariates, and log κ."""
        varying = jnp.dot(self.variance_terms, hyper.log_tau_slopes) if self.variance_terms.shape[1] else 0
        return hyper.log_tau + varying, hyper.log_kappa + jnp.dot(self.range_terms, hyper.log_kappa_slopes)


class Margin(eqx.Module):
    """The angle or the log value, less `centre`. It is 0 at sites that are not observed."""

    response: Float[AnyArray, " sites"]
    observed: Bool[AnyArray, " sites"]
    centre: Number
    design: Float[AnyArray, "sites columns"]
    prior: MarginPrior
    weights: Float[AnyArray, " sites"] | None = None
    """Each nugget's precision relative to 1 / σ², where the sites differ."""

    @property
    def has_slopes(self) -> bool:
        return self.design.shape[1] > 1


class Dependence(eqx.Module):
    link: Link
    design: Float[AnyArray, "sites columns"]
    prior: CoefficientPrior
    slope_limit: Number

    @property
    def bounds(self) -> Float[np.ndarray, "columns 2"]:
        limit = float(self.slope_limit)
        return np.array([(-np.inf, np.inf), *[(-limit, limit)] * (self.design.shape[1] - 1)])

    def without_link(self) -> "Dependence":
        """For a kernel that needs no copula, and would be compiled again for each."""
        return replace(self, link=Link("independence"))

    def within_limit(self, coefficients: Float[AnyArray, "columns *batch"]) -> Bool[AnyArray, "*batch"]:
        return (abs(coefficients[1:]) <= self.slope_limit).all(axis=0)

    def log_prior(self, coefficients: Float[AnyArray, "columns *batch"], numpy: ModuleType = jnp) -> AnyArray:
        """With ξ² integrated out, up to a constant."""
        prior, squares = self.prior, (coefficients[1:] ** 2).sum(axis=0)
        of_intercept = (coefficients[0] - prior.intercept_mean) ** 2 / prior.intercept_variance / 2
        of_slopes = (prior.xi2.shape + (len(coefficients) - 1) / 2) * numpy.log(prior.xi2.scale + squares / 2)
        return numpy.where(self.within_limit(coefficients), -of_intercept - of_slopes, -numpy.inf)


class Data(eqx.Module):
    """The second argument of `log_density`."""

    geometry: Geometry
    direction: Margin
    value: Margin | None
    """None if the model is of the directions alone."""
    dependence: Dependence

    @property
    def margins(self) -> dict[str, Margin]:
        return {"direction": self.direction} | ({} if self.value is None else {"value": self.value})

    @property
    def fitted(self) -> Bool[AnyArray, " sites"]:
        """Where a response is observed."""
        return self.direction.observed | (False if self.value is None else self.value.observed)

    @property
    def paired(self) -> Bool[AnyArray, " sites"]:
        """Where both responses are observed, and the copula applies."""
        return self.direction.observed & (False if self.value is None else self.value.observed)
