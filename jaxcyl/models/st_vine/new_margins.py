"""Margins at sites without data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxcyl.models.st_vine.level_error import LevelError
from jaxcyl.models.st_vine.margins import Margins
from jaxcyl.models.st_vine.places import Places
from jaxcyl.models.st_vine.seasons import DAYS_PER_YEAR, yearly_waves
from jaxcyl.spatial.kriging import Kriging
from jaxcyl.spatial.variogram import Covariance

_IDW_STATIONS = 9
_LEEWAY = 0.25
"""Regressors and coefficients may leave the stations' range by this share of it."""
_NEAR, _FAR = 1e-30, 1e6
"""Pivots this far below or above the values make an error purely a factor, or purely a term."""
_CHECKED_SCORES = np.array([[-1.0], [0.0], [1.0]])


class Guess(NamedTuple):
    margins: Margins
    error: LevelError
    extrapolated: Bool[np.ndarray, " sites"]

    @classmethod
    def exact(cls, margins: Margins) -> Self:
        return cls(margins, LevelError.none(len(margins.parameters)), np.zeros(len(margins.parameters), bool))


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
        given = self._regressors(sites, covariate)
        regressors = _within(given, self._regressors(self.stations, self.covariate), _LEEWAY)
        if self.method != "kriging":
            beyond = (regressors[:, 0] != given[:, 0]) & (self.method == "lm_idw")
            return Guess.exact(self._weighted(sites))._replace(extrapolated=beyond)
        mean, variance = self.kriging.predict(sites.coordinates, regressors)
        error = self._unit_error.at(np.zeros(len(sites), int))
        error = error._replace(sd=error.sd * np.sqrt(variance[:, 0]))
        return Guess(self._from(mean), error, (regressors != given).any(axis=1))

    @cached_property
    def _coefficients(self) -> Float[np.ndarray, "stations k"]:
        return self.margins.family.coefficients(self.margins.parameters)

    @cached_property
    def kriging(self) -> Kriging:
        return Kriging.fit(
            self.stations.coordinates,
            np.column_stack([self._coefficients, self.margins.season]) if self.margins.seasonal else self._coefficients,
            self._regressors(self.stations, self.covariate),
            geographic=self.stations.geographic,
            covariance=self.covariance,
        )

    def _regressors(self, places: Places, covariate: Margins | None) -> Float[np.ndarray, "places k"]:
        if self.covariate is None or covariate is None:
            return places.altitude[:, None]
        median, lowest = covariate.overall_quantile(0), self.covariate.overall_quantile(0).min()
        return np.column_stack([places.altitude, np.log(np.maximum(median, lowest / 10)) if lowest > 0 else median])

    def _from(self, kriged: Float[np.ndarray, "sites k"]) -> Margins:
        known = self.margins
        coefficients, season = np.hsplit(_within(kriged, self.kriging.values, _LEEWAY), [self._coefficients.shape[1]])
        parameters = known.family.from_coefficients(coefficients, known.parameters)
        return Margins.of(known.name, parameters, _within(season, known.season, 0) if known.seasonal else None)

    @cached_property
    def _unit_error(self) -> LevelError:
        """The error at a kriging variance of 1 in the level, from the quantiles of each station left out in turn."""
        known, left_out = self.margins, self.kriging.leave_one_out()
        months = yearly_waves(np.arange(12) * DAYS_PER_YEAR / 12, known.season.shape[1] // 2)[:, None, None]
        own, guess = (margins.on(months).quantile(_CHECKED_SCORES) for margins in (known, self._from(left_out.mean)))
        spread = (
            float(np.median(np.ptp(known.overall_quantile(2 * _CHECKED_SCORES), axis=0))) / 4 or abs(own).max() or 1.0
        )
        pivot = spread / 4 if known.family.logs_level(known.parameters) else _FAR * (abs(own).max() + spread)
        squares, variance = (
            np.mean((np.arcsinh(own / pivot) - np.arcsinh(guess / pivot)) ** 2, axis=(0, 1)),
            left_out.variance[:, 0],
        )
        sd = np.sqrt(np.mean(np.divide(squares, variance, out=variance * 0, where=variance > 0)))
        floor = 0 if not known.has_density and known.parameters.min() >= 0 else -np.inf
        # On y > 0 the error is a factor all the way down.
        return LevelError(*np.array([[sd], [pivot * (_NEAR if known.family.positive else 1)], [floor]]))

    def _weighted(self, sites: Places) -> Margins:
        """Gräler's two: weights 1 / distance² on the nine nearest, of the parameters or of their residuals."""
        known = np.column_stack([self.margins.parameters, self.margins.season])
        residuals, trend = known, np.zeros(())
        if self.method == "lm_idw":
            to_unit = self.stations.projection.to_unit
            old, new = (np.column_stack([to_unit(at.coordinates), at.altitude]) for at in (self.stations, sites))
            centre = old.mean(axis=0)
            slopes = np.linalg.lstsq(old - centre, known - known.mean(axis=0), rcond=1e-9)[0]
            residuals, trend = known - (old - centre) @ slopes, (new - centre) @ slopes
        unit = self.stations.diagonal or 1.0
        apart, nearest = sites.nearest(self.stations, _IDW_STATIONS, unit=unit)
        weights = np.maximum(apart / unit, 1e-12) ** -2
        weighted = np.einsum("sn,snp->sp", weights / weights.sum(axis=1, keepdims=True), residuals[nearest])
        # A trend could give a negative scale, or quantiles that cross.
        parameters, season = np.hsplit(_within(trend + weighted, known, 0), [self.margins.parameters.shape[1]])
        name = self.margins.name
        return Margins.of(name, np.sort(parameters, axis=1) if name == "empirical" else parameters, season)


def _within(values: np.ndarray, known: np.ndarray, leeway: float) -> np.ndarray:
    slack = leeway * np.ptp(known, axis=0)
    return values.clip(known.min(axis=0) - slack, known.max(axis=0) + slack)
