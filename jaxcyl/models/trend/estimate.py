"""The estimate at any number of points, evaluated in batches of one compiled shape."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from jaxcyl.inference.runtime import ParallelMap, serial_kernel
from jaxcyl.models.trend.bandwidths import Matrix
from jaxcyl.models.trend.data import Data, LeaveOut, Tiles
from jaxcyl.models.trend.layout import Placed
from jaxcyl.models.trend.smoother import Smoothed, smooth

Columns = Float[np.ndarray, "_ columns"]

_smooth = serial_kernel(smooth)


def estimate_at(
    at: Placed,
    bandwidth: Matrix,
    data: Data,
    columns: Columns,
    parallel_map: ParallelMap,
    leave_out: LeaveOut | None = None,
    condense: Callable[[Columns], np.ndarray] = lambda smoothed: smoothed,
) -> Smoothed:
    """One line for each point, all of which must be complete.

    `condense` shortens each batch's smoothed columns, so that a fine grid never holds them all.
    """
    tiles, inverse = Tiles.of(at.points, at.places, np.arange(len(at.points))), np.linalg.inv(bandwidth)
    arguments = jax.device_put((columns, data, leave_out or LeaveOut.nothing()))

    def one_batch(batch: Tiles) -> Smoothed:
        lines = Smoothed(*(np.concatenate(np.asarray(part)) for part in _smooth(inverse, batch, *arguments)))
        return lines._replace(columns=condense(lines.columns))

    parts = zip(*parallel_map(one_batch, tiles.batches(data.batch_size)), strict=True)
    return Smoothed(*(np.concatenate(part)[tiles.slots()] for part in parts))
