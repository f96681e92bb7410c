"""The arrays of a fit. Gaps and folds are masks, so they change no shape."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcyl.arrays import AnyArray
from jaxcyl.models.extreme_angular.terms import Term
from jaxcyl.spatial.covariance import Correlation


class NormalPrior(eqx.Module):
    """Independent normal priors."""

    mean: Float[AnyArray, "*shape"]
    sd: Float[AnyArray, "*shape"]

    def log_prob(self, value: Float[AnyArray, "*shape"]) -> Float[Array, ""]:
        return -jnp.sum(((value - self.mean) / self.sd) ** 2 / 2 + jnp.log(self.sd) + math.log(2 * math.pi) / 2)


class Extremes(eqx.Module):
    """The GEV layer. Axes of length 3 run over location, scale and shape."""

    values: Float[AnyArray, "sites years"]
    observed: Bool[AnyArray, "sites years"]
    active: Bool[AnyArray, " sites"]
    """The sites whose fields meet any data. The others are independent of these."""
    design: Float[AnyArray, "3 sites columns"]
    """Standardised, and filled up with columns of zeros."""
    coefficient_prior: NormalPrior
    covariance_prior: NormalPrior
    """Shape (3, 4): log sill, then a `Correlation`'s position."""
    correlations: tuple[Correlation, ...] = eqx.field(static=True)
    log_scale: bool = eqx.field(static=True)


class AngularMean(eqx.Module):
    design: Float[AnyArray, "sites columns"]
    regression: Float[AnyArray, "columns sites"]
    """Least squares on `design` at the active sites."""
    term_units: Float[AnyArray, " terms"]
    prior: NormalPrior
    """For the design's columns, then the GEV's terms."""
    terms: tuple[Term, ...] = eqx.field(static=True)


class Angles(eqx.Module):
    """The projected process. Axes of length 2 run over the cosine and sine of the compass direction."""

    unit_vectors: Float[AnyArray, "2 sites years"]
    observed: Bool[AnyArray, "sites years"]
    means: tuple[AngularMean, ...]
    anisotropy_prior: NormalPrior
    correlation_prior: NormalPrior
    correlation: Correlation = eqx.field(static=True)

    @property
    def linked(self) -> list[int]:
        """The means that have terms from the GEV."""
        return [index for index, mean in enumerate(self.means) if mean.terms]

    @property
    def active(self) -> Bool[AnyArray, " sites"]:
        return self.observed.any(axis=1)

    @property
    def active_years(self) -> Bool[AnyArray, " years"]:
        return self.observed.any(axis=0)

    @property
    def modelled(self) -> Bool[AnyArray, "sites years"]:
        """The cells that have a latent vector. Sites and years without any direction are integrated out."""
        return self.active[:, None] & self.active_years[None, :]


class Data(eqx.Module):
    """What `log_density` needs. A layer without its column is None."""

    distances: Float[AnyArray, "sites sites"]
    extremes: Extremes | None
    angles: Angles | None

    @property
    def feedback(self) -> bool:
        """Whether the directions inform the GEV's fields."""
        return self.angles is not None and bool(self.angles.linked)
