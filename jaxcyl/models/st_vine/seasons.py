"""A yearly cycle in a margin: the normal score of its values is mean(t) + spread · z, and z is what the copula sees."""

import numpy as np
from jaxtyping import Float

from jaxcyl.arrays import AnyArray

Waves = Float[AnyArray, "*n waves"]
Season = Float[AnyArray, "*n 1+waves"]
"""The spread, then the amplitudes of the waves in the mean."""

DAYS_PER_YEAR = 365.25
_RIDGE = 4.0
"""A prior sd of 0.5 on the amplitudes, so that a series of a few weeks gets next to none."""


def yearly_waves(days: Float[np.ndarray, "*n"], harmonics: int) -> Waves:
    """cos(2πk · days / 365.25) for k = 1 to `harmonics`, then the sines."""
    angles = 2 * np.pi / DAYS_PER_YEAR * days[..., None] * np.arange(1, harmonics + 1)
    return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)


def wave_names(count: int) -> list[str]:
    return [f"{name}_{k + 1}" for name in ("cos", "sin") for k in range(count // 2)]


def fit_seasons(scores: Float[np.ndarray, "series times"], waves: Float[np.ndarray, "times waves"]) -> Season:
    """Ridge regression of each series of scores. NaN is a gap."""
    seen, filled = ~np.isnan(scores), np.nan_to_num(scores)
    products = np.tensordot(seen, waves[:, :, None] * waves[:, None], 1) + _RIDGE * np.eye(waves.shape[1])
    amplitudes = np.linalg.solve(products, (filled @ waves)[..., None])[..., 0]
    left, total = np.sum((filled - seen * (amplitudes @ waves.T)) ** 2, axis=1), np.sum(filled**2, axis=1)
    return np.column_stack([np.sqrt(np.divide(left, total, out=np.ones(len(left)), where=total > 0)), amplitudes])


def seasonal_mean(season: Season, waves: Waves) -> Float[AnyArray, "*n"]:
    return (season[..., 1:] * waves).sum(axis=-1)


def deseasonalised(score: AnyArray, log_prob: AnyArray, season: Season, waves: Waves) -> tuple[AnyArray, AnyArray]:
    """From the score and log-density under the whole year's margin to those at the given times."""
    spread = season[..., 0]
    dated = (score - seasonal_mean(season, waves)) / spread
    return dated, log_prob + (score**2 - dated**2) / 2 - spread.__array_namespace__().log(spread)
