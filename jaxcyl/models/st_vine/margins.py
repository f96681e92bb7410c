"""One margin for each station, site or row."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcyl.inference.runtime import require_float64, serial_kernel
from jaxcyl.models.st_vine.empirical_margin import Empirical
from jaxcyl.models.st_vine.margin_families import Family, Gamma, Gev, LogNormal, Parameters, Series
from jaxcyl.models.st_vine.seasons import Season, Waves, deseasonalised, fit_seasons, seasonal_mean

MARGIN_FAMILIES: dict[str, Family] = {
    "gev": Gev(),
    "lognormal": LogNormal(),
    "gamma": Gamma(),
    "empirical": Empirical(),
}
MIN_VALUES = 20
SCORE_LIMIT = 5.0
"""Observed scores are clipped here, so that a value outside a fitted support cannot dominate its neighbourhoods."""
_BLOCK = 2048


@dataclass(frozen=True, eq=False)
class Margins:
    """`parameters` describe all of a series' values together, and are NaN where its margin is not known."""

    name: str
    parameters: Parameters
    season: Season
    converged: Bool[np.ndarray, " series"]

    @classmethod
    def of(cls, name: str, parameters: Parameters, season: Season | None = None) -> Self:
        season = np.ones((len(parameters), 1)) if season is None else season
        return cls(name, parameters, season, np.ones(len(parameters), bool))

    @classmethod
    def fit(cls, name: str, series: Series, waves: Float[np.ndarray, "times waves"], pooled: bool = False) -> Self:
        """A series that is constant or shorter than MIN_VALUES gets no margin."""
        if pooled:
            return cls.fit(name, series.reshape(1, -1), np.tile(waves, (len(series), 1)))[np.zeros(len(series), int)]
        family, series = MARGIN_FAMILIES[name], without_zeros(name, series)
        margins, usable = cls.of(name, np.full((len(series), len(family.names)), np.nan)), can_have_margin(series)
        if usable.any():
            margins.parameters[usable], margins.converged[usable] = family.fit(series[usable])
        if not waves.shape[1]:
            return margins
        return replace(margins, season=fit_seasons(margins.on(waves[:, None, :0]).observed_scores(series.T).T, waves))

    @property
    def family(self) -> Family:
        return MARGIN_FAMILIES[self.name]

    @property
    def known(self) -> Bool[np.ndarray, " series"]:
        return ~np.isnan(self.parameters[:, 0])

    @property
    def has_density(self) -> bool:
        return self.name != "empirical"

    @property
    def seasonal(self) -> bool:
        return self.season.shape[1] > 1

    def __getitem__(self, index: np.ndarray) -> Self:
        return type(self)(self.name, self.parameters[index], self.season[index], self.converged[index])

    def only(self, keep: Bool[np.ndarray, " series"]) -> Self:
        """Forget the others."""
        parameters, season = (np.where(keep[:, None], part, np.nan) for part in (self.parameters, self.season))
        return type(self)(self.name, parameters, season, self.converged | ~keep)

    def replaced(self, chosen: Bool[np.ndarray, " series"], others: Self) -> Self:
        """With `others` in the places of the chosen ones."""
        parameters, season = self.parameters.copy(), self.season.copy()
        parameters[chosen], season[chosen] = others.parameters, others.season
        return replace(self, parameters=parameters, season=season)

    def overall_quantile(self, score: float | Float[np.ndarray, "... 1"]) -> Float[np.ndarray, "... series"]:
        """Of all seasons together."""
        return self.family.quantile(score + np.zeros(len(self.parameters)), self.parameters)

    def on(self, waves: Waves) -> "DatedMargins":
        """At some times, whose axes broadcast against [..., series]."""
        return DatedMargins(self, waves)


class DatedMargins(NamedTuple):
    margins: Margins
    waves: Waves

    def quantile(self, score: Float[np.ndarray, "... series"]) -> Float[np.ndarray, "... series"]:
        margins = self.margins
        overall = seasonal_mean(margins.season, self.waves) + margins.season[:, 0] * score
        return margins.family.quantile(overall, margins.parameters)

    def score_and_log_prob(self, values: Float[np.ndarray, "... series"]) -> tuple[np.ndarray, np.ndarray]:
        """Φ⁻¹(F(y)) and log f(y), NaN where the value or its margin is. Any shape reuses one compiled block."""
        require_float64()
        margins, results, flat = self.margins, np.full((2, values.size), np.nan), values.ravel()
        cells = np.flatnonzero(~np.isnan(values) & margins.known)
        for first in range(0, len(cells), _BLOCK):
            block = np.resize(cells[first : first + _BLOCK], _BLOCK)
            results[:, block] = _evaluate(margins.name, flat[block], margins.parameters[block % values.shape[-1]])
        score, log_prob = results.reshape(2, *values.shape)
        return deseasonalised(score, log_prob, margins.season, self.waves)

    def observed_scores(self, values: Float[np.ndarray, "... series"]) -> Float[np.ndarray, "... series"]:
        return self.score_and_log_prob(values)[0].clip(-SCORE_LIMIT, SCORE_LIMIT)


def can_have_margin(series: Series) -> Bool[np.ndarray, " series"]:
    varies = np.fmax.reduce(series, axis=1) > np.fmin.reduce(series, axis=1)
    return varies & (np.sum(~np.isnan(series), axis=1) >= MIN_VALUES)


def without_zeros(name: str, series: Series, pooled: bool = False) -> Series:
    """For a family on y > 0, a zero is below the detection limit: half its series' smallest positive value."""
    if not MARGIN_FAMILIES[name].positive:
        return series
    smallest = np.min(series, axis=None if pooled else 1, where=series > 0, initial=np.inf, keepdims=True)
    return np.where((series == 0) & np.isfinite(smallest), smallest / 2, series)


@partial(serial_kernel, static_argnums=0)
def _evaluate(name: str, values: Float[Array, " n"], parameters: Float[Array, "n p"]) -> Float[Array, "2 n"]:
    family = MARGIN_FAMILIES[name]
    return jnp.stack([family.score(values, parameters), family.log_prob(values, parameters)])
