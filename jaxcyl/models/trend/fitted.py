"""A fitted trend surface."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from jaxcyl.arrays import Key, numpy_generator
from jaxcyl.data.columns import Columns
from jaxcyl.data.observations import Observations
from jaxcyl.models import contract
from jaxcyl.models.batch import Outcome
from jaxcyl.models.trend import prediction
from jaxcyl.models.trend.bandwidths import Matrix
from jaxcyl.models.trend.reporting import make_report
from jaxcyl.models.trend.simulation import case
from jaxcyl.models.trend.storage import surface_from_groups, surface_to_groups
from jaxcyl.models.trend.surface import Surface

_DRAWS, _SCORED_DRAWS = 1000, 200


@dataclass(frozen=True, eq=False, repr=False)
class Fit(contract.Fit):
    surface: Surface

    statuses: ClassVar[Mapping[str, str]] = prediction.STATUSES

    @classmethod
    def from_groups(cls, groups: Mapping[str, xr.Dataset]) -> Self:
        return cls(surface_from_groups(groups))

    def to_groups(self) -> dict[str, xr.Dataset]:
        return surface_to_groups(self.surface)

    @property
    def bandwidth(self) -> Matrix:
        """H in the covariates' units."""
        return self.surface.bandwidth

    @property
    def columns(self) -> Columns:
        return self.surface.layout.columns

    @property
    def converged(self) -> bool:
        return self.surface.choice.search.get("converged", True)

    def report(self) -> contract.Report:
        return make_report(self.surface)

    def outcome(self, simulated: contract.Simulated, metrics: Collection[str]) -> Outcome:
        truth = np.radians(simulated.table.trend.to_numpy())[self.surface.layout.rows - 1]
        return Outcome(metrics={"case": case(truth, self.surface.rows.estimate.to_numpy())})

    def grid(self, cells: int) -> pd.DataFrame:
        return self.surface.layout.grid(cells)

    def check_sites(self, sites: Observations) -> None:
        self.surface.layout.check_sites(sites)

    def predict(self, sites: Observations) -> pd.DataFrame:
        self.check_sites(sites)
        return prediction.summaries(self.surface, sites, self.surface.layout.settings.mask.blank)

    def sample(self, key: Key, sites: Observations, draws: int | None = None) -> contract.Predictive:
        self.check_sites(sites)
        blank = self.surface.layout.settings.mask.blank
        angles = prediction.draws(self.surface, sites, draws or _DRAWS, numpy_generator(key), blank)
        return contract.Predictive(angles, None)

    def log_predictive(self, observations: Observations) -> None:
        return None

    def assess(self, key: Key, held_out: Observations) -> contract.Assessment:
        """Masked rows are scored too: leaving the hard ones out would flatter the fit."""
        table = prediction.summaries(self.surface, held_out, blank=False)
        angles = prediction.draws(self.surface, held_out, _SCORED_DRAWS, numpy_generator(key), blank=False)
        return contract.Assessment(table, contract.Predictive(angles, None), {})


def predict(fit: Fit, sites: pd.DataFrame) -> pd.DataFrame:
    """The new sites' columns, with the estimated direction, its 95% arcs and a `status` for each."""
    return fit.predict_table(sites)
