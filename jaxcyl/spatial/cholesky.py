"""Frontal sparse Cholesky factorisation in pure JAX: one scan of small dense steps.

A matrix that is not positive definite gives NaN.
"""

from itertools import pairwise
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcyl.arrays import AnyArray, Key
from jaxcyl.spatial.dense_steps import Algebra, with_best_algebra
from jaxcyl.spatial.symbolic import Plan

Places = Int[Array, "steps pivots"]
Leaving = Int[Array, "steps border"]


class Factor(eqx.Module):
    """The factor L of P A P' = L L', as the dense blocks of each step."""

    inverse: Float[AnyArray, "steps pivots pivots"]
    """The inverses of the diagonal blocks, which make a solve a chain of products."""
    beside: Float[AnyArray, "steps pivots border"]
    """The rest of the rows of L'."""

    def log_determinant(self) -> Float[Array, ""]:
        """log det A."""
        return -2 * jnp.sum(jnp.log(jnp.diagonal(self.inverse, axis1=1, axis2=2)))


def factorise(plan: Plan, values: Float[AnyArray, " entries"]) -> Factor:
    """Factor the symmetric matrix that has `values` at `plan.rows`, `plan.columns`."""
    (steps, pivots), border = plan.node_of_slot.shape, plan.pivot_at.shape[1]
    blocks = jnp.zeros(steps * pivots * (pivots + border), values.dtype)
    blocks = blocks.at[plan.targets].set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)
    padding = plan.node_of_slot == len(plan.slot_of_node)
    return _eliminate(plan.pivot_places, plan.pivot_at, padding, blocks.reshape(steps, pivots, -1))


def empty_factor(plan: Plan) -> Factor:
    """Zeros in the shapes of a factor, made without compiling."""
    (steps, pivots), border = plan.node_of_slot.shape, plan.pivot_at.shape[1]
    return Factor(np.zeros((steps, pivots, pivots)), np.zeros((steps, pivots, border)))


def whiten(plan: Plan, factor: Factor, rhs: Float[AnyArray, "nodes k"]) -> Float[Array, "slots k"]:
    """W = L⁻¹ P B, so that W'W = B' A⁻¹ B."""
    blocks = _take(jnp.pad(rhs, ((0, 1), (0, 0))), plan.node_of_slot).astype(factor.beside.dtype)
    return _forward(plan.pivot_places, plan.pivot_at, factor, blocks).reshape(-1, rhs.shape[1])


def colour(plan: Plan, factor: Factor, white: Float[Array, "slots k"]) -> Float[Array, "nodes k"]:
    """P' L'⁻¹ W. It completes a solve after `whiten`, and turns standard normals into N(0, A⁻¹)."""
    solved = _backward(plan.pivot_places, plan.pivot_at, factor, white.reshape(*plan.node_of_slot.shape, -1))
    return _take(solved.reshape(white.shape), plan.slot_of_node)


def solve(plan: Plan, factor: Factor, rhs: Float[AnyArray, "nodes *k"]) -> Float[Array, "nodes *k"]:
    """A⁻¹ b, for a vector or the columns of a matrix."""
    return colour(plan, factor, whiten(plan, factor, rhs.reshape(len(rhs), -1))).reshape(rhs.shape)


def sample(key: Key, plan: Plan, factor: Factor) -> Float[Array, " nodes"]:
    """One draw from N(0, A⁻¹)."""
    noise = jax.random.normal(key, (plan.node_of_slot.size, 1), factor.beside.dtype)
    return colour(plan, factor, noise)[:, 0]


@with_best_algebra
def _eliminate(
    algebra: Algebra,
    places: Places,
    leaving: Leaving,
    padding: Bool[Array, "steps pivots"],
    blocks: Float[Array, "steps pivots pivots_and_border"],
) -> Factor:
    pivots, border = places.shape[1], leaving.shape[1]

    def eliminate(update: Array, step: tuple[Array, ...]) -> tuple[Array, Factor]:
        places, stays, padding, block = step
        inherited = _rows(update, places)
        inverse = algebra.inverse_root(block[:, :pivots] - _take(inherited.T, places) + _diagonal(padding))
        beside = algebra.product(inverse, block[:, pivots:] - inherited * stays[None, :])
        for start, end in pairwise(_strips(border)):
            kept = update[start:end, :end] * stays[None, :end] * stays[start:end, None]
            strip = algebra.add_outer(kept, beside[:, start:end], beside[:, :end])
            update = lax.dynamic_update_slice(update, strip, (start, 0))
        return update, Factor(inverse, beside)

    steps = (places, (leaving < 0).astype(blocks.dtype), padding, blocks)
    return lax.scan(eliminate, jnp.zeros((border, border), blocks.dtype), steps)[1]


@with_best_algebra
def _forward(
    algebra: Algebra, places: Places, leaving: Leaving, factor: Factor, blocks: Float[Array, "steps pivots k"]
) -> Float[Array, "steps pivots k"]:
    def substitute(update: Array, step: tuple[Any, ...]) -> tuple[Array, Array]:
        places, leaving, factor, block = step
        white = algebra.product(factor.inverse, block - _take(update.T, places))
        return algebra.add_outer(jnp.where(leaving[None, :] < 0, update, 0), white, factor.beside), white

    start = jnp.zeros((blocks.shape[2], leaving.shape[1]), blocks.dtype)
    return lax.scan(substitute, start, (places, leaving, factor, blocks))[1]


@with_best_algebra
def _backward(
    algebra: Algebra, _: Places, leaving: Leaving, factor: Factor, blocks: Float[Array, "steps pivots k"]
) -> Float[Array, "steps pivots k"]:
    def substitute(known: Array, step: tuple[Any, ...]) -> tuple[Array, Array]:
        leaving, factor, block = step
        solved = algebra.product(factor.inverse.T, block - algebra.product(factor.beside, known))
        # What lands in the border's empty place only ever meets zeros of the factor.
        return jnp.where(leaving[:, None] < 0, known, _take(solved, jnp.maximum(leaving, 0))), solved

    start = jnp.zeros((leaving.shape[1], blocks.shape[2]), blocks.dtype)
    return lax.scan(substitute, start, (leaving, factor, blocks), reverse=True)[1]


def _strips(border: int) -> list[int]:
    """The rows that divide a symmetric matrix into strips. Each strip is kept only as far as the diagonal."""
    count = 1 if border < 112 else min(border // 32, 8)
    return [border * strip // count // 8 * 8 for strip in range(count + 1)]


def _rows(update: Float[Array, "border border"], places: Int[Array, " pivots"]) -> Float[Array, "pivots border"]:
    if _strips(len(update))[1] == len(update):
        return _take(update, places)
    row, column = places[:, None], jnp.arange(len(update), dtype=places.dtype)[None, :]
    return _take(update, (jnp.maximum(row, column), jnp.minimum(row, column)))


def _diagonal(values: Bool[Array, " p"]) -> Bool[Array, "p p"]:
    return jnp.eye(len(values), dtype=bool) & values[None, :]


def _take(source: Float[Array, "..."], index: Int[AnyArray, "..."] | tuple[Array, Array]) -> Float[Array, "..."]:
    return source.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
