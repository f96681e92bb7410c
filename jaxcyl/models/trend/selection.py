"""Choosing the bandwidth, and for MCV the radius. Distances here are on the unit square."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcyl.errors import InputError
from jaxcyl.inference.runtime import ParallelMap, Progress
from jaxcyl.models.trend.bandwidths import Family
from jaxcyl.models.trend.data import Data, LeaveOut, unit_vectors
from jaxcyl.models.trend.layout import Layout
from jaxcyl.models.trend.objective import Objective
from jaxcyl.models.trend.residuals import leave_one_out_residuals
from jaxcyl.models.trend.search import NO_NEIGHBOURS, Found, search
from jaxcyl.models.trend.settings import Sampler
from jaxcyl.spatial.neighbours import group_by_place, typical_distance

_HOLDOUT_RADII = 11
_NEGLIGIBLE_CORRELATION = 0.05
# A quarter of the diagonal, for sites that fill a square.
_LONGEST_RADIUS = 0.7
# Variation that its neighbours predict this many times better than the surface does is trend, and not error.
_SMOOTHEST_ERRORS = 8.0
# Leaving out the neighbours costs less than this factor if their errors are independent.
_HARMLESS_RISE = 1.2
_STAGE = "bandwidth searches"


class Selection(NamedTuple):
    found: Found
    radius: float | None
    """None for plain CV and for the oracle."""
    radii: pd.DataFrame | None = None
    """The radii that were tried."""
    identified: bool = True
    """False if `auto` stopped before the residuals' correlation had died out."""


@dataclass(frozen=True)
class Selector:
    layout: Layout
    sampler: Sampler
    parallel_map: ParallelMap
    progress: Progress

    def select(self, data: Data, truth: Float[np.ndarray, " rows"] | None, random: np.random.Generator) -> Selection:
        asked = self.layout.settings.bandwidth
        if asked.radius == "holdout":
            return self._by_holdout(data, random)
        if asked.radius == "auto":
            return self._by_correlogram(data)
        self.progress(_STAGE, 0, 1)
        radius = None if asked.radius is None else asked.radius / self.layout.projection.scale
        if truth is not None and asked.criterion == "oracle":
            found = self._search(Objective.of(data, unit_vectors(truth) * data.used[:, None], LeaveOut.nothing()))
        else:
            found = self._cross_validate(data, radius)
        self.progress(_STAGE, 1, 1)
        return Selection(found, radius)

    def _search(self, objective: Objective) -> Found:
        found = search(objective, Family.of(self.layout), self.sampler, self.parallel_map)
        if found.unscored == len(objective.rows):
            raise InputError(NO_NEIGHBOURS)
        return found

    def _cross_validate(self, data: Data, radius: float | None, rough: bool = False) -> Found:
        objective = Objective.of(data, data.vector, LeaveOut.within(radius))
        return self._search(objective.on_a_sample() if rough else objective)

    def _by_holdout(self, data: Data, random: np.random.Generator) -> Selection:
        """Section 5.2: the radius b · step whose bandwidth best predicts a random part of the sites."""
        asked, places = self.layout.settings.bandwidth, self.layout.sites.places
        step = min(np.sqrt(2) * self.layout.spacing, self.layout.diagonal / 10)
        if asked.radius_step is not None:
            step = asked.radius_step / self.layout.projection.scale
        group = group_by_place(places)
        groups = np.unique(group[data.used])
        held_out = np.isin(group, random.permutation(groups)[: max(1, round((asked.holdout_share or 0) * len(groups)))])
        training, lines = data.without(held_out), []
        test = Objective.of(training, data.vector * held_out[:, None], LeaveOut.nothing())
        # A longer radius would leave a central site nothing to be estimated from.
        radii = [None, *(b * step for b in range(1, _HOLDOUT_RADII) if b * step < self.layout.diagonal / 2)]
        for b, radius in enumerate(radii):
            self.progress(_STAGE, b, len(radii) + 1)
            found = self._cross_validate(training, radius, rough=True)
            error = test.losses(np.linalg.inv(found.matrix), self.parallel_map).mean()
            lines.append({"b": b} | _line(radius, found) | {"holdout_error": error})
        best = radii[np.argmin([line["holdout_error"] for line in lines])]
        found = self._cross_validate(data, best)
        self.progress(_STAGE, len(radii) + 1, len(radii) + 1)
        return Selection(found, best, pd.DataFrame(lines))

    def _by_correlogram(self, data: Data) -> Selection:
        """The shortest radius beyond which the residuals of its own bandwidth are uncorrelated.

        It doubles from the sites' spacing. From a long radius it would never come down: the bias of a wide kernel
        looks like correlated error. For the same reason it stops when the surface predicts far worse than CV's.
        """
        longest = _LONGEST_RADIUS * typical_distance(self.layout.sites.places)
        trial, rounds = min(1.5 * self.layout.spacing, longest), 3 + int(np.log2(1 + longest / self.layout.spacing))
        self.progress(_STAGE, 0, rounds)
        plain = self._cross_validate(data, None, rough=True)
        chosen, lines, uncorrelated = Selection(plain, None), [_line(None, plain)], None
        while trial > 0:
            self.progress(_STAGE, min(len(lines), rounds - 1), rounds)
            found = self._cross_validate(data, trial, rough=True)
            residuals = leave_one_out_residuals(self.layout.sites, found.matrix, data, self.parallel_map)
            reach = residuals.covariance.reach(_NEGLIGIBLE_CORRELATION)
            lines.append(_line(trial, found) | {"correlation_reach": reach})
            if found.mean > _SMOOTHEST_ERRORS * plain.mean:
                chosen = uncorrelated or chosen._replace(identified=False)
                break
            if reach == 0:
                if found.mean <= _HARMLESS_RISE * chosen.found.mean:
                    break
                # A narrow kernel can follow correlated errors and so hide them: look once more, from further out.
                uncorrelated, reach = uncorrelated or chosen._replace(identified=True), np.inf
            chosen = Selection(found, trial, identified=reach <= 1.2 * trial)
            trial = 0 if chosen.identified or trial >= longest else min(2 * trial, reach, longest)
        if len(data.tiles.row) > data.batch_size:
            chosen = chosen._replace(found=self._cross_validate(data, chosen.radius))
        self.progress(_STAGE, rounds, rounds)
        return chosen._replace(radii=pd.DataFrame(lines))


def _line(radius: float | None, found: Found) -> dict[str, float]:
    widths = np.linalg.eigvalsh(found.matrix)
    return {"radius": radius or 0.0, "mean_criterion": found.mean, "narrowest": widths[0], "widest": widths[-1]}
