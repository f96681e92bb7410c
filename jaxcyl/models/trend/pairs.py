"""Sums over the pairs of points that a kernel connects, one tile of weights at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcyl.models.trend.data import Data, LeaveOut, Tiles
from jaxcyl.models.trend.kernels import Kernel

Inverse = Float[Array, "d d"]
"""H⁻¹, for covariates on the unit cube."""


class Pairs(NamedTuple):
    """One tile of sources, along the first axis, against one tile of targets."""

    weights: Float[Array, "tile tile"]
    slopes: list[Float[Array, "tile tile"]]
    """The weights' derivatives in each axis of u = H⁻¹(target - source)."""
    offsets: Float[Array, "d tile"]
    """The sources' covariates, less those of the first target."""
    vector: Float[Array, "2 tile"]
    row: Int[Array, " tile"]


class Sources(NamedTuple):
    """The data under one bandwidth. The points of a tile lie along the last axis, where loops are vectorised."""

    inverse: Inverse
    points: Float[Array, "tiles d tile"]
    stretched: Float[Array, "tiles d tile"]
    places: Float[Array, "tiles 2 tile"]
    vector: Float[Array, "tiles 2 tile"]
    row: Int[Array, "tiles tile"]
    low: Float[Array, "d tiles"]
    high: Float[Array, "d tiles"]

    @classmethod
    def of(cls, inverse: Inverse, data: Data) -> "Sources":
        tiles = data.tiles
        points, places, vector = (
            jnp.swapaxes(array, 1, 2) for array in (tiles.points, tiles.places, jnp.asarray(data.vector)[tiles.row])
        )
        stretched = _stretch(inverse, points)
        # Padding and unused rows move out of every kernel's reach, so the loop needs no mask for them.
        used = (tiles.row >= 0) & jnp.asarray(data.used)[tiles.row]
        moved = jnp.where(used[:, None], stretched, stretched.max() + 1e9)
        return cls(inverse, points, moved, places, vector, tiles.row, stretched.min(axis=2).T, stretched.max(axis=2).T)


def sum_over_pairs(
    term: Callable[[Pairs], Any], kernel: Kernel, targets: Tiles, sources: Sources, leave_out: LeaveOut
) -> Any:
    """Add up a term over the tiles of sources that the kernel reaches from one tile of targets."""
    here, places = _stretch(sources.inverse, targets.points.T), targets.places.T
    reached = _reached(kernel, here, sources) & (targets.row[0] >= 0)
    slots = jnp.where(reached, jnp.cumsum(reached) - 1, len(reached))
    order = jnp.zeros(len(reached), int).at[slots].set(jnp.arange(len(reached)), mode="drop")
    radius_squared, own_row = leave_out.radius_squared(), jnp.where(leave_out.own_row, targets.row, -1)

    def one_term(index: Array | int) -> Any:
        axes = [a - b[:, None] for a, b in zip(here, sources.stretched[index], strict=True)]
        apart = sum((a - b[:, None]) ** 2 for a, b in zip(places, sources.places[index], strict=True))
        seen = (apart > radius_squared) & (own_row != sources.row[index][:, None])
        return term(
            Pairs(
                weights=jnp.where(seen, kernel.weight(axes), 0),
                slopes=[jnp.where(seen, slope, 0) for slope in kernel.slopes(axes)],
                offsets=sources.points[index] - targets.points[0][:, None],
                vector=sources.vector[index],
                row=sources.row[index],
            )
        )

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_term, 0))
    return lax.fori_loop(0, reached.sum(), lambda at, total: jax.tree.map(jnp.add, total, one_term(order[at])), nothing)


def _stretch(inverse: Inverse, points: Float[Array, "*tiles d tile"]) -> Float[Array, "*tiles d tile"]:
    return jnp.sum(inverse[:, :, None] * points[..., None, :, :], axis=-2)


def _reached(kernel: Kernel, here: Float[Array, "d tile"], sources: Sources) -> Bool[Array, " tiles"]:
    """Whether the kernel is positive across the gap between the targets' box and each tile's."""
    gaps = jnp.maximum(sources.low - here.max(axis=1)[:, None], here.min(axis=1)[:, None] - sources.high)
    return kernel.weight(list(jnp.maximum(gaps, 0))) > 0
