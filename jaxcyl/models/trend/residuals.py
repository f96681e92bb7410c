"""What a bandwidth leaves over: residuals, and the covariance of the errors behind them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcyl.distributions.angles import wrap
from jaxcyl.errors import InputError
from jaxcyl.inference.runtime import ParallelMap
from jaxcyl.models.trend.bandwidths import Matrix
from jaxcyl.models.trend.covariance import Covariance, Waves, fit_covariance
from jaxcyl.models.trend.data import Data, LeaveOut
from jaxcyl.models.trend.estimate import estimate_at
from jaxcyl.models.trend.layout import Placed
from jaxcyl.spatial.neighbours import spacings

_FEWEST_PLACES = 10


class Residuals(NamedTuple):
    """Each row against its estimate from the other rows: NaN for a row that is not used, or has no neighbour."""

    angle: Float[np.ndarray, " rows"]
    noise_gain: Float[np.ndarray, " rows"]
    covariance: Covariance
    correlogram: pd.DataFrame


def leave_one_out_residuals(sites: Placed, bandwidth: Matrix, data: Data, parallel_map: ParallelMap) -> Residuals:
    """Unlike the plain residuals, these do not vanish as the bandwidth shrinks."""
    waves = Waves.for_sites(sites.places)
    # A new site has no earlier rows of its own, so they are left out too, where enough other places remain.
    leave_out = LeaveOut.within(0.0 if len(spacings(sites.places[data.used])) >= _FEWEST_PLACES else None)
    probes = waves.probes(sites.places)
    others = estimate_at(sites, bandwidth, data, probes, parallel_map, leave_out)
    angle = np.where(data.used, wrap(data.angle - others.angle), np.nan)
    if (known := np.isfinite(angle)).sum() < 5:
        raise InputError(
            f"model.bandwidth: only {known.sum()} sites have a neighbour within the bandwidth. Widen `matrix` or "
            "`largest`. Both are in the covariates' units, which are km for data.lon and data.lat."
        )
    # A few wild extrapolations at the edge of the data would swamp the variogram.
    calm = known & (others.noise_gain <= max(1, np.median(others.noise_gain[known])))
    fitted = fit_covariance(sites.places[calm], np.sin(angle[calm]), (probes - others.columns)[calm], waves)
    return Residuals(angle, others.noise_gain, *fitted)
