"""Rows to predict, as sites and days in the model's terms."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcyl.data.observations import Observations
from jaxcyl.models.local_vine.network import Network
from jaxcyl.models.local_vine.stations import Stations
from jaxcyl.spatial.distances import distances
from jaxcyl.spatial.mesh import Points

STATUSES = {
    "missing_covariate": "lack an altitude, and have no prediction",
    "out_of_season": "fall in a season that the data do not cover, and have no prediction",
    "observed": "are a fitted station on a day that it observed, and repeat that value",
    "no_neighbours": "fall on days without any observation, and rest on the season and on earlier days",
    "extrapolated": "lie beyond the fitted stations or their altitudes, where predictions are rough",
}

_PIECE_CELLS = 4096


class Sites(NamedTuple):
    coordinates: Points
    altitude: Float[np.ndarray, " sites"]
    station: Int[np.ndarray, " sites"]
    """The fitted station whose margin the site keeps, having its name and place; else -1."""


class Piece(NamedTuple):
    """The days to simulate at some sites, site after site: those asked for and a warm-up before each."""

    sites: Sites
    site: Int[np.ndarray, " cells"]
    step: Int[np.ndarray, " cells"]
    rows: Int[np.ndarray, " rows"]
    cell_of_row: Int[np.ndarray, " rows"]
    """Sorted."""


class Targets(NamedTuple):
    sites: Sites
    site: Int[np.ndarray, " rows"]
    step: Int[np.ndarray, " rows"]
    in_season: Bool[np.ndarray, " rows"]
    known: Float[np.ndarray, " rows"]
    """The value that the row's own station observed, or NaN."""

    @classmethod
    def of(cls, rows: Observations, network: Network, stations: Stations) -> "Targets":
        own, step = _own_station(rows, network, stations), network.calendar.locate(rows)
        day = step.clip(0, network.calendar.steps - 1)
        known = np.where((own >= 0) & (day == step), stations.values[own, day], np.nan)
        # A thin record's own season is less sure than the kriged one.
        described = np.column_stack(
            [rows.coordinates, network.altitude_of(rows), np.where(stations.anchors[own], own, -1)]
        )
        site = pd.DataFrame(described).groupby([0, 1, 2, 3], dropna=False).ngroup().to_numpy()
        first = described[np.unique(site, return_index=True)[1]]
        steps, step_of_row = np.unique(step, return_inverse=True)
        sites = Sites(first[:, :2], first[:, 2], first[:, 3].astype(int))
        return cls(sites, site, step, network.in_season(steps)[step_of_row], known)

    def status(self, network: Network, stations: Stations) -> np.ndarray:
        day = self.step.clip(0, network.calendar.steps - 1)
        conditions = [
            np.isnan(self.sites.altitude)[self.site],
            ~self.in_season,
            ~np.isnan(self.known),
            ~((day == self.step) & ~np.isnan(stations.values).all(axis=0)[day]),
            self._remote(network, stations)[self.site],
        ]
        return np.select(conditions, list(STATUSES), "ok")

    def pieces(self, warm_up: int) -> Iterator[Piece]:
        """Groups of whole sites, of a few thousand cells. Rows that get no prediction are left out."""
        rows = np.lexsort((self.step, self.site))
        rows = rows[~np.isnan(self.sites.altitude)[self.site[rows]] & self.in_season[rows]]
        site, step = self.site[rows], self.step[rows]
        new_site = np.diff(site, prepend=-1) > 0
        added = np.where(new_site, warm_up + 1, np.minimum(np.diff(step, prepend=0), warm_up + 1))
        starts = np.flatnonzero(new_site)
        firsts = starts[np.unique((np.cumsum(added) - added)[starts] // _PIECE_CELLS, return_index=True)[1]]
        for part in np.split(np.arange(len(rows)), firsts)[1:]:
            last_cell = np.cumsum(added[part]) - 1
            steps = np.repeat(step[part] - last_cell, added[part]) + np.arange(last_cell[-1] + 1)
            members, local = np.unique(site[part], return_inverse=True)
            sites = Sites(*(field[members] for field in self.sites))
            yield Piece(sites, np.repeat(local, added[part]), steps, rows[part], last_cell)

    def _remote(self, network: Network, stations: Stations) -> np.ndarray:
        """Further from every station than 1.5 times the widest gap between them, or far above or below them all."""
        fitted = ~np.isnan(stations.margins.station[:, 0])
        widest = np.partition(network.separations[np.ix_(fitted, fitted)], 1, axis=1)[:, 1].max()
        blocks = np.array_split(self.sites.coordinates, len(self.sites.coordinates) // 2048 + 1)
        nearest = np.concatenate([network.distances_from(block)[:, fitted].min(axis=1) for block in blocks])
        lowest, highest = network.altitude[fitted].min(), network.altitude[fitted].max()
        off_height = abs(self.sites.altitude - (lowest + highest) / 2) > 0.75 * (highest - lowest)
        return (nearest > 1.5 * widest) | off_height


def _own_station(rows: Observations, network: Network, stations: Stations) -> Int[np.ndarray, " rows"]:
    column, own = network.columns.site, np.full(len(rows), -1)
    if column is None or column not in rows.table.frame:
        return own
    named = pd.Index(network.names).get_indexer(rows.table.text(column, "data.site").to_numpy()[rows.index])
    for station in np.intersect1d(named, np.flatnonzero(~np.isnan(stations.margins.station[:, 0]))):
        claimed = np.flatnonzero(named == station)
        apart = distances(rows.coordinates[claimed], network.coordinates[[station]], network.columns.geographic)
        own[claimed[apart[:, 0] < network.least_distance / 10]] = station
    return own
