"""All that a fit learns of the dependence."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcyl.copulas import FAMILIES
from jaxcyl.models.st_vine.correlogram import Correlogram
from jaxcyl.models.st_vine.first_tree import CovariateCopula, Edges, SpaceTimeCopula, TauCopulas
from jaxcyl.models.st_vine.neighbourhoods import Neighbours
from jaxcyl.models.st_vine.vine import Neighbourhoods, UpperVine


class Calibration(NamedTuple):
    """The predicted score is slope · (the vine's) + N(0, noise_sd²)."""

    slope: float = 1.0
    noise_sd: float = 0.0


@dataclass(frozen=True, eq=False)
class Dependence:
    neighbours: int
    families: tuple[str, ...]
    """All that could have been chosen. Kernels are compiled for these, so every fold can use the same."""
    correlogram: Correlogram
    pair: SpaceTimeCopula
    covariate: CovariateCopula | None
    upper: UpperVine | None = None
    converged: bool = True
    calibration: Calibration = Calibration()  # noqa: RUF009 - immutable

    def around(
        self,
        neighbours: Neighbours,
        scores: Float[np.ndarray, "rows d"],
        step: Int[np.ndarray, " rows"],
        covariate_scores: Float[np.ndarray, " rows"],
    ) -> Neighbourhoods:
        """The members of each row's vine, from its neighbours and their scores."""
        edges = self.pair.separation(neighbours.distance.T, neighbours.lag.T).edges(self.pair.copulas)
        others = Neighbourhoods(edges, scores.T, neighbours.found.T)
        if self.covariate is None:
            return others
        copulas = self.covariate.copulas.at(self.covariate.period(step))
        first = covariate_member(copulas, covariate_scores)
        return jax.tree.map(lambda covariate, rest: np.concatenate([covariate[None], rest]), first, others)


def covariate_member(copulas: TauCopulas, scores: np.ndarray | jax.Array) -> Neighbourhoods:
    return Neighbourhoods(Edges(copulas, copulas, np.zeros(len(scores))), scores, np.ones(len(scores), bool))


def with_independence(families: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in FAMILIES if name in (*families, "independence"))
