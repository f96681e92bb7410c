"""Prediction at any number of rows, block by block through the same compiled kernels."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from scipy.special import ndtri

from jaxcyl.inference.runtime import require_float64, spread_over_cores
from jaxcyl.models.extreme_angular import kriging
from jaxcyl.models.extreme_angular.layout import Layout
from jaxcyl.models.extreme_angular.predictive import Directions, Values, even_uniforms
from jaxcyl.models.extreme_angular.sites import Placed

Rows = Int[np.ndarray, " rows"]
Lines = dict[str, np.ndarray]
_MAX_PLACES, _ROWS_PER_PLACE, _ROWS = 128, 8, 32


class Block(NamedTuple):
    """The predictive distributions of some rows."""

    rows: Rows
    values: Values | None
    directions: Directions | None


class Predictor:
    """A posterior on the device, ready to predict."""

    def __init__(self, layout: Layout, posterior: xr.Dataset) -> None:
        require_float64()
        self.layout, self.count = layout, posterior.sizes["chain"] * posterior.sizes["draw"]
        self.network, self.draws = jax.device_put(kriging.network_and_draws(layout, posterior))
        self._places = min(_MAX_PLACES, max(_ROWS, len(layout.names)))
        self.fitted_years = np.zeros(0, int)
        if layout.columns.direction:
            self.fitted_years = np.flatnonzero(np.isfinite(posterior["cos_latent"].values[0, 0]).any(axis=0))

    def conditioned(self, placed: Placed) -> np.ndarray:
        """Which rows have a year with fitted directions."""
        return np.isin(placed.year, self.fitted_years)

    def other_years(self, uniforms: np.ndarray) -> np.ndarray:
        """The years that the remaining rows are conditioned on: none (-1), or fitted ones at random."""
        if self.layout.settings.unconditional == "new_year" or not len(self.fitted_years):
            return np.full(uniforms.shape, -1)
        return self.fitted_years[(uniforms * len(self.fitted_years)).astype(int)]

    def collect(self, placed: Placed, summarise: Callable[[Block], Lines]) -> Lines:
        """Arrays with a line for each row, NaN where there is no prediction."""

        def of_batch(rows: Rows) -> list[tuple[Rows, Lines]]:
            return [(block.rows, summarise(block)) for block in self._blocks(placed, rows)]

        with spread_over_cores() as parallel_map:
            batches = parallel_map(of_batch, list(self._batches(placed)))
        return _joined((part for batch in batches for part in batch), len(placed.place))

    def collect_at_stations(self, station: Rows, summarise: Callable[[Block], Lines]) -> Lines:
        """As `collect` for a new year, without kriging. It holds only for the layers in which a station has data."""
        columns, fields, means = self.layout.columns, None, None
        if columns.value:
            fields = np.ascontiguousarray(np.asarray(self.draws["fields"]).transpose(1, 2, 0))
        if columns.direction:
            means = np.ascontiguousarray(np.asarray(kriging.station_means(self.draws, self.network)).transpose(2, 0, 1))

        def of_rows(rows: Rows) -> tuple[Rows, Lines]:
            values = None if fields is None else Values(fields[:, station[rows]], self.layout.log_scale)
            return rows, summarise(
                Block(rows, values, None if means is None else self._directions(means[station[rows]]))
            )

        with spread_over_cores() as parallel_map:
            return _joined(parallel_map(of_rows, list(_even_blocks(len(station)))), len(station))

    def _directions(self, means: Float[np.ndarray, "rows draws 2"]) -> Directions:
        return Directions(means, np.asarray(self.draws["cross_covariance"]))

    def _batches(self, placed: Placed) -> Iterator[Rows]:
        """Rows with few enough places, and few enough themselves, for one call of the kriging kernel."""
        rows = np.argsort(placed.place, kind="stable")[np.sum(placed.place < 0) :]
        places, start = placed.place[rows], 0
        while start < len(rows):
            end = min(np.searchsorted(places, places[start] + self._places), start + _ROWS_PER_PLACE * self._places)
            yield rows[start:end]
            start = end

    def _blocks(self, placed: Placed, rows: Rows) -> Iterator[Block]:
        padded, uniforms = np.resize(rows, _ROWS_PER_PLACE * self._places), even_uniforms(self.count)
        chosen, place = np.unique(placed.place[padded], return_inverse=True)
        places = kriging.Places.of(self.layout, placed, np.resize(chosen, self._places))
        year = np.where(self.conditioned(placed)[padded], placed.year[padded], self.other_years(uniforms[6, :, None]))
        found = jax.device_get(kriging.pointwise(self.draws, ndtri(uniforms[:3].T), self.network, places, place, year))
        for within in _even_blocks(len(rows)):
            values, directions = None, None
            if "fields" in found:
                values = Values(found["fields"][:, :, place[within]].transpose(1, 2, 0), self.layout.log_scale)
            if "means" in found:
                means = found["means"][:, within] / np.sqrt(found["shares"][:, within, None])
                directions = self._directions(means.swapaxes(0, 1))
            yield Block(rows[within], values, directions)


def _even_blocks(count: int) -> Iterator[Rows]:
    """Every block has one size: the last repeats its rows to fill up."""
    for start in range(0, count, _ROWS):
        yield np.resize(np.arange(start, min(start + _ROWS, count)), _ROWS)


def _joined(parts: Iterable[tuple[Rows, Lines]], count: int) -> Lines:
    joined: Lines = {}
    for rows, found in parts:
        for name, lines in found.items():
            if name not in joined:
                joined[name] = np.full((count, *lines.shape[1:]), np.nan)
            joined[name][rows] = lines
    return joined
