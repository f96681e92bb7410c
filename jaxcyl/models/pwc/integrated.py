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


class Products(NamedTuple):
    """For columns B = [X, y, ...] at the sites: L⁻¹ A' B / σ², and B' Σ⁻¹ B."""

    white: Float[Array, "slots k"]
    gram: Float[Array, "k k"]

    def subset(self, columns: Int[AnyArray, " fewer"]) -> "Products":
        return Products(self.white[:, columns], self.gram[columns][:, columns])

    def combined(self, combination: Float[Array, "k fewer"]) -> "Products":
        """The products of B times `combination`, with no further solve."""
        return Products(self.white @ combination, combination.T @ self.gram @ combination)


def factor_covariance(geometry: Geometry, margin: Margin, hyper: Hyperparameters) -> Covariance:
    spde, weights = geometry.spde, geometry.basis.weights
    log_kappa = geometry.log_kappa(hyper.log_kappa, hyper.log_kappa_slopes)
    noise_precision = margin.observed * jnp.exp(-hyper.log_nugget)
    from_sites = noise_precision[:, None] * weights[:, CORNER_PAIRS[0]] * weights[:, CORNER_PAIRS[1]]
    factor = cholesky.factorise(
        spde.plan, spde.precision(hyper.log_tau, log_kappa).at[geometry.overlap].add(from_sites)
    )
    from_field = factor.log_determinant() - spde.log_determinant(hyper.log_tau, log_kappa)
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


def draw_latent(
    noise: Float[Array, "columns_and_slots 1"],
    geometry: Geometry,
    margin: Margin,
    covariance: Covariance,
    known: Products,
    log_xi2: Number,
) -> tuple[Float[Array, " columns"], Float[Array, " nodes"]]:
    """An exact joint draw of coefficients and field, from the products of [X, y]."""
    count = margin.design.shape[1]
    root, explained, _ = integrate_coefficients(margin, known.gram, log_xi2)
    coefficients = solve_triangular(root, explained + noise[:count], lower=True, trans="T")
    white = known.white[:, count:] - known.white[:, :count] @ coefficients + noise[count:]
    return coefficients[:, 0], cholesky.colour(geometry.spde.plan, covariance.factor, white)[:, 0]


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
    smooth = geometry.basis.evaluate(cholesky.colour(geometry.spde.plan, covariance.factor, white))
    solved = covariance.noise_precision[:, None] * (columns - smooth)
    root, _, _ = integrate_coefficients(margin, gram, hyper.log_xi2)
    return solved[:, count:] - solved[:, :count] @ cho_solve((root, True), gram[:count, count:])


def _prior_log_variances(margin: Margin, log_xi2: Number) -> Float[Array, " columns"]:
    is_intercept = np.arange(margin.design.shape[1]) == 0
    return jnp.where(is_intercept, jnp.log(margin.prior.coefficients.intercept_variance), log_xi2)
