"""Prediction at any number of rows, block by block through the same compiled kernels."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import Int
from scipy.special import ndtri

from jaxcyl.inference.runtime import require_float64, spread_over_cores
from jaxcyl.models.extreme_angular import kriging
from jaxcyl.models.extreme_angular.layout import Layout
from jaxcyl.models.extreme_angular.predictive import Directions, Values, even_uniforms
from jaxcyl.models.extreme_angular.sites import Placed

Rows = Int[np.ndarray, " rows"]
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

    def collect(
        self, placed: Placed, summarise: Callable[[Block], dict[str, np.ndarray]], marginal: bool = False
    ) -> dict[str, np.ndarray]:
        """Arrays with a line for each row, NaN where there is no prediction. `marginal` conditions on no year."""

        def of_batch(rows: Rows) -> list[tuple[Rows, dict[str, np.ndarray]]]:
            return [(block.rows, summarise(block)) for block in self._blocks(placed, rows, marginal)]

        with spread_over_cores() as parallel_map:
            batches = parallel_map(of_batch, list(self._batches(placed)))
        collected: dict[str, np.ndarray] = {}
        for rows, found in (part for batch in batches for part in batch):
            for name, lines in found.items():
                if name not in collected:
                    collected[name] = np.full((len(placed.place), *lines.shape[1:]), np.nan)
                collected[name][rows] = lines
        return collected

    def _batches(self, placed: Placed) -> Iterator[Rows]:
        """Rows with few enough places, and few enough themselves, for one call of the kriging kernel."""
        rows = np.argsort(placed.place, kind="stable")[np.sum(placed.place < 0) :]
        places, start = placed.place[rows], 0
        while start < len(rows):
            end = min(np.searchsorted(places, places[start] + self._places), start + _ROWS_PER_PLACE * self._places)
            yield rows[start:end]
            start = end

    def _blocks(self, placed: Placed, rows: Rows, marginal: bool) -> Iterator[Block]:
        """Every block has one size: the last repeats its rows to fill up."""
        padded, uniforms = np.resize(rows, _ROWS_PER_PLACE * self._places), even_uniforms(self.count)
        chosen, place = np.unique(placed.place[padded], return_inverse=True)
        places = kriging.Places.of(self.layout, placed, np.resize(chosen, self._places))
        year = np.where(self.conditioned(placed)[padded], placed.year[padded], self.other_years(uniforms[6, :, None]))
        year = np.full_like(year, -1) if marginal else year
        found = jax.device_get(kriging.pointwise(self.draws, ndtri(uniforms[:3].T), self.network, places, place, year))
        for start in range(0, len(rows), _ROWS):
            within, values, directions = np.resize(np.arange(start, min(start + _ROWS, len(rows))), _ROWS), None, None
            if "fields" in found:
                values = Values(found["fields"][:, :, place[within]].transpose(1, 2, 0), self.layout.log_scale)
            if "means" in found:
                means = found["means"][:, within] / np.sqrt(found["shares"][:, within, None])
                directions = Directions(means.swapaxes(0, 1), np.asarray(self.draws["cross_covariance"]))
            yield Block(rows[within], values, directions)
