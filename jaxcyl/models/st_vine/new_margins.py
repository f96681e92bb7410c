"""Margins at sites without data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxcyl.models.st_vine.margins import Margins
from jaxcyl.models.st_vine.places import Places
from jaxcyl.spatial.kriging import Kriging
from jaxcyl.spatial.variogram import Covariance

_IDW_STATIONS = 9
_LEEWAY = 0.25
"""Regressors and coefficients may leave the stations' range by this share of it."""
_CHECKED_SCORES = np.array([[-1.0], [0.0], [1.0]])


class Guess(NamedTuple):
    margins: Margins
    shift_sd: Float[np.ndarray, " sites"]
    """The margin's error, as the standard deviation of a shift of its normal scores."""


@dataclass(frozen=True, eq=False)
class Interpolation:
    """From the stations' margins to others, by `kriging`, `lm_idw` or `idw`."""

    method: str
    stations: Places
    margins: Margins
    covariate: Margins | None = None
    """The covariate's margins at the same stations. Kriging regresses on their level."""
    covariance: Covariance | None = None
    """None estimates it."""

    @classmethod
    def for_each_use(
        cls, method: str, stations: Places, value: Margins, covariate: Margins | None, kept: Mapping[str, Covariance]
    ) -> dict[str, Self]:
        """For the value's margin, the covariate's, and the value's where the covariate's own is known."""
        known = value.known
        uses: dict[str, tuple[Margins, Margins | None]] = {"value": (value[known], None)}
        if covariate is not None:
            uses |= {"covariate": (covariate[known], None), "value_given_covariate": (value[known], covariate[known])}
        return {use: cls(method, stations[known], *margins, kept.get(use)) for use, margins in uses.items()}

    def at(self, sites: Places, covariate: Margins | None = None) -> Guess:
        if self.method != "kriging":
            return Guess(Margins.of(self.margins.name, self._weighted(sites)), np.zeros(len(sites)))
        regressors = _within(self._regressors(sites, covariate), self.kriging.covariates, _LEEWAY)
        kriged = self.kriging.predict(sites.coordinates, regressors)
        return Guess(self._from(kriged.mean), np.sqrt(self._shift_factor * kriged.variance[:, 0]))

    @cached_property
    def kriging(self) -> Kriging:
        return Kriging.fit(
            self.stations.coordinates,
            self.margins.family.coefficients(self.margins.parameters),
            self._regressors(self.stations, self.covariate),
            geographic=self.stations.geographic,
            covariance=self.covariance,
        )

    def _regressors(self, places: Places, covariate: Margins | None) -> Float[np.ndarray, "places k"]:
        if self.covariate is None or covariate is None:
            return places.altitude[:, None]
        median = covariate.quantile(np.zeros(len(places)))
        lowest = self.covariate.quantile(np.zeros(len(self.stations))).min()
        return np.column_stack([places.altitude, np.log(np.maximum(median, lowest / 10)) if lowest > 0 else median])

    def _from(self, coefficients: np.ndarray) -> Margins:
        bounded = _within(coefficients, self.kriging.values, _LEEWAY)
        return Margins.of(self.margins.name, self.margins.family.from_coefficients(bounded, self.margins.parameters))

    @cached_property
    def _shift_factor(self) -> float:
        """The squared shift of scores per unit of the level's kriging variance, from leaving each station out."""
        left_out = self.kriging.leave_one_out()
        own, guess = self.margins.quantile, self._from(left_out.mean).quantile
        scores = _CHECKED_SCORES
        slope = (own(scores + 1) - own(scores - 1) + guess(scores + 1) - guess(scores - 1)) / 4
        shift = np.divide(own(scores) - guess(scores), slope, out=np.zeros_like(slope), where=slope > 0)
        variance = left_out.variance[:, 0]
        return float(np.mean(np.divide(np.mean(shift**2, axis=0), variance, out=variance * 0, where=variance > 0)))

    def _weighted(self, sites: Places) -> Float[np.ndarray, "sites parameters"]:
        """Gräler's two: weights 1 / distance² on the nine nearest, of the parameters or of their residuals."""
        known = self.margins.parameters
        residuals, trend = known, np.zeros(())
        if self.method == "lm_idw":
            projection = self.stations.projection
            old, new = (
                np.column_stack([projection.to_unit(p.coordinates), p.altitude]) for p in (self.stations, sites)
            )
            centre, mean = old.mean(axis=0), known.mean(axis=0)
            slopes = np.linalg.lstsq(old - centre, known - mean, rcond=1e-9)[0]
            residuals, trend = known - (old - centre) @ slopes, (new - centre) @ slopes
        unit = self.stations.diagonal
        apart, nearest = sites.nearest(self.stations, _IDW_STATIONS, unit=unit)
        weights = np.maximum(apart / unit, 1e-12) ** -2
        weighted = np.einsum("sn,snp->sp", weights / weights.sum(axis=1, keepdims=True), residuals[nearest])
        # A trend could give a negative scale, or quantiles that cross.
        parameters = _within(trend + weighted, known, 0)
        return np.sort(parameters, axis=1) if self.margins.name == "empirical" else parameters


def _within(values: np.ndarray, known: np.ndarray, leeway: float) -> np.ndarray:
    slack = leeway * np.ptp(known, axis=0)
    return values.clip(known.min(axis=0) - slack, known.max(axis=0) + slack)
