"""A criterion over chosen rows, evaluated in batches of one compiled shape."""

from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcyl.inference.runtime import ParallelMap, in_turn, serial_kernel
from jaxcyl.models.trend import smoother
from jaxcyl.models.trend.bandwidths import Matrix
from jaxcyl.models.trend.data import Data, LeaveOut, Tiles

_losses = serial_kernel(smoother.losses)


@dataclass(frozen=True)
class Objective:
    """Σ 1 - cos(goal - estimate): CV, MCV, the hold-out error or n times the CASE, by its goal and what is left out."""

    data: Data
    goal: Float[np.ndarray, "rows 2"]
    leave_out: LeaveOut
    rows: Int[np.ndarray, " scored"]
    batches: list[Tiles]

    @classmethod
    def of(
        cls, data: Data, goal: Float[np.ndarray, "rows 2"], leave_out: LeaveOut, rows: np.ndarray | None = None
    ) -> Self:
        """By default it scores every row whose goal is not zero."""
        rows = np.flatnonzero(np.any(goal != 0, axis=1)) if rows is None else rows
        points, places = data.tiles.in_row_order()
        batches = Tiles.of(points, places, rows).batches(data.batch_size)
        return cls(jax.device_put(data), goal, leave_out, rows, jax.device_put(batches))

    def on_a_sample(self) -> Self:
        """The same criterion on one batch of random rows, each still estimated from all the data."""
        if len(self.batches) == 1:
            return self
        rows = np.random.default_rng(0).choice(self.rows, self.batches[0].row.size, replace=False)
        return self.of(jax.device_get(self.data), self.goal, self.leave_out, np.sort(rows))

    def losses(self, inverse: Matrix, parallel_map: ParallelMap = in_turn) -> Float[np.ndarray, " scored"]:
        return self._evaluate(inverse, parallel_map, with_gradient=False)[0]

    def mean_and_gradient(self, inverse: Matrix, parallel_map: ParallelMap = in_turn) -> tuple[float, Matrix]:
        losses, gradient = self._evaluate(inverse, parallel_map, with_gradient=True)
        return float(losses.mean()), gradient / len(losses)

    def _evaluate(
        self, inverse: Matrix, parallel_map: ParallelMap, with_gradient: bool
    ) -> tuple[Float[np.ndarray, " scored"], Matrix]:
        def one_batch(batch: Tiles) -> list[np.ndarray]:
            parts = _losses(inverse, batch, self.goal, self.data, self.leave_out, np.bool_(with_gradient))
            return [np.asarray(part) for part in parts]

        losses, gradients = zip(*parallel_map(one_batch, self.batches), strict=True)
        return np.concatenate(losses).ravel()[: len(self.rows)], np.sum(gradients, axis=0)
