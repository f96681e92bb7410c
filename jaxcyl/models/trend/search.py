"""The bandwidth search: by descents from the best of many matrices, or over a grid."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcyl.arrays import AnyArray
from jaxcyl.inference.optimise import Minimum, minimise_stepwise
from jaxcyl.inference.runtime import ParallelMap, in_turn
from jaxcyl.models.trend.bandwidths import Family, Matrix, Position
from jaxcyl.models.trend.objective import Objective
from jaxcyl.models.trend.settings import Sampler
from jaxcyl.models.trend.smoother import WORST_LOSS

_SIZES = 12
_SHAPES_PER_PARAMETER = 10
_SHAPE_SPREAD = 0.3
_LEAST_GAIN = 1e-5
# The best of many bandwidths beats the widest by up to three standard errors on pure noise.
_CHANCE = 4.0

NO_NEIGHBOURS = "model.bandwidth: no row keeps a neighbour. Shorten `radius`, or raise `largest`."


class Found(NamedTuple):
    matrix: Matrix
    value: float
    """The criterion: a sum over all scored rows."""
    mean: float
    converged: bool
    unscored: int
    """Rows that have no estimate at this bandwidth, and count as the worst."""
    beats_widest: bool
    """Whether it is better than the widest bandwidth by more than chance."""


def search(objective: Objective, family: Family, sampler: Sampler, parallel_map: ParallelMap) -> Found:
    """Minimise the objective over the family. The result depends on no seed."""
    if sampler.widths is None:
        best = _by_descents(objective, family, sampler, parallel_map)
        matrix, converged = family.matrix(best.position), bool(best.converged)
    else:
        matrix, converged = _over_grid(objective, family.grid(sampler.widths), parallel_map), True
    largest = family.matrix(family.isotropic(_SIZES)[-1])
    losses, widest = (objective.losses(np.linalg.inv(at), parallel_map) for at in (matrix, largest))
    return Found(
        matrix=matrix,
        value=float(losses.sum()),
        mean=float(losses.mean()),
        converged=converged,
        unscored=int(np.sum(losses == WORST_LOSS)),
        beats_widest=_is_positive(widest - losses),
    )


def best_of_grid(values: Float[AnyArray, "matrices *replicates"]) -> Int[AnyArray, "*replicates"]:
    """The last of the lowest values. Evenly spaced sites give exact ties, which rounding must not decide."""
    lowest = values.min(axis=0)
    return len(values) - 1 - (values <= lowest + _LEAST_GAIN * abs(lowest))[::-1].argmax(axis=0)


def _over_grid(objective: Objective, grid: Float[np.ndarray, "matrices d"], parallel_map: ParallelMap) -> Matrix:
    values = parallel_map(lambda widths: objective.losses(np.diag(1 / widths)).sum(), grid)
    return np.diag(grid[best_of_grid(np.array(values))])


def _by_descents(objective: Objective, family: Family, sampler: Sampler, parallel_map: ParallelMap) -> Minimum:
    """Screen many matrices, descend from the best, and finish on all rows."""
    sample, steps = objective.on_a_sample(), sampler.max_steps or 0

    def descend(on: Objective, start: Position, longest_step: float, over_batches: ParallelMap = in_turn) -> Minimum:
        def value_and_gradient(position: Position) -> tuple[float, Position]:
            inverse, pull_back = family.inverse(position)
            value, gradient = on.mean_and_gradient(inverse, over_batches)
            return value, pull_back(gradient)

        return minimise_stepwise(
            value_and_gradient, start, 1e-9, steps, least_gain=_LEAST_GAIN, longest_step=longest_step
        )

    starts = _screen(sample, family, family.isotropic(_SIZES), parallel_map)[: sampler.starts]
    best = min(parallel_map(lambda start: descend(sample, start, 0.3), starts), key=lambda found: found.value)
    return best if sample is objective else descend(objective, best.position, 0.1, parallel_map)


def _screen(objective: Objective, family: Family, sizes: list[Position], parallel_map: ParallelMap) -> list[Position]:
    """Candidates, best first: all sizes, then other shapes scattered around the best of them."""

    def values(positions: list[Position]) -> list[float]:
        return parallel_map(lambda position: objective.losses(family.inverse(position)[0]).sum(), positions)

    by_size, parameters = values(sizes), len(sizes[0])
    scatter = np.random.default_rng(0).normal(0, _SHAPE_SPREAD, (_SHAPES_PER_PARAMETER * parameters, parameters))
    leading = np.argsort(by_size)[[0, 0, 1, 2]]
    shapes = [sizes[leading[number % 4]] + step for number, step in enumerate(scatter)]
    return [(sizes + shapes)[index] for index in np.argsort(by_size + values(shapes), kind="stable")]


def _is_positive(gains: Float[np.ndarray, " rows"]) -> bool:
    return bool(gains.mean() > _CHANCE * gains.std() / np.sqrt(len(gains)))
