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
from jaxcyl.models.local_vine.margin_fit import MarginFit, fit_margins
from jaxcyl.models.local_vine.margins import Cells, with_lags
from jaxcyl.models.local_vine.network import Network, harmonics
from jaxcyl.models.local_vine.settings import Sampler, Settings

MIN_STATIONS, MAX_STATIONS = 3, 5000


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
        values[np.any(list(_unusable(values, self.network.settings).values()), axis=0)] = np.nan
        self._require_stations(int(np.sum(~np.isnan(values).all(axis=1))), "validate.folds")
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
    rows.require(MIN_STATIONS * _least_days(settings), "local_vine")
    panel, altitude, warnings = _usable_stations(rows, settings)
    network = Network(
        settings, columns, panel.names, panel.coordinates, altitude, panel.calendar, _season(panel, settings)
    )
    if network.separations.max() <= 1e-12 * abs(panel.coordinates).max():
        raise InputError(f"{rows.table.source}: all stations are at one place. Check the coordinate columns.")
    unused = [key for key in ("direction", "covariate") if getattr(columns, key)]
    warnings += [f"local_vine does not use data.{key}." for key in unused]
    return Problem(panel, network, warnings + _outlier_warnings(panel))


def _least_days(settings: Settings) -> int:
    return max(20, 4 * (settings.margins.harmonics + 1))


def _unusable(values: Cells, settings: Settings) -> dict[str, Bool[np.ndarray, " stations"]]:
    days = with_lags(~np.isnan(values), settings.margins.autoregression).sum(axis=1)
    first_of_kind: dict[bytes, int] = {}
    first = [first_of_kind.setdefault(series.tobytes(), index) for index, series in enumerate(values)]
    return {
        "short_record": days < _least_days(settings),
        "constant_record": np.fmax.reduce(values, axis=1) == np.fmin.reduce(values, axis=1),
        "duplicate_record": first != np.arange(len(values)),
    }


def _usable_stations(rows: Observations, settings: Settings) -> tuple[Panel, np.ndarray, list[str]]:
    panel, column = Panel.of(rows), rows.columns.altitude
    if len(panel.names) > MAX_STATIONS:
        raise InputError(
            f"{rows.table.source} has {len(panel.names):,} stations, and local_vine's kriging takes {MAX_STATIONS:,} "
            "at most. Check data.site, or fit regions one by one."
        )
    altitude = np.zeros(len(panel.names))
    if column is not None:
        altitude = panel.station_covariates({column: "data.altitude"}, categorical=())[column].to_numpy()
    short = f"under {_least_days(settings)} values that follow {settings.margins.autoregression} others without a gap"
    causes = {
        "missing_covariate": "no altitude",
        "short_record": short,
        "constant_record": "a single value throughout",
        "duplicate_record": "the same series as an earlier station",
    }
    reasons = {"missing_covariate": np.isnan(altitude)} | _unusable(panel.matrix(rows.value).T, settings)
    kept, warnings = np.ones(len(altitude), bool), []
    for reason, unusable in reasons.items():
        rows = rows.drop(unusable[panel.station[kept[panel.station]]], reason)
        if len(names := panel.names[unusable & kept]):
            warnings.append(f"Stations with {causes[reason]} were left out ({reason}): {listed(names)}.")
        kept &= ~unusable
    if kept.sum() < MIN_STATIONS:
        raise InputError(
            " ".join([f"{rows.table.source} has {kept.sum()} usable stations, and local_vine needs 3.", *warnings])
            + f" The times are {panel.calendar.spacing} apart. Add stations, or lower model.margins.autoregression."
        )
    return panel if kept.all() else Panel.of(rows), altitude[kept], warnings


def _outlier_warnings(panel: Panel) -> list[str]:
    """Heavy-tailed margins would absorb a code such as -999 without complaint."""
    rows = panel.rows
    low, high = np.nanquantile(panel.matrix(rows.value), [0.05, 0.95], axis=0)[:, panel.station]
    far = np.flatnonzero(abs(rows.value - (low + high) / 2) > 10 * (high - low))
    return [
        f"{len(far):,} values lie far from the rest of their station's, the first in row {rows.index[row] + 1} "
        f"({rows.value[row]:g}). If that stands for a missing value, list it under data.missing."
        for row in far[:1]
    ]


def listed(names: np.ndarray) -> str:
    return ", ".join(names[:5]) + f" and {len(names) - 5:,} more" * (len(names) > 5)


def _season(panel: Panel, settings: Settings) -> Float[np.ndarray, "terms terms"]:
    waves = harmonics(panel.calendar.days(np.unique(panel.step)), settings)
    triangle = np.linalg.qr(waves / np.sqrt(len(waves)), mode="r")
    if abs(np.diag(triangle)).min() < 1e-6:
        raise InputError(
            f"model.margins.harmonics: {len(waves):,} times, {panel.calendar.spacing} apart, cannot determine "
            f"{settings.margins.harmonics} harmonics of period {settings.margins.period:g}. Use fewer, or 0, "
            "or correct model.margins.period."
        )
    return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
