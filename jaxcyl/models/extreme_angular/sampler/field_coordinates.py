"""Coordinates in which a field is nearly standard normal, whatever its sill and coefficients.

They standardise the field by the posterior that it would have under the surrogate: centred where the
data decide, and non-centred where the prior does. One eigendecomposition of W^½ R W^½, with W the
surrogate's precision, serves every sill, so a gradient needs no factorisation.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxcyl.models.extreme_angular.data import Extremes
from jaxcyl.models.extreme_angular.density import ExtremeParams, Fields, Scalar
from jaxcyl.models.extreme_angular.sampler.surrogate import Surrogate
from jaxcyl.spatial.covariance import JITTER, cholesky, one_of


class FieldPoint(NamedTuple):
    sites: Fields
    coefficients: Float[Array, "3 columns"]
    log_sills: Float[Array, "3"]


class FieldFrame(NamedTuple):
    """What stays fixed while the correlations do. `design` and `values` are in the eigenvectors' basis."""

    eigenvalues: Fields
    eigenvectors: Float[Array, "3 sites sites"]
    weights: Fields
    design: Float[Array, "3 sites columns"]
    values: Fields
    coefficient_mean: Float[Array, "3 columns"]
    coefficient_root: Float[Array, "3 columns columns"]
    coefficient_whitener: Float[Array, "3 columns columns"]
    correlations: Float[Array, "3 3"]

    @classmethod
    def at(cls, params: ExtremeParams, surrogate: Surrogate, extremes: Extremes, distances: Array) -> Self:
        def of_field(index: Array) -> "FieldFrame":
            position, weights = params.covariance[index, 1:], jnp.sqrt(surrogate.precision[index])
            matrix = one_of(extremes.correlations, index, "matrix", position, distances, extremes.active)
            eigenvalues, vectors = jnp.linalg.eigh(jnp.outer(weights, weights) * matrix, symmetrize_input=False)
            eigenvalues = jnp.maximum(eigenvalues, JITTER * weights.min() ** 2 / 2)
            design = vectors.T @ (weights[:, None] * extremes.design[index])
            values = vectors.T @ (weights * surrogate.values[index])
            weighted = design.T / (1 + surrogate.sills[index] * eigenvalues)[None]
            prior_mean, prior_sd = extremes.coefficient_prior.mean[index], extremes.coefficient_prior.sd[index]
            factor = cholesky(weighted @ design + jnp.diag(prior_sd**-2))
            mean = cho_solve((factor, True), weighted @ values + prior_mean / prior_sd**2)
            root = solve_triangular(factor.T, jnp.eye(len(mean)), lower=False)
            return cls(eigenvalues, vectors, weights, design, values, mean, root, factor.T, position)

        return lax.map(of_field, jnp.arange(3))

    def locate(self, params: ExtremeParams) -> FieldPoint:
        log_sills = params.covariance[:, 0]
        signal, trend = self._signal(log_sills), _apply(self.design, params.coefficients)
        share = signal / (1 + signal)
        deviation = _apply(self.eigenvectors.mT, self.weights * params.fields) - trend
        scores = (deviation - share * (self.values - trend)) / jnp.sqrt(share)
        coefficients = _apply(self.coefficient_whitener, params.coefficients - self.coefficient_mean)
        return FieldPoint(_apply(self.eigenvectors, scores), coefficients, log_sills)

    def params(self, point: FieldPoint, extremes: Extremes) -> tuple[ExtremeParams, Scalar]:
        """The parameters at a point, and the point's log prior density up to a constant."""
        coefficients = self.coefficient_mean + _apply(self.coefficient_root, point.coefficients)
        signal, trend = self._signal(point.log_sills), _apply(self.design, coefficients)
        scores = _apply(self.eigenvectors.mT, point.sites)
        standard = jnp.sqrt(signal) / (1 + signal) * (self.values - trend) + scores * lax.rsqrt(1 + signal)
        fields = _apply(self.eigenvectors, trend + jnp.sqrt(signal) * standard) / self.weights
        covariance = jnp.column_stack([point.log_sills, self.correlations])
        log_prior = extremes.coefficient_prior.log_prob(coefficients) + extremes.covariance_prior.log_prob(covariance)
        log_prior -= jnp.sum(standard**2 + jnp.log1p(signal)) / 2
        return ExtremeParams(fields, coefficients, covariance), log_prior

    def _signal(self, log_sills: Float[Array, "3"]) -> Fields:
        return jnp.exp(log_sills)[:, None] * self.eigenvalues


def _apply(matrices: Float[Array, "3 m n"], vectors: Float[Array, "3 n"]) -> Float[Array, "3 m"]:
    return jnp.einsum("fmn,fn->fm", matrices, vectors)
