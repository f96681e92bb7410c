"""Which stations and values can be used, and what is odd about the rest."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxcyl.data.observations import Observations
from jaxcyl.data.panel import Panel
from jaxcyl.errors import InputError
from jaxcyl.models.local_vine.margins import Cells, with_lags
from jaxcyl.models.local_vine.network import harmonics
from jaxcyl.models.local_vine.settings import Settings
from jaxcyl.spatial.kriging import check_stations

MIN_STATIONS = 3
_STUCK_RUN = 20
_WIDEST_SEASONAL_GAP = 0.3


def _least_days(settings: Settings) -> int:
    return max(20, 4 * (settings.margins.harmonics + 1))


def unusable(values: Cells, settings: Settings) -> dict[str, Bool[np.ndarray, " stations"]]:
    days = with_lags(~np.isnan(values), settings.margins.autoregression).sum(axis=1)
    first_of_kind: dict[bytes, int] = {}
    first = [first_of_kind.setdefault(series.tobytes(), index) for index, series in enumerate(values)]
    return {
        "short_record": days < _least_days(settings),
        "duplicate_record": first != np.arange(len(values)),
    }


def usable_stations(rows: Observations, settings: Settings) -> tuple[Panel, np.ndarray, list[str]]:
    """The panel, its stations' altitudes, and a warning for each kind of dropped row."""
    panel, warnings = _without_stuck_values(rows, settings)
    rows, column = panel.rows, rows.columns.altitude
    check_stations(len(panel.names), rows.table.source, "Check data.site, or fit regions one by one.")
    altitude = np.zeros(len(panel.names))
    if column is not None:
        altitude = panel.station_covariates({column: "data.altitude"}, categorical=())[column].to_numpy()
    short = f"under {_least_days(settings)} values that follow {settings.margins.autoregression} others without a gap"
    causes = {
        "missing_covariate": "no altitude",
        "short_record": short,
        "duplicate_record": "the same series as an earlier station",
    }
    reasons = {"missing_covariate": np.isnan(altitude)} | unusable(panel.matrix(rows.value).T, settings)
    kept = np.ones(len(altitude), bool)
    for reason, left_out in reasons.items():
        rows = rows.drop(left_out[panel.station[kept[panel.station]]], reason)
        if len(names := panel.names[left_out & kept]):
            warnings.append(f"Stations with {causes[reason]} were left out ({reason}): {listed(names)}.")
        kept &= ~left_out
    if kept.sum() < MIN_STATIONS:
        raise InputError(
            " ".join([f"{rows.table.source} has {kept.sum()} usable stations, and local_vine needs 3.", *warnings])
            + f" The times are {panel.calendar.spacing} apart. Add stations, or lower model.margins.autoregression."
        )
    return replace(panel, rows=rows) if kept.all() else Panel.of(rows), altitude[kept], warnings


def _without_stuck_values(rows: Observations, settings: Settings) -> tuple[Panel, list[str]]:
    """A stuck sensor's scale would collapse, and kriging would carry that to every site."""
    rows.require(MIN_STATIONS * _least_days(settings), "local_vine")
    panel = Panel.of(rows)
    order = np.lexsort((panel.step, panel.station))
    run = np.cumsum(
        (np.diff(rows.value[order], prepend=np.nan) != 0) | (np.diff(panel.station[order], prepend=-1) != 0)
    )
    stuck = np.empty(len(rows), bool)
    stuck[order] = np.bincount(run)[run] >= _STUCK_RUN
    rows = rows.drop(stuck, "stuck_value")
    if not stuck.any():
        return replace(panel, rows=rows), []
    rows.require(MIN_STATIONS * _least_days(settings), "local_vine")
    names = listed(panel.names[np.unique(panel.station[stuck])])
    return Panel.of(rows), [f"Runs of {_STUCK_RUN} or more equal values were left out (stuck_value): {names}."]


def value_warnings(panel: Panel) -> list[str]:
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


def learn_season(panel: Panel, settings: Settings) -> tuple[Float[np.ndarray, "terms terms"], float, list[str]]:
    """`Network.season` and `Network.leverage`, with a warning if much of the period has no data."""
    days, period = panel.calendar.days(np.unique(panel.step)), settings.margins.period
    waves = harmonics(days, settings)
    triangle = np.linalg.qr(waves / np.sqrt(len(waves)), mode="r")
    if abs(np.diag(triangle)).min() < 1e-6:
        raise InputError(
            f"model.margins.harmonics: {len(waves):,} times, {panel.calendar.spacing} apart, cannot determine "
            f"{settings.margins.harmonics} harmonics of period {settings.margins.period:g}. Use fewer, or 0, "
            "or correct model.margins.period."
        )
    season, phases = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]), np.sort(days / period % 1)
    gap, warnings = np.diff(phases, append=phases[0] + 1).max(), []
    if settings.margins.harmonics and gap > _WIDEST_SEASONAL_GAP:
        warnings.append(
            f"The times cover {1 - gap:.0%} of model.margins.period ({period:g}), so the harmonics act as a local "
            "trend, and the rest of the period gets no predictions. If that is not meant, correct the period or set "
            "model.margins.harmonics to 0."
        )
    return season, float(np.sum((waves @ season) ** 2, axis=1).max()), warnings
