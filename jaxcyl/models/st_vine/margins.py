"""One margin for each station, site or row."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcyl.inference.runtime import serial_kernel
from jaxcyl.models.st_vine.empirical_margin import Empirical
from jaxcyl.models.st_vine.margin_families import Family, Gamma, Gev, LogNormal, Parameters, Series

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
    """NaN parameters mark a margin that is not known."""

    name: str
    parameters: Parameters
    converged: Bool[np.ndarray, " series"]

    @classmethod
    def of(cls, name: str, parameters: Parameters) -> Self:
        return cls(name, parameters, np.ones(len(parameters), bool))

    @classmethod
    def fit(cls, name: str, series: Series, pooled: bool = False) -> Self:
        """A series that is constant or shorter than MIN_VALUES gets no margin."""
        family, count = MARGIN_FAMILIES[name], len(series)
        series = without_zeros(name, series.reshape(1, -1) if pooled else series)
        usable = can_have_margin(series)
        parameters, converged = np.full((len(series), len(family.names)), np.nan), np.ones(len(series), bool)
        if usable.any():
            parameters[usable], converged[usable] = family.fit(series[usable])
        margins = cls(name, parameters, converged)
        return margins[np.zeros(count, int)] if pooled else margins

    @property
    def family(self) -> Family:
        return MARGIN_FAMILIES[self.name]

    @property
    def known(self) -> Bool[np.ndarray, " series"]:
        return ~np.isnan(self.parameters[:, 0])

    def __getitem__(self, index: np.ndarray | slice) -> Self:
        return replace(self, parameters=self.parameters[index], converged=self.converged[index])

    def only(self, keep: Bool[np.ndarray, " series"]) -> Self:
        """Forget the others."""
        return type(self)(self.name, np.where(keep[:, None], self.parameters, np.nan), self.converged | ~keep)

    def otherwise(self, fallback: Self) -> Self:
        return replace(self, parameters=np.where(self.known[:, None], self.parameters, fallback.parameters))

    def quantile(self, score: Float[np.ndarray, "... series"]) -> Float[np.ndarray, "... series"]:
        return self.family.quantile(score, self.parameters)

    def score_and_log_prob(self, values: Float[np.ndarray, "... series"]) -> tuple[np.ndarray, np.ndarray]:
        """Φ⁻¹(F(y)) and log f(y), NaN where the value or its margin is. Any shape reuses one compiled block."""
        results = np.full((2, values.size), np.nan)
        cells = np.flatnonzero(~np.isnan(values) & self.known)
        flat = values.ravel()
        for first in range(0, len(cells), _BLOCK):
            block = np.resize(cells[first : first + _BLOCK], _BLOCK)
            results[:, block] = _evaluate(self.name, flat[block], self.parameters[block % len(self.parameters)])
        return results[0].reshape(values.shape), results[1].reshape(values.shape)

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
