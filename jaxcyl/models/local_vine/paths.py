"""Sample paths at new sites: conditional innovations, run forward through the kriged margins."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcyl.arrays import AnyArray
from jaxcyl.inference.runtime import serial_kernel
from jaxcyl.models.local_vine.dependence import LEVELS, Dependence, ErrorMemory, Neighbourhoods
from jaxcyl.models.local_vine.error_memory import coloured, variance_ratio
from jaxcyl.models.local_vine.margins import SCALE_TERMS, Shared
from jaxcyl.models.local_vine.network import Network
from jaxcyl.models.local_vine.stations import Stations
from jaxcyl.models.local_vine.targets import Piece, Sites

_CHUNK = 512
_COMMON_DAYS = 2048


class Noise(NamedTuple):
    """Standard normals for the daily errors, with and without memory, and for the errors of the margins."""

    coloured: Float[np.ndarray, "days paths"]
    white: Float[np.ndarray, "days paths"]
    margins: Float[np.ndarray, "sites coefficients paths"]
    common: bool

    @classmethod
    def independent(
        cls, rng: np.random.Generator, memory: ErrorMemory, days: int, sites: int, coefficients: int, paths: int
    ) -> "Noise":
        first, second = rng.standard_normal((2, max(days, 2 * len(memory.autocorrelation)), paths))
        return cls(coloured(first, memory), second, rng.standard_normal((sites, coefficients, paths)), common=False)

    @classmethod
    def for_summaries(cls, memory: ErrorMemory, coefficients: int, paths: int) -> "Noise":
        """The same at every site and tied to the date, so that maps are smooth and no row depends on the others.

        Mirrored pairs with an exact variance take most of the simulation error out of means and intervals.
        """
        half = cls.independent(np.random.default_rng(0), memory, _COMMON_DAYS, 1, coefficients, paths // 2)
        mirrored = (np.concatenate([part, -part], axis=-1) for part in half[:3])
        first, second, margins = (part / part.std(axis=-1, keepdims=True) for part in mirrored)
        return cls(first, second, margins, common=True)


class _Days(NamedTuple):
    """Consecutive cells. Anomalies are in units of the site's level of σ."""

    quantiles: Float[AnyArray, "cells levels"]
    scale: Float[AnyArray, " cells"]
    continues: Bool[AnyArray, " cells"]
    """Whether the cell before holds the same site's previous day."""
    restarts: Bool[AnyArray, " cells"]
    known: Float[AnyArray, " cells"]
    mix: Float[AnyArray, "cells 2"]
    """The weights of the coloured and the white noise."""


@dataclass(frozen=True)
class Paths:
    network: Network
    stations: Stations
    dependence: Dependence

    def of(
        self, piece: Piece, noise: Noise
    ) -> Iterator[tuple[Int[np.ndarray, " rows"], Float[np.ndarray, "rows paths"]]]:
        """The piece's rows with their draws, a chunk at a time."""
        network, shared = self.network, self.stations.margins.shared
        mean, sd = self._coefficients(piece.sites)
        errors = self.stations.error_factor @ noise.margins
        separations = network.distances_from(piece.sites.coordinates)
        ranked = network.ranked(separations)
        continues = (np.diff(piece.site, prepend=-1) == 0) & (np.diff(piece.step, prepend=0) == 1)
        weights = np.r_[shared.autoregression, 0.0][: max(len(shared.atanh_partial), 1)]
        lags = np.zeros((len(weights), noise.white.shape[1]))
        for first in range(0, len(piece.step), _CHUNK):
            cells = np.minimum(first + np.arange(_CHUNK), len(piece.step) - 1)
            site, step = piece.site[cells], piece.step[cells]
            around = Neighbourhoods.find(
                network, self.stations.guides, step, ranked[site], separations[site], piece.sites.altitude[site]
            )
            days = self._days(around, step, piece.sites.station[site], continues[cells])
            drawn = step % _COMMON_DAYS if noise.common else cells
            lags, anomalies = _run_forward(shared, weights, lags, days, noise.coloured[drawn], noise.white[drawn])

            wanted = slice(*np.searchsorted(piece.cell_of_row, [first, first + _CHUNK]))
            cell = piece.cell_of_row[wanted] - first
            site, basis = site[cell], network.basis(step[cell])
            loadings = basis * sd[site, :-1]
            if noise.common:
                season, log_scale = loadings @ errors[0, :-1], sd[site, -1:] * errors[0, -1]
            else:
                season = np.einsum("rc,rcp->rp", loadings, errors[site, :-1])
                log_scale = sd[site, -1:] * errors[site, -1]
            season += np.sum(basis * mean[site, :-1], axis=1, keepdims=True)
            yield piece.rows[wanted], season + np.exp(mean[site, -1:] + log_scale) * np.asarray(anomalies)[cell]

    def _coefficients(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """Kriged means and standard deviations. A fitted station keeps its own coefficients."""
        covariates = self.network.covariates(sites.coordinates, sites.altitude)
        mean, variance = self.stations.kriging.predict(sites.coordinates, covariates)
        own = (sites.station >= 0)[:, None]
        return np.where(own, self.stations.margins.station[sites.station], mean), np.sqrt(variance) * ~own

    def _days(self, around: Neighbourhoods, step: np.ndarray, station: np.ndarray, continues: np.ndarray) -> _Days:
        (own, shared), memory = self.stations.margins, self.dependence.memory
        basis, day = self.network.basis(step), step.clip(0, self.network.calendar.steps - 1)
        restarts = self.stations.restarts[day] & (day == step)
        known = (self.stations.values[station, day] - np.sum(basis * own[station, :-1], axis=1)) / np.exp(
            own[station, -1]
        )
        # Where the neighbours explain nothing, the error is the innovation itself, which has no memory.
        share = np.clip((1 - self.dependence.gaussian_root(around)[1]) / memory.explained, 0, 1)
        # A restart draws the whole anomaly's error, which the memory narrows, unless the vines were fitted to restarts.
        narrowing = np.where(
            restarts & (not self.stations.sparse), variance_ratio(memory, shared.impulse_response()), 1
        )
        return _Days(
            quantiles=self.dependence.root_quantiles(around),
            scale=np.exp(basis[:, SCALE_TERMS] @ shared.scale_season) * np.where(restarts, shared.anomaly_sd, 1),
            continues=continues,
            restarts=restarts,
            known=np.where((station >= 0) & (day == step), known, np.nan),
            mix=np.sqrt(np.column_stack([share * narrowing, 1 - share])),
        )


@serial_kernel
def _run_forward(
    shared: Shared,
    weights: Float[Array, " order"],
    lags: Float[Array, "order paths"],
    days: _Days,
    with_memory: Float[Array, "cells paths"],
    without: Float[Array, "cells paths"],
) -> tuple[Float[Array, "order paths"], Float[Array, "cells paths"]]:
    def one_day(lags: Array, inputs: tuple[_Days, Array, Array]) -> tuple[Array, Array]:
        day, first, second = inputs
        place = (day.mix[0] * first + day.mix[1] * second - LEVELS[0]) / (LEVELS[1] - LEVELS[0])
        below = jnp.clip(place.astype(jnp.int32), 0, len(LEVELS) - 2)
        innovation = day.quantiles[below] + (place - below) * jnp.diff(day.quantiles)[below]
        lags = jnp.where(day.continues, lags, 0)
        anomaly = day.scale * innovation + jnp.where(day.restarts, 0, weights @ lags)
        anomaly = jnp.where(jnp.isnan(day.known), anomaly, day.known)
        return jnp.concatenate([anomaly[None], lags[:-1]]), anomaly

    return lax.scan(one_day, lags, (days._replace(quantiles=shared.errors_at(days.quantiles)), with_memory, without))
