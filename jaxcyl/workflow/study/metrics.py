"""Performance over replicates, each figure with its Monte Carlo standard error."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

PerReplicate = Float[np.ndarray, " replicates"]


class Figure(NamedTuple):
    value: float
    se: float
    """NaN for one replicate."""


def mean(values: PerReplicate) -> Figure:
    with np.errstate(invalid="ignore"):
        spread = values.std(ddof=1) if len(values) > 1 else math.nan
    return Figure(float(values.mean()), float(spread) / math.sqrt(len(values)))


def rate(hits: Bool[np.ndarray, " replicates"]) -> Figure:
    share = float(hits.mean())
    return Figure(share, math.sqrt(share * (1 - share) / len(hits)) if len(hits) > 1 else math.nan)


def recovery(
    estimate: PerReplicate, truth: PerReplicate, lower: PerReplicate, upper: PerReplicate, turn: float | None
) -> dict[str, Figure]:
    """An angle's error is the shorter way round, and its interval runs upwards from lower to upper.

    There is no coverage if no replicate has an interval. Otherwise one without an interval is a miss.
    """
    if turn is None:
        error, covered = estimate - truth, (lower <= truth) & (truth <= upper)
    else:
        error = (estimate - truth + turn / 2) % turn - turn / 2
        covered = (truth - lower) % turn <= (upper - lower) % turn
    mse = mean(error**2)
    root = math.sqrt(mse.value)
    figures = {"bias": mean(error), "rmse": Figure(root, mse.se / (2 * root) if root else mse.se), "mse": mse}
    return figures if np.isnan(lower).all() else figures | {"coverage": rate(covered)}
