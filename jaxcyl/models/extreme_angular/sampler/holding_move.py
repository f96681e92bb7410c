"""Moves given the fields: their coefficients exactly, then Metropolis steps of sill and correlation."""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxcyl.models.extreme_angular.data import Extremes
from jaxcyl.models.extreme_angular.density import ExtremeParams, Scalar
from jaxcyl.models.extreme_angular.sampler.carrying_move import marginal_means
from jaxcyl.models.extreme_angular.sampler.walks import metropolis, noise_shape
from jaxcyl.spatial.covariance import Square, cholesky, half_log_det, one_of, whiten

_LONGEST_STEP = 2.0


def noise_shapes(extremes: Extremes, feedback: bool) -> tuple[tuple[int, ...], ...]:
    """These steps matter most where the directions pin the fields down."""
    return (3, extremes.design.shape[2]), (3, *noise_shape(4 if feedback else 1, size=4))


def holding_moves(
    noise: list[Array],
    params: ExtremeParams,
    walks: Float[Array, "3 4 4"],
    extremes: Extremes,
    distances: Square,
) -> tuple[ExtremeParams, Float[Array, "3"]]:
    """The new parameters, and each field's excess acceptance."""
    prior, centred, sites = extremes.coefficient_prior, params.fields - marginal_means(extremes), len(distances)
    # Given the field, sill and range lie on a narrow ridge. So the sill moves relative to its best value.
    sill_steps = math.sqrt(2 / sites) * (walks[:, 0, 0] != 0)
    walks = (_LONGEST_STEP * walks).at[:, 0].set(0).at[:, :, 0].set(0).at[:, 0, 0].set(sill_steps)

    def of_field(index: Array) -> tuple[Array, Array, Scalar]:
        design, start = extremes.design[index] * prior.sd[index][None], params.covariance[index]

        def factorise(position: Array) -> Square:
            return cholesky(one_of(extremes.correlations, index, "matrix", position[1:], distances, extremes.active))

        white = whiten(factorise(start), jnp.column_stack([design, centred[index]])) * jnp.exp(-start[0] / 2)
        products = white[:, :-1].T @ white
        root = cholesky(products[:, :-1] + jnp.eye(len(products)))
        standard = solve_triangular(root, whiten(root, products[:, -1]) + noise[0][index], lower=True, trans="T")
        residual = centred[index] - design @ standard

        def evaluate(position: Array, work: tuple[Array, Array], first: Array) -> tuple[Scalar, tuple[Array, Array]]:
            factor = factorise(position)
            best = jnp.log(jnp.mean(whiten(factor, residual) ** 2))
            best_at_start = jnp.where(first, best, work[1])
            position = position.at[0].add(best - best_at_start)
            misfit = sites * (position[0] + jnp.exp(best - position[0])) / 2 + half_log_det(factor)
            log_prior = extremes.covariance_prior.log_prob(params.covariance.at[index].set(position))
            return log_prior - misfit, (position, best_at_start)

        def propose(position: Array, normals: Array) -> tuple[Array, Scalar]:
            return position + walks[index] @ normals[:4], jnp.zeros(())

        _, (position, _), excess = metropolis(evaluate, start, (start, start[0]), propose, noise[1][index])
        return prior.mean[index] + prior.sd[index] * standard, position, excess

    coefficients, covariance, excess = lax.map(of_field, jnp.arange(3))
    return ExtremeParams(params.fields, coefficients, covariance), excess
