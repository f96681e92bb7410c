"""What the data say about the GEV's fields while the latent vectors stand still."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcyl.models.extreme_angular import density
from jaxcyl.models.extreme_angular.data import Data
from jaxcyl.models.extreme_angular.density import AngleParams, Fields, Scalar
from jaxcyl.models.extreme_angular.gev_likelihood import extremes_log_likelihood
from jaxcyl.spatial.covariance import cholesky, whiten

Linked = Float[Array, "linked sites"]


class Feedback(NamedTuple):
    """The latent vectors enter through their average over the years, whose covariance is T ⊗ `covariance`."""

    data: Data
    average: Float[Array, "2 sites"]
    anisotropy: Float[Array, "2"]
    covariance: Float[Array, "sites sites"]
    factor: Float[Array, "sites sites"]

    @classmethod
    def of(cls, process: AngleParams, data: Data) -> Self:
        angles = data.angles
        assert angles is not None
        years = angles.active_years.sum()
        covariance = angles.correlation.matrix(process.correlation, data.distances, angles.active) / years
        average = jnp.sum(density.to_vectors(process.latent, angles) * angles.modelled[None], axis=2) / years
        return cls(data, average, process.anisotropy, covariance, cholesky(covariance))

    def log_likelihood(self, fields: Fields, coefficients: tuple[Array, ...]) -> Scalar:
        """Of the values and the latent vectors, up to a constant."""
        assert self.data.extremes is not None
        white = whiten(self.factor, (self.average - self._means(coefficients, fields)).T).T
        squares = density.sum_of_squares(white, self.anisotropy)
        return extremes_log_likelihood(fields, self.data.extremes) - squares / 2

    def effects(self, fields: Fields, coefficients: tuple[Array, ...]) -> tuple[Linked, Float[Array, "linked 3 sites"]]:
        """The GEV's part of each mean that has one, and its gradient in the same site's fields."""
        angles, extremes = self.data.angles, self.data.extremes
        assert angles is not None
        assert extremes is not None

        def effect(index: int, fields: Fields) -> tuple[Scalar, Array]:
            mean = angles.means[index]
            slopes = coefficients[index][mean.design.shape[1] :] / mean.term_units
            by_site = jnp.where(angles.active, density.gev_terms(mean.terms, fields, extremes.log_scale) @ slopes, 0)
            return by_site.sum(), by_site

        gradients, values = zip(
            *(jax.grad(effect, 1, has_aux=True)(index, fields) for index in angles.linked), strict=True
        )
        return jnp.stack(values), jnp.stack(gradients)

    def curvature(self, fields: Fields, coefficients: tuple[Array, ...]) -> Float[Array, "3 3 sites"]:
        """Roughly what the latent vectors add to the curvature at each site."""
        gradients = self.effects(fields, coefficients)[1] / jnp.diagonal(self.factor)[None, None]
        return jnp.sum(gradients[:, None] * gradients[:, :, None], axis=0)

    def linked_means(self, coefficients: tuple[Array, ...], fields: Fields) -> tuple[Array, Array]:
        """An observation of the means that have GEV terms, end to end, and its covariance given the other mean."""
        assert self.data.angles is not None
        linked, matrix = self.data.angles.linked, density.cross_covariance(self.anisotropy)
        if len(linked) == 2:
            return self.average.ravel(), jnp.kron(matrix, self.covariance)
        own, other = linked[0], 1 - linked[0]
        residual = (self.average - self._means(coefficients, fields))[other]
        return self.average[own] - matrix[0, 1] / matrix[other, other] * residual, self.covariance / matrix[
            other, other
        ]

    def _means(self, coefficients: tuple[Array, ...], fields: Fields) -> Float[Array, "2 sites"]:
        assert self.data.angles is not None
        return density.mean_vectors(coefficients, fields, self.data) * self.data.angles.active[None]
