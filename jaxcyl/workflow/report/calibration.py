"""How held-out observations compare with their predictions."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MultipleLocator
from scipy.special import bdtrik

from jaxcyl.data.columns import Columns
from jaxcyl.distributions.angles import TURN, unwrap_around_mean
from jaxcyl.plots.chart import BLUE, GREY, INK, Chart, Figure, panels

_MOST_POINTS, _BINS = 3000, 10


def calibration_charts(validation: pd.DataFrame, columns: Columns) -> Iterator[Chart]:
    responses = [name for name in ("value", "direction") if f"{name}_observed" in validation]
    caption = "Left: held-out observations against their predictions."
    if any(f"{name}_pit" in validation for name in responses):
        caption += (
            " Middle: where each falls in its predictive distribution. That should be level, within the band if rows "
            "are independent; a U means intervals too narrow, and a hump too wide."
            " Right: how often central intervals hold."
        )
    yield Chart("calibration", "Calibration", caption, partial(_calibration, validation, responses, columns))


def _calibration(validation: pd.DataFrame, responses: list[str], columns: Columns) -> Figure:
    across = 3 if f"{responses[0]}_pit" in validation else 1
    figure, each = panels(across * len(responses), across, 3, 3.2 * across)
    for place, name in enumerate(responses):
        own, axes = validation.dropna(subset=[f"{name}_observed", f"{name}_mean"]), each[place * across :]
        predicted, observed = own[f"{name}_mean"].to_numpy(), own[f"{name}_observed"].to_numpy()
        if name == "direction":
            # The cut lies opposite the usual prediction, and an observation is drawn on the turn of its own.
            turn = columns.direction_format.turn
            predicted = unwrap_around_mean(predicted * TURN / turn) * turn / TURN
            for axis in (axes[0].xaxis, axes[0].yaxis):
                if np.ptp(predicted) > turn / 2:
                    axis.set_major_locator(MultipleLocator(turn / 4))
                axis.set_major_formatter(partial(_within_a_turn, turn))
            observed = predicted + (observed - predicted + turn / 2) % turn - turn / 2
        _against(axes[0], predicted, observed)
        axes[0].set_title(getattr(columns, name))
        if across > 1:
            _levels(axes[1], axes[2], own[f"{name}_pit"].dropna().to_numpy())
    return figure


def _within_a_turn(turn: float, angle: float, _: object) -> str:
    return f"{round(angle / turn, 9) % 1 * turn:.3g}"


def _against(axes: Axes, predicted: np.ndarray, observed: np.ndarray) -> None:
    if len(predicted) > _MOST_POINTS:
        axes.hexbin(predicted, observed, gridsize=50, norm=LogNorm(0.2), cmap="Blues", mincnt=1, linewidths=0.1)
    else:
        axes.plot(predicted, observed, ".", markersize=3.5, alpha=0.6)
    axes.axline((predicted.mean(),) * 2, slope=1, color=INK, linewidth=0.8)
    axes.set(xlabel="predicted mean", ylabel="observed")


def _levels(histogram: Axes, coverage: Axes, levels: np.ndarray) -> None:
    band = np.maximum(bdtrik([0.025, 0.975], len(levels), 1 / _BINS), 0) * _BINS / len(levels)
    histogram.hist(levels, _BINS, range=(0, 1), density=True, color=BLUE, alpha=0.75, edgecolor="white")
    histogram.axhspan(band[0], band[1], color=GREY, alpha=0.35, linewidth=0)
    histogram.axhline(1, color=INK, linewidth=0.8)
    histogram.set(xlabel="probability of a smaller observation", ylabel="density", xlim=(0, 1))
    claimed = np.linspace(0, 0.99, 100)
    coverage.plot([0, 100], [0, 100], color=INK, linewidth=0.8)
    coverage.plot(100 * claimed, 100 * np.searchsorted(np.sort(abs(2 * levels - 1)), claimed) / len(levels))
    coverage.set(xlabel="claimed coverage, %", ylabel="coverage, %", xlim=(0, 100), ylim=(0, 100))
