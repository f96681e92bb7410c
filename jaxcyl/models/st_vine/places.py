"""Where stations and new sites are, and how far apart."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from jaxcyl.spatial.distances import distances
from jaxcyl.spatial.mesh import Points
from jaxcyl.spatial.projection import Projection

_CELLS_PER_BLOCK = 2_000_000


@dataclass(frozen=True, eq=False)
class Places:
    coordinates: Points
    altitude: Float[np.ndarray, " places"]
    """0 everywhere if the data have none."""
    geographic: bool

    def __len__(self) -> int:
        return len(self.coordinates)

    def __getitem__(self, index: np.ndarray | slice) -> Self:
        return replace(self, coordinates=self.coordinates[index], altitude=self.altitude[index])

    def followed_by(self, others: Self) -> Self:
        coordinates = np.concatenate([self.coordinates, others.coordinates])
        return replace(self, coordinates=coordinates, altitude=np.concatenate([self.altitude, others.altitude]))

    @property
    def projection(self) -> Projection:
        return Projection.around(self.coordinates, self.geographic)

    @property
    def diagonal(self) -> float:
        """Of the bounding box, in km or planar units."""
        projection = self.projection
        return float(projection.scale * np.hypot(*np.ptp(projection.to_unit(self.coordinates), axis=0)))

    def distances(self, others: Self, altitude_scale: float = 0) -> Float[np.ndarray, "places others"]:
        """√(horizontal distance² + (altitude_scale · difference in altitude)²)."""
        horizontal = distances(self.coordinates, others.coordinates, self.geographic)
        if not altitude_scale:
            return horizontal
        return np.hypot(horizontal, altitude_scale * (self.altitude[:, None] - others.altitude))

    def nearest(
        self, others: Self, count: int, altitude_scale: float = 0, unit: float = 1
    ) -> tuple[Float[np.ndarray, "places k"], Int[np.ndarray, "places k"]]:
        """Distances to the nearest `count` of the others, in order, and their indices.

        Distances are rounded to a billionth of `unit`, so ties on a grid break alike after it is moved or rescaled.
        """
        count, size = min(count, len(others)), max(1, _CELLS_PER_BLOCK // len(others))
        found, indices = np.empty((len(self), count)), np.empty((len(self), count), int)
        for first in range(0, len(self), size):
            block = slice(first, first + size)
            rounded = np.round(self[block].distances(others, altitude_scale) / unit, 9)
            chosen = np.argpartition(rounded, count - 1, axis=1)[:, :count]
            apart = np.take_along_axis(rounded, chosen, axis=1)
            order = np.lexsort((chosen, apart))
            found[block], indices[block] = (np.take_along_axis(part, order, axis=1) for part in (apart * unit, chosen))
        return found, indices


def spread_evenly(total: int, most: int) -> Int[np.ndarray, " _"]:
    """At most `most` of the indices below `total`."""
    return np.linspace(0, total - 1, min(total, most)).round().astype(int)
