"""What a fit knows of its stations, and the margins that they give any other site."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jaxcyl.models.local_vine.margin_fit import MarginFit, well_determined
from jaxcyl.models.local_vine.margins import Cells, Margins, restart_scores
from jaxcyl.models.local_vine.network import Network
from jaxcyl.spatial.kriging import Kriging

_PRIOR_STATIONS = 10


@dataclass(frozen=True, eq=False)
class Stations:
    values: Cells
    margins: Margins
    converged: bool
    scores: Cells
    """Of the innovations, on the days that have all their lags."""
    restarts: Bool[np.ndarray, " days"]
    """The days on which most observed stations lack a lag: the first ones, and those after a common gap."""
    restart_scores: Float[np.ndarray, "stations restarts"]
    anchors: Bool[np.ndarray, " stations"]
    """Those whose coefficients are kriged."""
    kriging: Kriging

    @classmethod
    def of(cls, network: Network, values: Cells, fit: MarginFit) -> Self:
        margins, basis, observed = fit.margins, fit.series.basis, ~np.isnan(values)
        restarts = 2 * fit.series.counted.sum(axis=0) < observed.sum(axis=0)
        anchors = well_determined(observed, basis)
        places, covariates = network.coordinates, network.covariates(network.coordinates, network.altitude)
        kriging = Kriging.fit(
            places[anchors], margins.station[anchors], covariates[anchors], geographic=network.columns.geographic
        )
        of_anomalies = restart_scores(margins, values, basis)[:, restarts]
        return cls(values, margins, fit.converged, fit.scores(), restarts, of_anomalies, anchors, kriging)

    @cached_property
    def guides(self) -> Cells:
        """The scores that a new site is conditioned on."""
        guides = self.scores.copy()
        guides[:, self.restarts] = self.restart_scores
        return guides

    @cached_property
    def error_factor(self) -> Float[np.ndarray, "coefficients coefficients"]:
        """The Cholesky factor of the correlation between the coefficients' kriging errors, shrunk towards none."""
        mean, variance = self.kriging.leave_one_out()
        errors = (self.kriging.values - mean) / np.sqrt(np.maximum(variance, 1e-300))
        products = errors.T @ errors + _PRIOR_STATIONS * np.eye(errors.shape[1])
        return np.linalg.cholesky(products / np.sqrt(np.outer(np.diag(products), np.diag(products))))
