"""A fitted PWC model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy.special import logsumexp

from jaxcyl.arrays import Key
from jaxcyl.data.columns import Columns
from jaxcyl.data.observations import Observations
from jaxcyl.models import contract
from jaxcyl.models.pwc.layout import Layout
from jaxcyl.models.pwc.predictor import Predictor
from jaxcyl.models.pwc.reporting import make_report
from jaxcyl.models.pwc.storage import layout_from_dataset, layout_to_dataset

_GROUPS = ("posterior", "sample_stats", "log_likelihood", "observed_data", "residuals")


@dataclass(frozen=True, eq=False, repr=False)
class Fit(contract.Fit):
    """The draws in ArviZ's layout. Prediction reads nothing else, so a loaded fit predicts the same."""

    layout: Layout
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    log_likelihood: xr.Dataset
    observed_data: xr.Dataset
    residuals: xr.Dataset

    statuses: ClassVar[Mapping[str, str]] = {
        "outside_mesh": "lie outside the mesh, and have no prediction",
        "missing_covariate": "lack a usable covariate, and have no prediction",
        "extrapolated": "lie beyond the fitted sites, where predictions are rough",
    }

    @classmethod
    def from_groups(cls, groups: Mapping[str, xr.Dataset]) -> Self:
        return cls(layout_from_dataset(groups["layout"]), *(groups[name] for name in _GROUPS))

    def to_groups(self) -> dict[str, xr.Dataset]:
        return {name: getattr(self, name) for name in _GROUPS} | {"layout": layout_to_dataset(self.layout)}

    @property
    def columns(self) -> Columns:
        return self.layout.columns

    @property
    def converged(self) -> bool:
        return bool(self.sample_stats.attrs["converged"])

    def report(self) -> contract.Report:
        return make_report(self.layout, self.posterior, self.sample_stats, self.log_likelihood, self.residuals)

    def grid(self, cells: int) -> pd.DataFrame:
        return self.layout.grid(cells)

    def check_sites(self, sites: Observations) -> None:
        self.layout.check_sites(sites)

    def predict(self, sites: Observations) -> pd.DataFrame:
        self.check_sites(sites)
        return self._predictor.summaries(sites)

    def sample(self, key: Key, sites: Observations, draws: int | None = None) -> contract.Predictive:
        self.check_sites(sites)
        return self._predictor.sample(key, sites, draws)

    def log_predictive(self, observations: Observations) -> Float[np.ndarray, " rows"]:
        pointwise = self._predictor.log_likelihood(observations)
        return logsumexp(pointwise, axis=0) - np.log(len(pointwise))

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.posterior, self.layout)


def predict(fit: Fit, sites: pd.DataFrame) -> pd.DataFrame:
    """The new sites' columns, with predictive means, 95% intervals and a `status` for each."""
    return fit.predict_table(sites)
