"""Moves of the projected process given the GEV's fields: latent vectors, correlation and coefficients."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag, cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxcyl.arrays import Key
from jaxcyl.distributions.elementary import log1p
from jaxcyl.distributions.projected_normal import draw_radius
from jaxcyl.inference.noise import to_uniform
from jaxcyl.models.extreme_angular import density
from jaxcyl.models.extreme_angular.data import Angles, Data
from jaxcyl.models.extreme_angular.density import AngleParams, Fields, Scalar, Vectors
from jaxcyl.models.extreme_angular.sampler.walks import Propose, metropolis, noise_shape
from jaxcyl.spatial.covariance import cholesky, half_log_det, whiten

_PASSES, _RADIUS_TRIES, _CORRELATION_TRIES = 2, 2, 2
Means = Float[Array, "2 sites"]


def noise_shapes(angles: Angles) -> tuple[tuple[int, ...], ...]:
    sites, years = angles.observed.shape
    coefficients = sum(len(mean.prior.sd) for mean in angles.means)
    shapes = (sites, _RADIUS_TRIES, years), (2, years), noise_shape(_CORRELATION_TRIES, size=3), (coefficients,)
    return tuple((_PASSES, *shape) for shape in shapes)


def direction_moves(
    key: Key, noise: list[Array], params: AngleParams, fields: Fields | None, propose: Propose, data: Data
) -> tuple[AngleParams, Scalar]:
    """The new parameters, and the excess acceptance of the correlation's steps."""
    angles, designs = data.angles, density.mean_designs(fields, data)
    assert angles is not None
    design, identity = block_diag(*designs).reshape(2, len(data.distances), -1), jnp.eye(len(data.distances))
    prior_sd = jnp.concatenate([mean.prior.sd for mean in angles.means])
    inverse = density.cross_covariance(-params.anisotropy)

    def factorise(position: Array) -> Array:
        return cholesky(angles.correlation.matrix(position, data.distances, angles.active))

    def one_pass(carry: tuple[Array, ...], noise: tuple[Array, ...]) -> tuple[tuple[Array, ...], Scalar]:
        vectors, coefficients, position, factor = carry
        means, precision = design @ coefficients, cho_solve((factor, True), identity)
        vectors = _draw_vectors(noise[0], noise[4], vectors, means, precision, params.anisotropy, angles)
        vectors = _rescale_years(noise[1], vectors, means, precision, inverse, angles)
        residuals = jnp.hstack(density.to_residuals(vectors, means, angles))
        dimension = _dimensions(angles).sum() + len(coefficients)

        def evaluate(position: Array, work: tuple[Array, ...], first: Array) -> tuple[Scalar, tuple[Array, ...]]:
            """The range and the vectors' overall size are nearly confounded, so the size moves with the range.

            Vectors and coefficients are rescaled to keep their sum of squares.
            """
            factor = factorise(position)
            white = jnp.stack(jnp.split(whiten(factor, residuals), 2, axis=1))
            squares = density.sum_of_squares(white, params.anisotropy) + jnp.sum((coefficients / prior_sd) ** 2)
            total = angles.correlation_prior.log_prob(position) - 2 * angles.active_years.sum() * half_log_det(factor)
            return total - dimension * jnp.log(squares) / 2, (factor, squares, jnp.where(first, squares, work[2]))

        blank = factor, jnp.ones(()), jnp.ones(())
        position, (factor, after, before), excess = metropolis(evaluate, position, blank, propose, noise[2])
        vectors *= jnp.sqrt(before / after)
        coefficients = _draw_coefficients(noise[3], vectors, design, factor, inverse, prior_sd, angles)
        return (vectors, coefficients, position, factor), excess

    # As jax.random.exponential, with a logarithm that vectorises.
    exponentials = lax.optimization_barrier(-log1p(-jax.random.uniform(key, (3 * noise[0].size,))))
    exponentials = exponentials.reshape(*noise[0].shape[:2], 3, *noise[0].shape[2:])
    vectors, coefficients = density.to_vectors(params.latent, angles), jnp.concatenate(params.coefficients)
    start: tuple[Array, ...] = vectors, coefficients, params.correlation, factorise(params.correlation)
    (vectors, coefficients, position, _), excess = lax.scan(one_pass, start, (*noise, exponentials))
    parts = tuple(jnp.split(coefficients, [designs[0].shape[1]]))
    return AngleParams(parts, params.anisotropy, position, density.to_latent(vectors, angles)), excess.mean()


def _dimensions(angles: Angles) -> Array:
    """Each year's power of the scale in a Jacobian: r dr for a direction, and two coordinates for a gap."""
    return 2 * angles.modelled.sum(axis=0)


def _draw_vectors(
    normals: Array,
    exponentials: Array,
    vectors: Vectors,
    means: Means,
    precision: Array,
    anisotropy: Array,
    angles: Angles,
) -> Vectors:
    """Each site in turn given all others, exactly, for all years at once.

    A radius whose tries all fail stays as it is. That chance does not depend on it, so the draw remains exact.
    """
    inverse, root = density.cross_covariance(-anisotropy), density.cross_root(anisotropy)

    def at_site(residuals: Array, site: Array) -> tuple[Array, None]:
        mean, unit, own = means[:, site, None], angles.unit_vectors[:, site], precision[site, site]
        expected = mean + residuals[site] - jnp.tensordot(precision[site], residuals, 1) / own
        pull = own * density.transform(inverse, unit)
        sd = 1 / jnp.sqrt(pull[0] * unit[0] + pull[1] * unit[1])
        offset = sd * (pull[0] * expected[0] + pull[1] * expected[1])
        radius, found = draw_radius(offset, normals[site], exponentials[site])
        observed = jnp.where(found[None], (sd * radius)[None] * unit - mean, residuals[site])
        in_gap = expected + density.transform(root, normals[site, :2]) * lax.rsqrt(own) - mean
        return residuals.at[site].set(jnp.where(angles.observed[site, None], observed, in_gap)), None

    residuals = density.to_residuals(vectors, means, angles).swapaxes(0, 1)
    return lax.scan(at_site, residuals, jnp.arange(len(precision)))[0].swapaxes(0, 1) + means[:, :, None]


def _rescale_years(
    noise: Float[Array, "2 years"], vectors: Vectors, means: Means, precision: Array, inverse: Array, angles: Angles
) -> Vectors:
    """Multiply all of a year's vectors by one factor, which single sites change slowly if they are well correlated.

    The factor c has density c^(dimensions - 1) exp(-a c² / 2 + b c). Its Laplace approximation proposes it.
    """
    vectors = jnp.where(angles.modelled[None], vectors, 0)
    pull = density.transform(inverse, jnp.stack([precision @ part for part in vectors]))
    a, b = jnp.sum(pull * vectors, axis=(0, 1)), jnp.sum(pull * means[:, :, None], axis=(0, 1))
    power = _dimensions(angles) - 1
    mode = (b + jnp.sqrt(b**2 + 4 * a * power)) / (2 * a)
    sd = lax.rsqrt(a + power / mode**2)

    def log_weight(factor: Array) -> Array:
        return power * jnp.log(factor) - a * factor**2 / 2 + b * factor + ((factor - mode) / sd) ** 2 / 2

    proposed = mode + sd * noise[0]
    accepted = jnp.log(to_uniform(noise[1])) < log_weight(proposed) - log_weight(jnp.ones_like(a))
    return vectors * lax.optimization_barrier(jnp.where(accepted, proposed, 1.0))[None, None]


def _draw_coefficients(
    noise: Array, vectors: Vectors, design: Array, factor: Array, inverse: Array, prior_sd: Array, angles: Angles
) -> Float[Array, " coefficients"]:
    """Both means' coefficients as one block, exactly."""
    total = jnp.sum(jnp.where(angles.modelled[None], vectors, 0), axis=2, keepdims=True)
    columns = jnp.concatenate([design * angles.active[None, :, None], total], axis=2)
    white = jnp.stack(jnp.split(whiten(factor, jnp.hstack(columns)), 2, axis=1))
    products = jnp.einsum("csi,csj->ij", white, density.transform(inverse, white))
    root = cholesky(angles.active_years.sum() * products[:-1, :-1] + jnp.diag(prior_sd**-2))
    return solve_triangular(root, whiten(root, products[:-1, -1]) + noise, lower=True, trans="T")
