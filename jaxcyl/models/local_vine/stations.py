"""What a fit knows of its stations, and the margins that they give any other site."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jaxcyl.models.local_vine.margin_fit import MarginFit, well_determined
from jaxcyl.models.local_vine.margins import Cells, Margins, Series, is_sparse, normal_scores
from jaxcyl.models.local_vine.network import Network, first_available
from jaxcyl.spatial.kriging import Kriging

_PRIOR_STATIONS = 10
_LENDERS, _CANDIDATE_LENDERS = 3, 20


@dataclass(frozen=True, eq=False)
class Stations:
    values: Cells
    margins: Margins
    converged: bool
    scores: Cells
    """What the vines are fitted to."""
    restarts: Bool[np.ndarray, " days"]
    """The days whose anomalies stand in for innovations, because lags are missing."""
    guides: Cells
    """The scores that a new site is conditioned on: one for every observed value."""
    anchors: Bool[np.ndarray, " stations"]
    """Those whose coefficients are kriged."""
    kriging: Kriging

    @classmethod
    def of(cls, network: Network, values: Cells, fit: MarginFit) -> Self:
        margins, anchors = fit.margins, well_determined(fit.observed, fit.series.basis)
        places, covariates = network.coordinates, network.covariates(network.coordinates, network.altitude)
        kriging = Kriging.fit(
            places[anchors], margins.station[anchors], covariates[anchors], geographic=network.columns.geographic
        )
        return cls(values, margins, fit.converged, fit.scores(), fit.restarts, _guides(network, fit), anchors, kriging)

    @cached_property
    def sparse(self) -> bool:
        return is_sparse(~np.isnan(self.values), self.restarts)

    @cached_property
    def error_factor(self) -> Float[np.ndarray, "coefficients coefficients"]:
        """The Cholesky factor of the correlation between the coefficients' kriging errors, shrunk towards none."""
        mean, variance = self.kriging.leave_one_out()
        errors = (self.kriging.values - mean) / np.sqrt(np.maximum(variance, 1e-300))
        products = errors.T @ errors + _PRIOR_STATIONS * np.eye(errors.shape[1])
        return np.linalg.cholesky(products / np.sqrt(np.outer(np.diag(products), np.diag(products))))


def _guides(network: Network, fit: MarginFit) -> Cells:
    """A missing lag borrows the nearest stations' mean anomaly, so that one gap does not cost several more days."""
    anomalies, order = fit.series.values, len(fit.correction.shared.atanh_partial)
    is_lag = np.any([np.roll(fit.observed, -lag, axis=1) for lag in range(order + 1)], axis=0)
    station, day = np.nonzero(is_lag & ~fit.observed)
    ranked = network.ranked(network.separations)[:, :_CANDIDATE_LENDERS][station]
    lenders = first_available(ranked, fit.observed[ranked, day[:, None]], _LENDERS)
    borrowed = np.where(lenders < 0, 0, anomalies[lenders, day[:, None]])
    filled = anomalies.copy()
    filled[station, day] = borrowed.sum(axis=1) / np.maximum(np.sum(lenders >= 0, axis=1), 1)
    guides = np.array(normal_scores(fit.correction, Series(filled, fit.observed, fit.series.basis)))
    guides[:, fit.restarts] = fit.restart_scores()
    return guides
