"""The arrays that compiled code sees. Points come in compact tiles, so that most pairs of tiles can be skipped."""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcyl.arrays import AnyArray
from jaxcyl.models.trend.kernels import Kernel, find_kernel
from jaxcyl.models.trend.layout import Layout

TILE = 64
_BATCH = 32
# A radius equal to a distance on a grid must take in the same points however the grid was shifted or rescaled.
_RADIUS_SLACK = 1e-8


class Tiles(eqx.Module):
    """Points that lie together. A tile is filled up with copies of one of its points, whose row is -1."""

    points: Float[AnyArray, "*tiles tile d"]
    """Covariates, scaled to the unit cube."""
    places: Float[AnyArray, "*tiles tile 2"]
    """Coordinates, scaled to the unit square."""
    row: Int[AnyArray, "*tiles tile"]

    @classmethod
    def of(
        cls, points: Float[np.ndarray, "n d"], places: Float[np.ndarray, "n 2"], rows: Int[np.ndarray, " _"]
    ) -> Self:
        """Tile the chosen rows of the points, as the leaves of a k-d tree."""
        order = _tree_order(points, rows)
        row = np.pad(order, (0, -len(order) % TILE), constant_values=-1).reshape(-1, TILE)
        source = np.where(row < 0, order[-1], row)
        return cls(points[source], places[source], row)

    def batches(self, size: int) -> list[Self]:
        """Runs of exactly `size` tiles, so that any number of points needs one compiled shape."""
        spare = -len(self.row) % size
        points, places = (np.pad(array, ((0, spare), (0, 0), (0, 0))) for array in (self.points, self.places))
        row = np.pad(self.row, ((0, spare), (0, 0)), constant_values=-1)
        parts = (np.split(array, len(row) // size) for array in (points, places, row))
        return [type(self)(*batch) for batch in zip(*parts, strict=True)]

    def slots(self) -> Int[np.ndarray, " rows"]:
        """Where each row lies among the tiles laid end to end, by rising row number."""
        row = np.ravel(self.row)
        return np.argsort(row[row >= 0])

    def in_row_order(self) -> tuple[Float[np.ndarray, "rows d"], Float[np.ndarray, "rows 2"]]:
        return np.concatenate(self.points)[self.slots()], np.concatenate(self.places)[self.slots()]


def _tree_order(points: Float[np.ndarray, "n d"], rows: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    if len(rows) <= TILE:
        return rows
    mine = points[rows]
    rows = rows[np.argsort(mine[:, np.ptp(mine, axis=0).argmax()], kind="stable")]
    half = TILE * (-(-len(rows) // TILE) // 2)
    return np.concatenate([_tree_order(points, rows[:half]), _tree_order(points, rows[half:])])


class Data(eqx.Module):
    """Observed directions with their covariates, and the estimator's kind. A fold is the mask `used`."""

    tiles: Tiles
    vector: Float[AnyArray, "rows 2"]
    """Cosine and sine of each direction; zero where it is not used."""
    used: Bool[AnyArray, " rows"]
    scale: Float[AnyArray, " d"]
    """The unit cube's sides, in the covariates' units."""
    side: Float[AnyArray, ""]
    """The unit square's side, in km or planar units."""
    kernel: Kernel = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    @classmethod
    def of(cls, layout: Layout, angle: Float[np.ndarray, " rows"]) -> Self:
        """The rows whose angle is NaN are not used."""
        return cls(
            tiles=Tiles.of(*layout.sites, np.arange(len(angle))),
            vector=np.nan_to_num(unit_vectors(angle)),
            used=np.isfinite(angle),
            scale=layout.scale,
            side=np.float64(layout.projection.scale),
            kernel=find_kernel(layout.settings.kernel),
            degree=layout.settings.degree,
        )

    def without(self, rows: Bool[np.ndarray, " rows"]) -> Self:
        return replace(self, vector=self.vector * ~rows[:, None], used=self.used & ~rows)

    @property
    def angle(self) -> Float[np.ndarray, " rows"]:
        """Compass radians; NaN where they are not used."""
        return np.where(self.used, np.arctan2(self.vector[:, 1], self.vector[:, 0]), np.nan)

    @property
    def batch_size(self) -> int:
        """The tiles of targets in one compiled call."""
        return min(_BATCH, len(self.tiles.row))


class LeaveOut(NamedTuple):
    """What an estimate at a point must not see."""

    own_row: Bool[AnyArray, ""]
    radius: Float[AnyArray, ""]
    """Places within this distance on the unit square; none if it is negative."""

    @classmethod
    def nothing(cls) -> "LeaveOut":
        return cls(np.False_, np.float64(-1))

    @classmethod
    def within(cls, radius: float | None) -> "LeaveOut":
        """The neighbourhood of MCV, or without a radius the single row of CV."""
        return cls(np.True_, np.float64(-1 if radius is None else radius))

    def radius_squared(self) -> Float[Array, ""]:
        """A place is seen if its squared distance is greater."""
        return jnp.where(self.radius < 0, -1, (self.radius + _RADIUS_SLACK) ** 2)


def unit_vectors(angle: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows 2"]:
    return np.column_stack([np.cos(angle), np.sin(angle)])
