"""Metropolis moves of each field's sill and correlation that carry the field along.

The field keeps its place within its posterior under the surrogate, with the coefficients integrated out.
The other two fields make up for its change as far as they can, so that the likelihood hardly changes.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxcyl.models.extreme_angular.data import Extremes, NormalPrior
from jaxcyl.models.extreme_angular.density import ExtremeParams, Fields, Scalar
from jaxcyl.models.extreme_angular.sampler.surrogate import Surrogate
from jaxcyl.models.extreme_angular.sampler.walks import Reference, metropolis, noise_shape
from jaxcyl.spatial.covariance import Square, cholesky, half_log_det, one_of, whiten

NOISE = (3, *noise_shape(tries=3, size=4))
_WIDEST_PRIOR = 10.0
Squares = Float[Array, "3 sites sites"]


def narrowed(noise: Array, coefficients: Array, surrogate: Surrogate, extremes: Extremes) -> Extremes:
    """The same layer given an exact draw of most of a vague prior's spread, which would swamp the sill in rounding.

    A coefficient is the sum of a narrow normal part and a wide one. The wide part becomes the prior's mean.
    """
    prior = extremes.coefficient_prior
    sd = jnp.minimum(prior.sd, _WIDEST_PRIOR * jnp.sqrt(surrogate.sills)[:, None])
    wide = jnp.maximum(1 - (sd / prior.sd) ** 2, 0)
    mean = prior.mean + wide * (coefficients - prior.mean) + sd * jnp.sqrt(wide) * noise
    return replace(extremes, coefficient_prior=NormalPrior(mean, sd))


def marginal_covariance(index: Array, position: Float[Array, "4"], extremes: Extremes, distances: Square) -> Square:
    """A field's prior covariance with its coefficients integrated out."""
    design = extremes.design[index] * extremes.coefficient_prior.sd[index][None]
    matrix = one_of(extremes.correlations, index, "matrix", position[1:], distances, extremes.active)
    return jnp.exp(position[0]) * matrix + design @ design.T


def marginal_means(extremes: Extremes) -> Fields:
    return jnp.sum(extremes.design * extremes.coefficient_prior.mean[:, None], axis=2)


def carrying_moves(
    noise: Array,
    params: ExtremeParams,
    covariances: Squares,
    log_likelihood: Callable[[Fields], Scalar],
    stiffness: Float[Array, "3 3 sites"],
    references: Reference,
    steps: Float[Array, "3"],
    surrogate: Surrogate,
    extremes: Extremes,
    distances: Square,
) -> tuple[ExtremeParams, Float[Array, "3"]]:
    """The new fields and covariance parameters, and each move's excess acceptance.

    `covariances` are the marginal ones at the start, and `stiffness` is the whole log-likelihood's curvature.
    """
    centres, identity = marginal_means(extremes), jnp.eye(len(distances))

    def of_field(carry: tuple[ExtremeParams, Squares], given: tuple[Array, Array]) -> tuple[tuple, Scalar]:
        (current, precisions), (index, normals) = carry, given
        others = precisions * (jnp.arange(3) != index)[:, None, None]
        # The direction in which a site's fields can move most freely: a column of its curvature's inverse.
        at_site = stiffness + jnp.eye(3)[:, :, None] * jnp.diagonal(others, axis1=1, axis2=2)[None]
        direction = jnp.cross(at_site[(index + 1) % 3], at_site[(index + 2) % 3], axis=0)
        direction /= direction[index][None]
        base = current.fields - direction * (current.fields - centres)[index][None]

        def pull_of_others(fields: Fields) -> Fields:
            return jnp.einsum("fst,ft->fs", others, centres - fields)

        # The surrogate and the other fields' priors, as a quadratic in this field less its centre.
        along = jnp.sum(direction[None] * direction[:, None] * surrogate.curvature, axis=(0, 1))
        curvature = sum(jnp.outer(direction[field], direction[field]) * others[field] for field in range(3))
        curvature += jnp.diag(along)
        slope = jnp.sum(direction * (surrogate.slope(base) + pull_of_others(base)), axis=0)

        def evaluate(position: Array, scores: Array, first: Array) -> tuple[Scalar, tuple[Array, ...]]:
            root = cholesky(marginal_covariance(index, position, extremes, distances))
            # XLA's product with a transposed factor is four times slower than a copy and a plain product.
            upper = lax.optimization_barrier(root.T)
            factor = cholesky(upper @ curvature @ root + identity)
            pull = whiten(factor, upper @ slope)
            scores = jnp.where(first, whiten(root, (current.fields - centres)[index]) @ factor - pull, scores)
            white = solve_triangular(factor, scores + pull, lower=True, trans="T")
            fields = base + direction * (root @ white)[None]
            total = extremes.covariance_prior.log_prob(current.covariance.at[index].set(position))
            total += jnp.sum((fields - centres) * pull_of_others(fields)) / 2 - white @ white / 2
            return total + log_likelihood(fields) - half_log_det(factor), (scores, fields, root)

        position, (_, fields, root), excess = metropolis(
            lambda position, work, first: evaluate(position, work[0], first),
            current.covariance[index],
            (slope, current.fields, identity),
            Reference(*(part[index] for part in references)).proposal(steps[index]),
            normals,
        )
        moved = current._replace(fields=fields, covariance=current.covariance.at[index].set(position))
        return (moved, precisions.at[index].set(cho_solve((root, True), identity))), excess

    # The first move does not read the location's own precision.
    inverses = lax.map(lambda covariance: cho_solve((cholesky(covariance), True), identity), covariances[1:])
    start = params, jnp.concatenate([identity[None], inverses])
    (moved, _), excess = lax.scan(of_field, start, (jnp.arange(3), noise))
    return moved, excess
