"""The most strongly correlated observations around a place and time."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcyl.models.st_vine.first_tree import SpaceTimeCopula
from jaxcyl.models.st_vine.places import Places

NEVER = np.iinfo(np.int64).max
_CELLS_PER_BLOCK = 2_000_000


class Neighbours(NamedTuple):
    """Strongest first. Where too few exist, the last are not `found`, and their other fields are 0."""

    station: Int[np.ndarray, "rows d"]
    lag: Int[np.ndarray, "rows d"]
    distance: Float[np.ndarray, "rows d"]
    found: Bool[np.ndarray, "rows d"]

    def rows(self, index: np.ndarray | slice) -> Self:
        return type(self)(*(field[index] for field in self))

    def gather(self, cells: np.ndarray, step: Int[np.ndarray, " rows"]) -> np.ndarray:
        """Their entries of an array [steps, stations], and 0 for those not found."""
        return np.where(self.found, cells[np.where(self.found, step[:, None] - self.lag, 0), self.station], 0)


@dataclass(frozen=True, eq=False)
class Pool:
    """The cells that may become neighbours."""

    copula: SpaceTimeCopula
    stations: Places
    arrival: Int[np.ndarray, "steps stations"]
    """When each cell becomes known along a simulation's path: -1 if it is observed, or NEVER."""

    @classmethod
    def observed(cls, copula: SpaceTimeCopula, stations: Places, scores: Float[np.ndarray, "steps stations"]) -> Self:
        return cls(copula, stations, np.where(np.isnan(scores), NEVER, -1))

    def around_stations(self, station: Int[np.ndarray, " rows"], step: np.ndarray, count: int) -> Neighbours:
        """Neighbourhoods to fit to: like those of a new site, so without the centre's own station."""
        return self.strongest(self.stations, station, step, count, fitting=True)

    def strongest(
        self,
        sites: Places,
        site: Int[np.ndarray, " rows"],
        step: Int[np.ndarray, " rows"],
        count: int,
        *,
        turn: Int[np.ndarray, " rows"] | None = None,
        fitting: bool = False,
    ) -> Neighbours:
        """The `count` known cells with the largest |tau|; ties go to the nearer, then the later one.

        A row knows the cells that arrive before its `turn`. Cells beyond the range count only when `fitting`.
        """
        turn = np.zeros(len(site), int) if turn is None else turn
        shape, active = (len(site), count), np.flatnonzero((self.arrival != NEVER).any(axis=0))
        chosen = Neighbours(np.zeros(shape, int), np.zeros(shape, int), np.zeros(shape), np.zeros(shape, bool))
        waiting, depth, lags = np.argsort(site, kind="stable"), 2 * count + 2, self.copula.lags + 1
        # Few rows must look far down their list of candidates, so the list grows for those alone.
        while len(waiting) and len(active):
            size, unfinished = max(1, _CELLS_PER_BLOCK // (depth * lags)), []
            for rows in np.split(waiting, range(size, len(waiting), size)):
                candidates = self._candidates(sites, site[rows], active, depth)
                known = self._arrivals(candidates, step[rows]) < turn[rows, None]
                known &= candidates.station != site[rows, None] if fitting else candidates.found
                best = np.argsort(~known, axis=1, kind="stable")[:, :count]
                found = np.take_along_axis(known, best, axis=1)
                for field, source in zip(chosen, candidates._replace(found=known), strict=True):
                    field[rows, : best.shape[1]] = np.take_along_axis(source, best, axis=1) * found
                unfinished.append(rows[~chosen.found[rows, -1] & (candidates.found[:, -1] | fitting)])
            waiting = np.concatenate(unfinished) if depth < len(active) * lags else waiting[:0]
            depth *= 4
        return chosen

    def _candidates(self, sites: Places, site: np.ndarray, active: np.ndarray, depth: int) -> Neighbours:
        """The `depth` strongest stations and lags for each row; `found` marks those within the range."""
        distinct, back = np.unique(site, return_inverse=True)
        copula = self.copula
        distance, station = sites[distinct].nearest(
            self.stations[active], depth, copula.altitude_scale, copula.knots[-1]
        )
        strength = copula.strength(distance).reshape(len(distinct), -1)
        order = np.argsort(-strength, axis=1, kind="stable")[:, :depth]
        rank, lag = np.divmod(order, copula.lags + 1)
        return Neighbours(
            active[np.take_along_axis(station, rank, axis=1)],
            lag,
            np.take_along_axis(distance, rank, axis=1),
            np.take_along_axis(strength, order, axis=1) > 0,
        ).rows(back)

    def _arrivals(self, candidates: Neighbours, step: np.ndarray) -> np.ndarray:
        earlier = step[:, None] - candidates.lag
        inside = (earlier >= 0) & (earlier < len(self.arrival))
        return np.where(inside, self.arrival[earlier * inside, candidates.station], NEVER)
