"""Frontal sparse Cholesky factorisation in pure JAX: one scan of small dense steps.

A matrix that is not positive definite gives NaN.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcyl.arrays import AnyArray, Key
from jaxcyl.spatial.symbolic import Plan


class Factor(eqx.Module):
    """The factor L of P A P' = L L', as the dense blocks of each step."""

    diagonal: Float[AnyArray, "steps pivots pivots"]
    below: Float[AnyArray, "steps border pivots"]

    def log_determinant(self) -> Float[Array, ""]:
        """log det A."""
        return 2 * jnp.sum(jnp.log(jnp.diagonal(self.diagonal, axis1=1, axis2=2)))


def factorise(plan: Plan, values: Float[AnyArray, " entries"]) -> Factor:
    """Factor the symmetric matrix that has `values` at `plan.rows`, `plan.columns`."""
    (steps, pivots), border = plan.node_of_slot.shape, plan.stays.shape[1]
    assembled = (
        jnp.zeros(steps * pivots * (pivots + border), values.dtype)
        .at[plan.targets]
        .set(_take(jnp.asarray(values), plan.sources), unique_indices=True, indices_are_sorted=True)
    )

    def eliminate(update: Array, step: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        block, nodes, places, stays = step
        inherited = _take(update, places)
        padding = jnp.diag(nodes == len(plan.slot_of_node))
        top = block[:, :pivots] + _take(inherited.T, places) + padding
        top = lax.linalg.cholesky(top.T, symmetrize_input=False)
        below = _solve_lower(top, block[:, pivots:] + jnp.where(stays[None, :], inherited, 0)).T
        return jnp.where(stays[:, None] & stays[None, :], update, 0) - below @ below.T, (top, below)

    blocks = (assembled.reshape(steps, pivots, -1), plan.node_of_slot, plan.pivot_places, plan.stays)
    return Factor(*lax.scan(eliminate, jnp.zeros((border, border), assembled.dtype), blocks)[1])


def empty_factor(plan: Plan) -> Factor:
    """Zeros in the shapes of a factor, made without compiling."""
    (steps, pivots), border = plan.node_of_slot.shape, plan.stays.shape[1]
    return Factor(np.zeros((steps, pivots, pivots)), np.zeros((steps, border, pivots)))


def whiten(plan: Plan, factor: Factor, rhs: Float[AnyArray, "nodes k"]) -> Float[Array, "slots k"]:
    """W = L⁻¹ P B, so that W'W = B' A⁻¹ B."""

    def substitute(update: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        block, top, below, places, stays = step
        white = _solve_lower(top, block + _take(update, places))
        return jnp.where(stays[:, None], update, 0) - below @ white, white

    blocks = _take(jnp.pad(rhs, ((0, 1), (0, 0))), plan.node_of_slot)
    start = jnp.zeros((plan.stays.shape[1], rhs.shape[1]), factor.below.dtype)
    _, white = lax.scan(substitute, start, (blocks, factor.diagonal, factor.below, plan.pivot_places, plan.stays))
    return white.reshape(-1, rhs.shape[1])


def colour(plan: Plan, factor: Factor, white: Float[Array, "slots k"]) -> Float[Array, "nodes k"]:
    """P' L'⁻¹ W. It completes a solve after `whiten`, and turns standard normals into N(0, A⁻¹)."""

    def substitute(known: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        block, top, below, places = step
        solved = lax.linalg.triangular_solve(top, block.T - known.T @ below, lower=True).T
        # What lands in the border's empty place only ever meets zeros of the factor.
        return known.at[places].set(solved), solved

    blocks = white.reshape(*plan.node_of_slot.shape, -1)
    start = jnp.zeros((plan.stays.shape[1], white.shape[1]), factor.below.dtype)
    _, solved = lax.scan(substitute, start, (blocks, factor.diagonal, factor.below, plan.pivot_places), reverse=True)
    return _take(solved.reshape(white.shape), plan.slot_of_node)


def solve(plan: Plan, factor: Factor, rhs: Float[AnyArray, "nodes *k"]) -> Float[Array, "nodes *k"]:
    """A⁻¹ b, for a vector or the columns of a matrix."""
    return colour(plan, factor, whiten(plan, factor, rhs.reshape(len(rhs), -1))).reshape(rhs.shape)


def sample(key: Key, plan: Plan, factor: Factor) -> Float[Array, " nodes"]:
    """One draw from N(0, A⁻¹)."""
    noise = jax.random.normal(key, (plan.node_of_slot.size, 1), factor.below.dtype)
    return colour(plan, factor, noise)[:, 0]


def _solve_lower(top: Float[Array, "pivots pivots"], rhs: Float[Array, "pivots k"]) -> Float[Array, "pivots k"]:
    # Solving the transposed system hands LAPACK its column-major layout without a copy.
    return lax.linalg.triangular_solve(top, rhs.T, lower=True, transpose_a=True).T


def _take(source: Float[Array, "..."], index: Int[AnyArray, "..."]) -> Float[Array, "..."]:
    return source.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
