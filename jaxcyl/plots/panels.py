"""Panels that several models draw."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from jaxcyl.plots.chart import BLUE, GREY, INK

_MOST_QUANTILES = 1500


def normal_quantiles(axes: Axes, scores: Float[np.ndarray, "..."], title: str) -> None:
    """A Q-Q plot, with the pointwise 95% band of independent standard normals."""
    ordered = np.sort(scores[np.isfinite(scores)])
    count = len(ordered)
    rank = np.arange(1, count + 1)
    if count > _MOST_QUANTILES:
        # Every point of the tails, and fewer in the crowded middle.
        lower = np.unique(np.geomspace(1, count / 2, _MOST_QUANTILES // 2).astype(int))
        rank = np.concatenate([lower, count + 1 - lower[::-1]])
    expected = ndtri((rank - 0.375) / (count + 0.25))
    band = (ndtri(betaincinv(rank, count + 1 - rank, level)) for level in (0.025, 0.975))
    axes.fill_between(expected, *band, color=GREY, alpha=0.3, linewidth=0)
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    axes.plot(expected, ordered[rank - 1], ".", markersize=3.5)
    axes.set(xlabel="normal quantile", ylabel="residual", title=title)


def series_with_band(axes: Axes, times: np.ndarray, predicted: pd.DataFrame, observed: np.ndarray | None) -> None:
    axes.fill_between(
        times, predicted.value_lower, predicted.value_upper, color=BLUE, alpha=0.22, linewidth=0, label="95% interval"
    )
    axes.plot(times, predicted.value_mean, color=BLUE, linewidth=1.1, label="predicted mean")
    if observed is not None:
        axes.plot(times, observed, ".", color=INK, markersize=3.5, label="observed")
    axes.margins(x=0.005)
