"""One Gaussian margin with its field and coefficients integrated out.

Without coefficients the responses have covariance Σ = A Q⁻¹ A' + σ² I. Every product with Σ⁻¹ goes
through the sparse factor of Q + A'A / σ².
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Int

from jaxcyl.arrays import AnyArray
from jaxcyl.inference.runtime import serial_kernel
from jaxcyl.models.pwc.data import Geometry, Margin
from jaxcyl.models.pwc.hyperparameters import Hyperparameters, unpack
from jaxcyl.models.pwc.priors import Number, Scalar
from jaxcyl.spatial import cholesky

CORNER_PAIRS = np.tril_indices(3)
_BLOCK = 128


class Covariance(NamedTuple):
    """Σ at the observed sites, factored."""

    factor: cholesky.Factor
    noise_precision: Float[Array, " sites"]
    """1 / σ², and 0 at sites that are not observed."""
    log_determinant: Scalar
    """Less the constant that a margin's `weights` add."""


class Products(NamedTuple):
    """For columns B = [X, y, ...] at the sites: L⁻¹ A' B / σ², and B' Σ⁻¹ B."""

    white: Float[Array, "slots k"]
    gram: Float[Array, "k k"]

    def subset(self, columns: Int[AnyArray, " fewer"]) -> "Products":
        return Products(self.white[:, columns], self.gram[columns][:, columns])

    def of_responses(self, margin: Margin, chosen: Int[AnyArray, " fewer"]) -> "Products":
        """The products of X and these of the responses."""
        count = margin.design.shape[1]
        return self.subset(jnp.append(jnp.arange(count), count + chosen))

    def combined(self, combination: Float[Array, "k fewer"]) -> "Products":
        """The products of B times `combination`, with no further solve."""
        return Products(self.white @ combination, combination.T @ self.gram @ combination)


def factor_covariance(geometry: Geometry, margin: Margin, hyper: Hyperparameters) -> Covariance:
    spde, weights, at_nodes = geometry.spde, geometry.basis.weights, geometry.at_nodes(hyper)
    noise_precision = margin.observed * jnp.exp(-hyper.log_nugget) * (1 if margin.weights is None else margin.weights)
    from_sites = noise_precision[:, None] * weights[:, CORNER_PAIRS[0]] * weights[:, CORNER_PAIRS[1]]
    factor = cholesky.factorise(spde.plan, spde.precision(*at_nodes).at[geometry.overlap].add(from_sites))
    from_field = factor.log_determinant() - spde.log_determinant(*at_nodes)
    return Covariance(factor, noise_precision, from_field + jnp.sum(margin.observed) * hyper.log_nugget)


def products(geometry: Geometry, covariance: Covariance, columns: Float[AnyArray, "sites k"]) -> Products:
    weighted = covariance.noise_precision[:, None] * columns
    at_nodes = geometry.basis.spread(weighted, len(geometry.spde.mass))
    white = cholesky.whiten(geometry.spde.plan, covariance.factor, at_nodes)
    return Products(white, columns.T @ weighted - white.T @ white)


def integrate_coefficients(
    margin: Margin, gram: Float[Array, "k k"], log_xi2: Number
) -> tuple[Float[Array, "columns columns"], Float[Array, "columns rest"], Float[Array, "rest rest"]]:
    """Split the Gram matrix of [X, Y].

    Returns the Cholesky factor R of the coefficients' posterior precision, R⁻¹ X' Σ⁻¹ Y, and Y' P Y,
    where P is the responses' precision with the coefficients integrated out as well.
    """
    count = margin.design.shape[1]
    root = jnp.linalg.cholesky(gram[:count, :count] + jnp.diag(jnp.exp(-_prior_log_variances(margin, log_xi2))))
    explained = solve_triangular(root, gram[:count, count:], lower=True)
    return root, explained, gram[count:, count:] - explained.T @ explained


def log_likelihood(
    margin: Margin, covariance: Covariance, gram: Float[Array, "k k"], log_xi2: Number
) -> Float[Array, " rest"]:
    """log p(y | hyperparameters, ξ²) for each column y of Y, from the Gram matrix of [X, Y]."""
    root, _, energy = integrate_coefficients(margin, gram, log_xi2)
    from_coefficients = 2 * jnp.sum(jnp.log(jnp.diag(root))) + jnp.sum(_prior_log_variances(margin, log_xi2))
    constant = jnp.sum(margin.observed) * math.log(2 * math.pi)
    return -(constant + covariance.log_determinant + from_coefficients + jnp.diag(energy)) / 2


class Latent(NamedTuple):
    """Coefficients and field given each of k responses, as a linear map of standard normal noise.

    The field is held white, as L' times its values, until `field_of` colours it.
    """

    root: Float[Array, "columns columns"]
    explained: Float[Array, "columns k"]
    white: Float[Array, "slots columns_and_k"]

    @classmethod
    def given(cls, margin: Margin, known: Products, log_xi2: Number) -> "Latent":
        """From the products of [X, Y]."""
        return cls(*integrate_coefficients(margin, known.gram, log_xi2)[:2], known.white)

    def at(
        self, noise: Float[Array, "columns_and_slots k"]
    ) -> tuple[Float[Array, "columns k"], Float[Array, "slots k"]]:
        count = len(self.root)
        coefficients = solve_triangular(self.root, self.explained + noise[:count], lower=True, trans="T")
        return coefficients, self._white_mean(coefficients) + noise[count:]

    def noise_behind(
        self, coefficients: Float[Array, "columns k"], white: Float[Array, "slots k"]
    ) -> Float[Array, "columns_and_slots k"]:
        """The inverse of `at`."""
        return jnp.vstack([self.root.T @ coefficients - self.explained, white - self._white_mean(coefficients)])

    def _white_mean(self, coefficients: Float[Array, "columns k"]) -> Float[Array, "slots k"]:
        return self.white[:, len(self.root) :] - self.white[:, : len(self.root)] @ coefficients


def field_of(geometry: Geometry, covariance: Covariance, white: Float[Array, "slots k"]) -> Float[Array, "nodes k"]:
    return cholesky.colour(geometry.spde.plan, covariance.factor, white)


def white_of(
    geometry: Geometry, hyper: Hyperparameters, covariance: Covariance, field: Float[Array, " nodes"]
) -> Float[Array, "slots 1"]:
    """The inverse of `field_of`: L' x, as L⁻¹ (Q + A'A / σ²) x."""
    at_sites = covariance.noise_precision * geometry.basis.evaluate(field)
    pulled = geometry.spde.times(field, *geometry.at_nodes(hyper))[:, None] + geometry.basis.spread(
        at_sites[:, None], len(field)
    )
    return cholesky.whiten(geometry.spde.plan, covariance.factor, pulled)


def draw_latent(
    noise: Float[Array, "columns_and_slots k"],
    geometry: Geometry,
    margin: Margin,
    covariance: Covariance,
    known: Products,
    log_xi2: Number,
) -> tuple[Float[Array, "columns k"], Float[Array, "nodes k"]]:
    """Exact joint draws of coefficients and field, one for each response in the products of [X, Y]."""
    coefficients, white = Latent.given(margin, known, log_xi2).at(noise)
    return coefficients, field_of(geometry, covariance, white)


def precision_blocks(
    geometry: Geometry,
    margin: Margin,
    position: Float[np.ndarray, " d"],
    sites: Int[np.ndarray, " chosen"],
) -> Iterator[Float[np.ndarray, "sites block"]]:
    """The chosen columns of P, the responses' precision with field and coefficients integrated out, in blocks."""
    arguments = jax.device_put((geometry, margin, position))
    for start in range(0, len(sites), _BLOCK):
        block = sites[start : start + _BLOCK]
        yield np.asarray(_precision_columns(*arguments, np.resize(block, _BLOCK)))[:, : len(block)]


@serial_kernel
def _precision_columns(
    geometry: Geometry, margin: Margin, position: Float[Array, " d"], sites: Int[Array, " block"]
) -> Float[Array, "sites block"]:
    hyper = unpack(position, margin)
    count, covariance = margin.design.shape[1], factor_covariance(geometry, margin, hyper)
    columns = jnp.column_stack([margin.design, np.arange(len(margin.response))[:, None] == sites[None, :]])
    white, gram = products(geometry, covariance, columns)
    smooth = geometry.basis.evaluate(field_of(geometry, covariance, white))
    solved = covariance.noise_precision[:, None] * (columns - smooth)
    root, _, _ = integrate_coefficients(margin, gram, hyper.log_xi2)
    return solved[:, count:] - solved[:, :count] @ cho_solve((root, True), gram[:count, count:])


def _prior_log_variances(margin: Margin, log_xi2: Number) -> Float[Array, " columns"]:
    is_intercept = np.arange(margin.design.shape[1]) == 0
    return jnp.where(is_intercept, jnp.log(margin.prior.coefficients.intercept_variance), log_xi2)
