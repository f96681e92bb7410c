"""A margin without a parametric form."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array
from scipy import special

from jaxcyl.models.st_vine.margin_families import Family, Fitted, Parameters, Series, is_ratio_scale

_STEP, _HALF = 0.125, 32
_SCORES = _STEP * np.arange(-_HALF, _HALF + 1)


class Empirical(Family):
    """The sample's quantiles at the normal scores -4, -3.875, ..., 4, joined by straight lines.

    The i-th smallest of n values has probability i / (n + 1). Beyond the sample the lines go on with the slope
    of its outermost unit of score, but never below 0 if the sample is not.
    """

    names = tuple(f"score_{score:g}" for score in _SCORES)

    def fit(self, series: Series) -> Fitted:
        return np.stack([_quantiles(np.sort(row[~np.isnan(row)])) for row in series]), np.ones(len(series), bool)

    def score(self, value: Array, parameters: Array) -> Array:
        above, gap = value[..., None] - parameters[..., :-1], jnp.diff(parameters, axis=-1)
        passed = jnp.clip(above / jnp.where(gap > 0, gap, 1), 0, 1)
        first, last = (
            _SCORES[0] + _STEP * jnp.where(gap > 0, passed, flat).sum(axis=-1) for flat in (above > 0, above >= 0)
        )
        # A tied value takes the middle of its probabilities, as with mid-ranks.
        outside = (value > parameters[..., -1]) * 1.0 - (value < parameters[..., 0])
        return ndtri((ndtr(first) + ndtr(last)) / 2) + 5 * outside

    def log_prob(self, value: Array, parameters: Array) -> Array:
        """There is no density, so this adds nothing to a pseudo-likelihood."""
        return jnp.zeros_like(value)

    def quantile(self, score: np.ndarray, parameters: Parameters) -> np.ndarray:
        position, series = np.clip(score / _STEP + _HALF, 0, 2 * _HALF), np.arange(len(parameters))
        below = np.minimum(np.nan_to_num(position).astype(int), 2 * _HALF - 1)
        lower, upper = parameters[series, below], parameters[series, below + 1]
        return lower + (position - below) * (upper - lower)

    def logs_level(self, known: Parameters) -> bool:
        return is_ratio_scale(*_moments(known))

    def coefficients(self, known: Parameters) -> np.ndarray:
        mean, sd = _moments(known)
        return np.column_stack([np.log(mean) if self.logs_level(known) else mean, np.log(sd)])

    def from_coefficients(self, coefficients: np.ndarray, known: Parameters) -> np.ndarray:
        """The stations' average shape, with the given mean and standard deviation."""
        mean, sd = _moments(known)
        shape = np.mean((known - mean[:, None]) / sd[:, None], axis=0)
        level = np.exp(coefficients[:, :1]) if self.logs_level(known) else coefficients[:, :1]
        return np.maximum(level + np.exp(coefficients[:, 1:]) * shape, 0 if known.min() >= 0 else -np.inf)


def _quantiles(ordered: np.ndarray) -> np.ndarray:
    scores = special.ndtri(np.arange(1, len(ordered) + 1) / (len(ordered) + 1))
    inner_low, inner_high = np.interp([scores[0] + 1, scores[-1] - 1], scores, ordered)
    below = (inner_low - ordered[0]) * np.minimum(_SCORES - scores[0], 0)
    above = (ordered[-1] - inner_high) * np.maximum(_SCORES - scores[-1], 0)
    return np.maximum(np.interp(_SCORES, scores, ordered) + below + above, 0 if ordered[0] >= 0 else -np.inf)


def _moments(quantiles: Parameters) -> tuple[np.ndarray, np.ndarray]:
    weights = special.softmax(-(_SCORES**2) / 2)
    mean = quantiles @ weights
    return mean, np.sqrt((quantiles - mean[:, None]) ** 2 @ weights)
