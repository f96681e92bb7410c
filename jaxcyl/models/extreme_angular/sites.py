"""New sites in the model's terms."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcyl.data.observations import Observations
from jaxcyl.data.site_covariates import covariate_grid
from jaxcyl.errors import InputError
from jaxcyl.models.extreme_angular.layout import SAME_PLACE, Layout, covariate_keys
from jaxcyl.models.extreme_angular.maxima import years_of
from jaxcyl.models.extreme_angular.terms import FIELDS
from jaxcyl.spatial.mesh import Points

NO_YEAR, UNKNOWN_YEAR = -1, -2
_FAR_IN_GAPS, _ABSURD_IN_DIAMETERS = 2, 5
_DISTANCE_BLOCK = 4096


class Placed(NamedTuple):
    """Rows that share coordinates and covariates share a place."""

    place: Int[np.ndarray, " rows"]
    """-1 for a row that lacks a usable covariate."""
    year: Int[np.ndarray, " rows"]
    """A position in the layout's years, NO_YEAR or UNKNOWN_YEAR."""
    labels: Float[np.ndarray, " rows"]
    """The years themselves, or NaN."""
    far: Bool[np.ndarray, " rows"]
    coordinates: Points
    station: Int[np.ndarray, " places"]
    """The fitted station at each place, or -1."""
    designs: dict[str, Float[np.ndarray, "places _"]]


def place(layout: Layout, sites: Observations) -> Placed:
    words = layout.covariates.select_dtypes(exclude="number").columns
    covariates = sites.covariates(covariate_keys(layout.formulas), categorical=words)
    complete = covariates.notna().all(axis=1).to_numpy()
    # A formula needs every cell, so incomplete rows get a station's covariates here, and no place below.
    designs = layout.standardised(covariates.fillna(layout.covariates.iloc[0].to_dict()))
    station, distance = _nearest_stations(layout, sites)
    if distance.min() > _ABSURD_IN_DIAMETERS * layout.diameter:
        raise InputError(
            f"All {len(sites)} sites of {sites.table.source} lie far outside the stations, which have "
            + layout.columns.extent(layout.coordinates)
            + ". Give coordinates in the same unit."
        )
    station = np.where(distance <= SAME_PLACE * layout.diameter, station, -1)
    coordinates = np.where(station[:, None] >= 0, layout.coordinates[station], sites.coordinates)
    identity = np.column_stack([coordinates, station, *designs.values()])
    usable = np.flatnonzero(complete & np.isfinite(identity).all(axis=1))
    places = np.full(len(sites), -1)
    _, first, places[usable] = np.unique(identity[usable], axis=0, return_index=True, return_inverse=True)
    first, labels = usable[first], _years(layout, sites)
    year = pd.Index(layout.years.astype(float)).get_indexer(labels)
    year = np.where(np.isnan(labels), NO_YEAR, np.where(year < 0, UNKNOWN_YEAR, year))
    far = distance > _FAR_IN_GAPS * np.partition(layout.distances, 1)[:, 1].max()
    designs = {name: design[first] for name, design in designs.items()}
    return Placed(places, year, labels, far, coordinates[first], station[first], designs)


def stations(layout: Layout, station: Int[np.ndarray, " rows"] | None = None) -> Placed:
    """Rows without a year at these fitted stations, by default one at each."""
    every = np.arange(len(layout.names))
    rows = every if station is None else station
    no_year = np.full(len(rows), NO_YEAR), np.full(len(rows), np.nan)
    return Placed(rows, *no_year, rows < 0, layout.coordinates, every, layout.standardised(layout.covariates))


def grid(layout: Layout, cells: int) -> pd.DataFrame:
    categorical = set().union(*(design.categorical_columns for design in layout.designs.values()))
    points, axes = layout.projection.to_unit(layout.coordinates), list(layout.columns.coordinates.values())
    frame, year = (
        covariate_grid(layout.projection, points, axes, layout.covariates, categorical, cells),
        layout.settings.grid_year,
    )
    return frame if year is None else frame.assign(**{str(layout.columns.time): year})


def field_designs(designs: dict[str, np.ndarray]) -> Float[np.ndarray, "3 sites columns"]:
    """The three fields' designs, filled up with zeros to one width."""
    width = max(designs[name].shape[1] for name in FIELDS)
    return np.stack([np.pad(designs[name], ((0, 0), (0, width - designs[name].shape[1]))) for name in FIELDS])


def _nearest_stations(
    layout: Layout, sites: Observations
) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """Of several stations at one place, a row's own name chooses."""
    named = np.full(len(sites), -1)
    if (site := layout.columns.site) is not None and site in sites.table.frame:
        named = pd.Index(layout.names).get_indexer(sites.table.text(site, "data.site").to_numpy()[sites.index])
    stations, distances = [], []
    for start in range(0, len(sites), _DISTANCE_BLOCK):
        block = layout.distances_to(sites.coordinates[start : start + _DISTANCE_BLOCK])
        own = named[start : start + _DISTANCE_BLOCK]
        there = (own >= 0) & (block[own, np.arange(len(own))] <= SAME_PLACE * layout.diameter)
        stations.append(np.where(there, own, block.argmin(axis=0)))
        distances.append(block.min(axis=0))
    return np.concatenate(stations), np.concatenate(distances)


def _years(layout: Layout, sites: Observations) -> Float[np.ndarray, " rows"]:
    """NaN without a time column, and for its empty cells."""
    table, column = sites.table, str(layout.columns.time)
    if column not in table.frame or (empty := table.is_missing(column, "data.time")).all():
        return np.full(len(sites), np.nan)
    if empty.any():
        cells = table.text(column, "data.time")
        table = replace(table, frame=table.frame.assign(**{column: cells.mask(empty, cells[~empty].iloc[0])}))
    return np.where(empty[sites.index], np.nan, years_of(replace(sites, table=table), layout.settings.maxima))
