"""The bandwidth search: screen many matrices, descend from the best, and finish on all rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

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
    sample = objective.on_a_sample()

    def descend(on: Objective, start: Position, longest_step: float, over_batches: ParallelMap = in_turn) -> Minimum:
        def value_and_gradient(position: Position) -> tuple[float, Position]:
            inverse, pull_back = family.inverse(position)
            value, gradient = on.mean_and_gradient(inverse, over_batches)
            return value, pull_back(gradient)

        return minimise_stepwise(
            value_and_gradient, start, 1e-9, sampler.max_steps, least_gain=_LEAST_GAIN, longest_step=longest_step
        )

    sizes = family.isotropic(_SIZES)
    starts = _screen(sample, family, sizes, parallel_map)[: sampler.starts]
    best = min(parallel_map(lambda start: descend(sample, start, 0.3), starts), key=lambda found: found.value)
    if sample is not objective:
        best = descend(objective, best.position, 0.1, parallel_map)
    losses, widest = (objective.losses(family.inverse(at)[0], parallel_map) for at in (best.position, sizes[-1]))
    return Found(
        matrix=family.matrix(best.position),
        value=float(losses.sum()),
        mean=float(losses.mean()),
        converged=bool(best.converged),
        unscored=int(np.sum(losses == WORST_LOSS)),
        beats_widest=_is_positive(widest - losses),
    )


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
