"""Set-up: from checked rows to stations by days, in NumPy alone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcyl.data.observations import Observations
from jaxcyl.data.panel import Panel
from jaxcyl.errors import InputError
from jaxcyl.inference.runtime import require_float64
from jaxcyl.models.local_vine.density import Data
from jaxcyl.models.local_vine.edges import local_vines
from jaxcyl.models.local_vine.margin_fit import MarginFit, fit_margins, well_determined
from jaxcyl.models.local_vine.margins import Cells
from jaxcyl.models.local_vine.network import Network
from jaxcyl.models.local_vine.screening import MIN_STATIONS, learn_season, unusable, usable_stations, value_warnings
from jaxcyl.models.local_vine.settings import Sampler, Settings


@dataclass(frozen=True)
class Problem:
    panel: Panel
    network: Network
    warnings: list[str]

    @property
    def observations(self) -> Observations:
        return self.panel.rows

    def values(self, train: Bool[np.ndarray, " rows"] | None = None) -> Cells:
        """The values of the rows in `train`, less the stations that these leave too short a record."""
        values = self.panel.matrix(np.where(True if train is None else train, self.observations.value, np.nan)).T.copy()
        values[np.any(list(unusable(values, self.network.settings).values()), axis=0)] = np.nan
        self._require_stations(int(np.sum(~np.isnan(values).all(axis=1))), "validate.folds")
        if well_determined(~np.isnan(values), self.network.basis(np.arange(values.shape[1]))).sum() < 2:
            raise InputError(
                f"model.margins.harmonics: fewer than 2 stations{' of a fold' * (train is not None)} have records that "
                "span the seasons in the data. Use fewer harmonics, or 0."
            )
        return values

    def fit_margins(self, values: Cells, sampler: Sampler) -> MarginFit:
        require_float64()
        basis = self.network.basis(np.arange(values.shape[1]))
        return fit_margins(values, basis, self.network.settings.margins.autoregression, sampler)

    def data(self, scores: Float[np.ndarray, "stations days"] | None = None) -> Data:
        """The arrays for `log_density`, from normal scores of your own or else from the fitted margins."""
        shape = (len(self.network.names), self.network.calendar.steps)
        if scores is None:
            scores = self.fit_margins(self.values(), Sampler()).scores()
        elif np.shape(scores) != shape:
            raise InputError(f"scores: give stations by days, of shape {shape}, not {np.shape(scores)}.")
        return local_vines(self.network, np.asarray(scores, dtype=float))[0]

    def describe(self) -> dict[str, str]:
        settings, calendar = self.network.settings, self.network.calendar
        first, last = calendar.labels(np.array([0, calendar.steps - 1]))
        empty = 1 - len(self.observations) / (len(self.network.names) * calendar.steps)
        families = dict.fromkeys(" or ".join(choices) for choices in settings.candidates)
        return {
            "stations": f"{len(self.network.names):,}",
            "times": f"{calendar.steps:,} from {first} to {last}, {calendar.spacing} apart; {empty:.1%} missing",
            "margins": f"{settings.margins.harmonics} harmonics, AR order {settings.margins.autoregression}",
            "vines": f"{settings.neighbours} neighbours; " + "; ".join(families),
        }

    def check_training_rows(self, count: int, key: str) -> None:
        shortest_first = np.cumsum(np.sort(np.bincount(self.panel.station)))
        self._require_stations(int(np.sum(shortest_first <= count)), key)

    def check_sites(self, sites: Observations) -> None:
        self.network.check_sites(sites)

    def grid(self, cells: int) -> pd.DataFrame:
        return self.network.grid(cells)

    @staticmethod
    def _require_stations(count: int, key: str) -> None:
        if count < MIN_STATIONS:
            raise InputError(
                f"{key}: a fit would have {count} stations, and local_vine needs {MIN_STATIONS}. Use more folds."
            )


def prepare(observations: Observations, settings: Settings | None = None) -> Problem:
    """Check the rows, and drop and count those that cannot be used."""
    settings, columns = settings or Settings(), observations.columns
    if columns.value is None or columns.time is None:
        raise InputError("local_vine needs both data.value and data.time. Name their columns.")
    rows = observations.drop(np.isnan(observations.value), "missing_value")
    panel, altitude, warnings = usable_stations(rows, settings)
    season, leverage, season_warnings = learn_season(panel, settings)
    network = Network(settings, columns, panel.names, panel.coordinates, altitude, panel.calendar, season, leverage)
    if network.separations.max() <= 1e-12 * abs(panel.coordinates).max():
        raise InputError(f"{rows.table.source}: all stations are at one place. Check the coordinate columns.")
    warnings += columns.unused_by("local_vine", ("direction", "covariate"))
    problem = Problem(panel, network, warnings + season_warnings + value_warnings(panel))
    problem.values()
    return problem
