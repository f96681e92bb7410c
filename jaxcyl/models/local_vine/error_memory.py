"""The serial correlation of what the neighbours leave unexplained.

A station's own quirks fade faster than the weather that it shares with its neighbours. The autoregression, fitted to
both, therefore leaves their innovations negatively correlated in time, and paths that drew them independently would
be too wide: on Spanish temperatures their variance would be double the squared error.
"""

import numpy as np
from jaxtyping import Float

from jaxcyl.models.local_vine.dependence import Dependence, ErrorMemory, Neighbourhoods
from jaxcyl.models.local_vine.margins import Cells
from jaxcyl.models.local_vine.network import Network

NO_MEMORY = ErrorMemory(np.ones(1), 1.0)

_MOST_STATIONS = 100
_PRIOR_PAIRS = 50


def estimate_memory(network: Network, scores: Cells, dependence: Dependence, lags: int) -> ErrorMemory:
    """Pool the autocorrelations of up to 100 stations' errors, each predicted from its neighbours as a new site is."""
    present = np.flatnonzero(~np.isnan(scores).all(axis=1))
    if len(present) < 2:
        return NO_MEMORY
    stations, days = present[:: -(-len(present) // _MOST_STATIONS)], scores.shape[1]
    errors, explained = np.empty((2, len(stations), days))
    for row, station in enumerate(stations):
        separations = network.separations[[station]]
        ranked = network.ranked(separations)[0]
        others = ranked[np.isin(ranked, present) & (ranked != station)]
        others, separations = (np.broadcast_to(array, (days, array.size)) for array in (others, separations))
        altitude = np.full(days, network.altitude[station])
        around = Neighbourhoods.find(network, scores, np.arange(days), others, separations, altitude)
        mean, variance = dependence.gaussian_root(around)
        errors[row], explained[row] = (scores[station] - mean) / np.sqrt(variance), 1 - variance
    observed = ~np.isnan(errors)
    errors = np.nan_to_num(errors) / np.sqrt(np.nanmean(errors**2))
    # The added pairs shrink a lag that gaps leave few pairs for towards 0.
    autocorrelation = [
        np.sum(errors[:, lag:] * errors[:, :-lag]) / (np.sum(observed[:, lag:] & observed[:, :-lag]) + _PRIOR_PAIRS)
        for lag in range(1, min(lags, days // 4))
    ]
    return ErrorMemory(np.r_[1, autocorrelation], max(float(np.median(explained[observed])), 1e-6))


def coloured(white: Float[np.ndarray, "days paths"], memory: ErrorMemory) -> Float[np.ndarray, "days paths"]:
    """Standard normal series with the memory's autocorrelation. They run in a circle, and have no warm-up."""
    circle = np.zeros(len(white))
    circle[: len(memory.autocorrelation)] = memory.autocorrelation
    spectrum = np.maximum(2 * np.fft.rfft(circle).real - 1, 0)
    spectrum /= np.fft.irfft(spectrum, len(white))[0]
    return np.fft.irfft(np.sqrt(spectrum)[:, None] * np.fft.rfft(white, axis=0), len(white), axis=0)


def variance_ratio(memory: ErrorMemory, impulse_response: Float[np.ndarray, " lags"]) -> float:
    """The variance of an anomaly's error with this memory, over that with independent errors."""
    overlap = np.correlate(impulse_response, impulse_response, "full")[len(impulse_response) - 1 :]
    lags = min(len(overlap), len(memory.autocorrelation))
    return max(2 * overlap[:lags] @ memory.autocorrelation[:lags] / overlap[0] - 1, 0.01)
