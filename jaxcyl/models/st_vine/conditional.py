"""The distribution of the value at new sites, given their covariate and neighbours: equations (6) and (7) of Gräler."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import ArrayLike

from jaxcyl.errors import InputError
from jaxcyl.inference.runtime import require_float64
from jaxcyl.models.st_vine.level_error import UncertainMargins
from jaxcyl.models.st_vine.margins import DatedMargins
from jaxcyl.models.st_vine.score_distributions import ByRow, ScoreDistributions


@dataclass(frozen=True, eq=False, repr=False)
class Conditional:
    """The predictive distribution of each row. Arguments broadcast against the rows, which are the last axis.

    A row without a prediction gives NaN; `status` says why.
    """

    status: np.ndarray
    _scores: ScoreDistributions
    _margins: DatedMargins | UncertainMargins
    _has_density: bool

    @property
    def mean(self) -> ByRow:
        values, weights, _ = self._quadrature
        return np.sum(weights * values, axis=0)

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        probability = self._by_row(probability)
        if np.any((probability <= 0) | (probability >= 1)):
            raise InputError("A quantile needs a probability between 0 and 1, such as 0.95.")
        return self._margins.quantile(self._evaluate("quantile", probability))

    def cdf(self, value: ArrayLike) -> np.ndarray:
        # Just above the value, so that an empirical margin's ties count as below it.
        above = self._by_row(value) * (1 + 1e-14 * np.sign(self._by_row(value))) + 1e-300
        return self._evaluate("cdf", self._margins.score_and_log_prob(above)[0])

    def exceedance(self, value: ArrayLike) -> np.ndarray:
        """The probability of a larger value."""
        return 1 - self.cdf(value)

    def log_prob(self, value: ArrayLike) -> np.ndarray:
        """The log-density, per unit of value."""
        if not self._has_density:
            raise InputError("Empirical margins have no density. Use cdf, or another model.margins.family.")
        score, log_margin = self._margins.score_and_log_prob(self._by_row(value))
        return self._evaluate("log_prob", score) + (score**2 + np.log(2 * np.pi)) / 2 + log_margin

    def crps(self, observed: ArrayLike) -> ByRow:
        """E|Y - y| - E|Y - Y'| / 2, for one observation of each row."""
        values, weights, below = self._quadrature
        return np.sum(weights * (abs(values - np.asarray(observed)) - values * (2 * below - 1)), axis=0)

    @cached_property
    def _quadrature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        require_float64()
        nodes, weights, below = self._scores.quadrature()
        return self._margins.quantile(nodes), weights, below

    def _by_row(self, argument: ArrayLike) -> np.ndarray:
        return np.asarray(argument, dtype=float) + np.zeros(len(self.status))

    def _evaluate(self, method: str, argument: np.ndarray) -> np.ndarray:
        require_float64()
        return np.where(np.isnan(argument), np.nan, self._scores.at(method, argument))
