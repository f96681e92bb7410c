"""Godambe's sandwich covariance with days as serially correlated replicates, and the CLIC."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcyl.models.local_vine.density import Params
from jaxcyl.models.local_vine.objective import Objective, Vector

Influence = Callable[[Float[np.ndarray, "stations days"]], Float[np.ndarray, " days"]]
"""Given a statistic's gradient in the scores, each day's effect on it by way of the estimated margins."""

NEARLY_GAUSSIAN_DF = 200


class Godambe(NamedTuple):
    covariance: Float[np.ndarray, "parameters parameters"]
    """0 for parameters that are not free, and NaN for those that the data do not determine."""
    log_likelihood: float
    effective_parameters: float
    """tr(J H⁻¹)."""
    daily_effects: Float[np.ndarray, "days parameters"] | None = None
    """How much each day moved the estimate. They are not saved."""

    @property
    def clic(self) -> float:
        return 2 * (self.effective_parameters - self.log_likelihood)


def long_run_covariance(daily: Float[np.ndarray, "days n"]) -> Float[np.ndarray, "n n"]:
    """The covariance of the sum over days, with Bartlett's weights up to lag ⌊4 (N / 100)^(2/9)⌋ (Newey and West)."""
    lags = int(4 * (np.any(daily, axis=1).sum() / 100) ** (2 / 9))
    total = daily.T @ daily
    for lag in range(1, lags + 1):
        product = daily[lag:].T @ daily[:-lag]
        total += (1 - lag / (lags + 1)) * (product + product.T)
    return total


def godambe(
    objective: Objective,
    position: Vector,
    influence: Influence | None = None,
    after_column: Callable[[int, int], None] = lambda done, total: None,
) -> Godambe:
    """H⁻¹ J H⁻¹. One shifted gradient gives a column of H, each day's score, and the margins' part in that score.

    The CLIC's penalty leaves out the margins, which all candidates share.
    """
    here, free = objective.evaluate(position), objective.free & ~at_gaussian_limit(objective, position)
    sensitivity, (daily, through_margins) = np.empty((free.sum(),) * 2), np.zeros((2, len(here.daily), free.sum()))
    for column, axis in enumerate(np.eye(len(position))[free]):
        there = objective.evaluate(position + objective.step * axis)
        sensitivity[column] = (here.gradient - there.gradient)[free] / objective.step
        daily[:, column] = (there.daily - here.daily) / objective.step
        if influence is not None:
            through_margins[:, column] = influence((there.by_score - here.by_score) / objective.step)
        after_column(column + 1, len(sensitivity))
    spectrum, vectors = np.linalg.eigh((sensitivity + sensitivity.T) / 2)
    curved = spectrum > 1e-9 * spectrum.max(initial=0)
    inverse = vectors[:, curved] / spectrum[curved] @ vectors[:, curved].T
    effects = np.zeros((len(daily), len(position)))
    effects[:, free] = (daily + through_margins) @ inverse
    covariance = long_run_covariance(effects)
    undetermined = objective.free.copy()
    undetermined[free] = np.sum(vectors[:, ~curved] ** 2, axis=1) > 1e-4
    covariance[undetermined] = covariance[:, undetermined] = np.nan
    return Godambe(covariance, float(here.value), float(np.trace(long_run_covariance(daily) @ inverse)), effects)


def at_gaussian_limit(objective: Objective, position: Vector) -> np.ndarray:
    """Degrees of freedom that have run off towards infinity, where the likelihood is flat in them."""
    params, has_df = Params.of(position), Params.of(objective.free).df
    large = params.df > np.log(NEARLY_GAUSSIAN_DF - 2)
    return Params(np.zeros(params.tau.shape, bool), large, np.all(large[has_df])).vector()
