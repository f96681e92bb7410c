"""How much a difference in altitude separates two stations."""

import numpy as np
from jaxtyping import Float

from jaxcyl.models.st_vine.places import Places, spread_evenly

_MOST_STATIONS = 500
_STEPS = 2.0 ** (np.arange(-6, 7) / 2)


def estimate_altitude_scale(places: Places, scores: Float[np.ndarray, "steps stations"], neighbours: int) -> float:
    """The scale under which stations are most like their nearest neighbours.

    Unlikeness is the mean squared difference of simultaneous scores, with weight 1 / k for the k-th neighbour. The
    best scale of a grid is taken if it beats 0 by two standard errors over the stations.
    """
    active = ~np.isnan(scores).all(axis=0)
    places, scores = places[active], scores[:, active]
    if not np.ptp(places.altitude):
        return 0.0
    centres, unit = spread_evenly(len(places), _MOST_STATIONS), places.diagonal
    seen, filled = ~np.isnan(scores) * 1.0, np.nan_to_num(scores)
    together = seen[:, centres].T @ seen
    squares = (filled[:, centres] ** 2).T @ seen + seen[:, centres].T @ filled**2 - 2 * filled[:, centres].T @ filled
    # Stations that never overlap count as independent.
    unlike = np.divide(squares, together, out=np.full_like(squares, 2), where=together > 0)

    def unlikeness(scale: float) -> Float[np.ndarray, " centres"]:
        nearest = places[centres].nearest(places, neighbours + 1, scale, unit)[1]
        other = nearest != centres[:, None]
        weights = other / np.maximum(np.cumsum(other, axis=1), 1)
        return np.average(np.take_along_axis(unlike, nearest, axis=1), axis=1, weights=weights)

    reach = np.median(places[centres].nearest(places, neighbours + 1, unit=unit)[0][:, -1])
    scales = _STEPS * reach / places.altitude.std()
    gains = unlikeness(0) - np.stack([unlikeness(scale) for scale in scales])
    best = np.argmax(gains.mean(axis=1))
    return float(scales[best]) if gains[best].mean() > 2 * gains[best].std() / np.sqrt(len(centres)) else 0.0
