"""Checking the rows against the settings, and counting those that cannot be used."""

from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter

import numpy as np
import pandas as pd

from jaxcyl.data.observations import Observations, dropped_in_words
from jaxcyl.data.panel import Panel, stations_of
from jaxcyl.data.times import Calendar
from jaxcyl.errors import InputError
from jaxcyl.limits import dense_bytes, over_limit
from jaxcyl.models.extreme_angular.layout import SAME_PLACE, Layout, covariate_keys, formulas_of
from jaxcyl.models.extreme_angular.maxima import block_maxima, years_of
from jaxcyl.models.extreme_angular.problem import MIN_ROWS, Problem
from jaxcyl.models.extreme_angular.settings import Covariance, Settings
from jaxcyl.models.extreme_angular.terms import FIELDS, MEANS, split_formula, term_name

MAX_SITES = 2000
_MANY_SITES, _STUCK_FROM = 400, 5
_SETTINGS_OF_LAYER = {
    "value": (*FIELDS, "scale_link", "return_periods", *(f"priors.{name}" for name in FIELDS)),
    "direction": ("cos_mean", "sin_mean", "unconditional", "grid_year", "density_points", "priors.direction"),
}


def prepare(observations: Observations, settings: Settings | None = None) -> Problem:
    """Check the rows, take block maxima if asked to, and drop and count the rows that cannot be used."""
    settings, columns = settings or Settings(), observations.columns
    keys = _check_columns(settings, observations)
    everyone = _stations(observations)
    known = everyone.station_covariates(keys)
    rows = observations.drop(known.isna().any(axis=1).to_numpy()[everyone.station], "missing_covariate")
    rows, calms = _usable_rows(rows, settings)
    panel = _stations(rows)
    years, year = np.unique(years_of(rows, settings.maxima), return_inverse=True)
    rows.refuse_any(
        pd.DataFrame({"station": panel.station, "year": year}).duplicated().to_numpy(),
        str(columns.time),
        "is in the same year as an earlier row of its site. Keep one maximum a year, or add `maxima: {}` under "
        "model to take them from daily or hourly records. For maxima of winters, add `maxima: {start_month: 10, "
        "completeness: 0}`",
    )
    if (count := len(panel.names)) > MAX_SITES:
        asked = f"{rows.table.source} has {count:,} sites for the dense Gaussian processes of extreme_angular"
        # Four chains, each with about four matrices for each of four processes.
        raise over_limit(asked, MAX_SITES, dense_bytes(count, 60), "Fit regions separately, or thin the sites.")
    first_rows = rows.index[np.unique(panel.station, return_index=True)[1]] + 1
    covariates = known.iloc[everyone.station[np.searchsorted(observations.index, first_rows - 1)]].reset_index(
        drop=True
    )
    layout = Layout(settings, columns, panel.names, panel.coordinates, covariates, first_rows, years)
    _refuse_shared_places(rows, layout, panel.station)
    _refuse_stuck_stations(rows, panel)
    if settings.grid_year is not None and settings.grid_year not in years:
        raise InputError(f"model.grid_year: {settings.grid_year} has no data. Choose from {years[0]} to {years[-1]}.")
    problem = Problem(rows, layout, panel.station, year, list(_warnings(rows, layout, calms)))
    problem.data()
    return problem


def _check_columns(settings: Settings, observations: Observations) -> dict[str, str]:
    columns = observations.columns
    if columns.value is None and columns.direction is None:
        raise InputError("extreme_angular needs data.value, data.direction or both. Name their columns.")
    if columns.time is None:
        raise InputError("data.time is missing. Name the column with each maximum's year, or each record's date.")
    for name in MEANS if columns.value is None else ():
        for term in split_formula(getattr(settings, f"{name}_mean")).terms:
            raise InputError(
                f"model.{name}_mean: {term_name(term)} needs the GEV layer. Name data.value, or remove it."
            )
    keys = covariate_keys(formulas_of(settings, columns))
    observations.refuse_responses_as_covariates(keys)
    if columns.time in keys:
        raise InputError(f"{keys[columns.time]}: '{columns.time}' is the time, but the model has no trend. Remove it.")
    return keys


def _stations(rows: Observations) -> Panel:
    """A panel without times, since neither maxima nor uneven reports lie on a regular calendar."""
    station, names = stations_of(rows)
    coordinates = rows.coordinates[np.unique(station, return_index=True)[1]]
    panel = Panel(rows, names, coordinates, Calendar(), station, np.zeros(len(rows), int))
    # This refuses a station that moves.
    panel.station_covariates({name: f"data.{key}" for key, name in rows.columns.coordinates.items()})
    return panel


def _usable_rows(rows: Observations, settings: Settings) -> tuple[Observations, int]:
    if settings.maxima is not None and len(rows):
        rows = block_maxima(rows, settings.maxima)
    rows = rows.drop(np.isnan(rows.value) & np.isnan(rows.direction), "no_response")
    if len(rows) < MIN_ROWS:
        remedy = "Lower model.maxima.completeness" if rows.dropped.get("incomplete_year") else "Check data.missing"
        raise InputError(
            f"{rows.table.source} has {len(rows)} usable rows (dropped: {dropped_in_words(rows.dropped) or 'none'}), "
            f"and extreme_angular needs {MIN_ROWS}. {remedy}, or add data."
        )
    # Values that can be negative are no speeds, so their zeros are no calms.
    calm = (rows.value == 0) & np.isfinite(rows.direction) & ~np.any(rows.value < 0)
    return replace(rows, direction=np.where(calm, np.nan, rows.direction)), int(calm.sum())


def _refuse_stuck_stations(rows: Observations, panel: Panel) -> None:
    """Their likelihood grows without bound as the scale shrinks, and would drag the whole field along."""
    values = pd.Series(rows.value).groupby(panel.station).agg(["count", "min", "max"])
    for station in np.flatnonzero((values["count"] >= _STUCK_FROM) & (values["min"] == values["max"]))[:1]:
        raise InputError(
            f"{rows.table.source}, column '{rows.columns.value}' is constant at site {panel.names[station]}, as if its "
            f"sensor were stuck. Remove the site, or list {values['min'][station]:g} under data.missing."
        )


def _refuse_shared_places(rows: Observations, layout: Layout, station: np.ndarray) -> None:
    column = layout.columns.site or next(iter(layout.columns.coordinates.values()))
    if layout.diameter == 0:
        raise InputError(f"All sites of {rows.table.source} are at one place. Check the coordinate columns.")
    if layout.correlation("direction").nugget != 0:
        return
    directed = np.bincount(station, np.isfinite(rows.direction)) > 0
    together = np.tril(layout.distances <= SAME_PLACE * layout.diameter, -1) & np.outer(directed, directed)
    for later, earlier in np.argwhere(together)[:1]:
        rows.refuse_any(
            rows.index + 1 == layout.first_rows[later],
            column,
            f"is at the same place as site {layout.names[earlier]}, so the model would give both one direction. "
            "Merge them, or set model.covariance.direction.nugget: estimate",
        )


def _warnings(rows: Observations, layout: Layout, calms: int) -> Iterator[str]:
    columns, defaults = layout.columns, Settings()
    remedy = "Name the column in a formula to make it a covariate."
    yield from columns.unused_by("extreme_angular", ("altitude", "covariate"), remedy)
    for layer, keys in _SETTINGS_OF_LAYER.items():
        idle = [f"model.{key}" for key in keys if attrgetter(key)(layout.settings) != attrgetter(key)(defaults)]
        covariances = dict(layout.settings.covariance)
        if len(set(covariances.values())) > 1:
            processes = FIELDS if layer == "value" else ("direction",)
            idle += [f"model.covariance.{name}" for name in processes if covariances[name] != Covariance()]
        if idle and getattr(columns, layer) is None:
            yield f"Without data.{layer} its layer is left out, and these have no effect: {', '.join(idle)}."
    if calms:
        yield (
            f"{calms} maxima are 0. They are calms, so their directions count as missing. The zeros stay in the GEV, "
            "unless data.missing lists them."
        )
    if len(layout.names) > _MANY_SITES:
        yield f"A fit's time grows with the cube of the number of sites. With {len(layout.names):,} it may be hours."
