"""Frontal sparse Cholesky factorisation in pure JAX: one scan of small dense steps.

A matrix that is not positive definite gives NaN.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcyl.arrays import AnyArray, Key
from jaxcyl.spatial.fronts import Factor, eliminate, solve_lower, solve_upper, take
from jaxcyl.spatial.symbolic import Plan


def factorise(plan: Plan, values: Float[AnyArray, " entries"]) -> Factor:
    """Factor the symmetric matrix that has `values` at `plan.rows`, `plan.columns`."""
    (steps, pivots), border = plan.node_of_slot.shape, plan.pivot_at.shape[1]
    blocks = jnp.zeros(steps * pivots * (pivots + border), values.dtype)
    blocks = blocks.at[plan.targets].set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)
    padding = plan.node_of_slot == len(plan.slot_of_node)
    return eliminate(plan.pivot_places, plan.pivot_at, padding, blocks.reshape(steps, pivots, -1))


def empty_factor(plan: Plan) -> Factor:
    """Zeros in the shapes of a factor, made without compiling."""
    (steps, pivots), border = plan.node_of_slot.shape, plan.pivot_at.shape[1]
    return Factor(np.zeros((steps, pivots, pivots)), np.zeros((steps, pivots, border)))


def whiten(plan: Plan, factor: Factor, rhs: Float[AnyArray, "nodes k"]) -> Float[Array, "slots k"]:
    """W = L⁻¹ P B, so that W'W = B' A⁻¹ B."""
    blocks = take(jnp.pad(rhs, ((0, 1), (0, 0))), plan.node_of_slot).astype(factor.beside.dtype)
    return solve_lower(plan.pivot_places, plan.pivot_at, factor, blocks).reshape(-1, rhs.shape[1])


def colour(plan: Plan, factor: Factor, white: Float[Array, "slots k"]) -> Float[Array, "nodes k"]:
    """P' L'⁻¹ W. It completes a solve after `whiten`, and turns standard normals into N(0, A⁻¹)."""
    solved = solve_upper(plan.pivot_places, plan.pivot_at, factor, white.reshape(*plan.node_of_slot.shape, -1))
    return take(solved.reshape(white.shape), plan.slot_of_node)


def solve(plan: Plan, factor: Factor, rhs: Float[AnyArray, "nodes *k"]) -> Float[Array, "nodes *k"]:
    """A⁻¹ b, for a vector or the columns of a matrix."""
    return colour(plan, factor, whiten(plan, factor, rhs.reshape(len(rhs), -1))).reshape(rhs.shape)


def sample(key: Key, plan: Plan, factor: Factor) -> Float[Array, " nodes"]:
    """One draw from N(0, A⁻¹)."""
    noise = jax.random.normal(key, (plan.node_of_slot.size, 1), factor.beside.dtype)
    return colour(plan, factor, noise)[:, 0]
