"""Summaries of posterior draws, one line for each scalar parameter."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxcyl.inference.diagnostics import Draws, mixing

Estimates = dict[str, dict[str, float]]


def scalar_draws(posterior: xr.Dataset) -> tuple[list[str], Draws]:
    """Names such as `slope[altitude]`, and their draws side by side."""
    names, columns = [], []
    for name, variable in posterior.data_vars.items():
        labels = [f"[{label}]" for label in variable[variable.dims[2]].values] if variable.ndim == 3 else [""]
        names += [f"{name}{label}" for label in labels]
        columns.append(np.atleast_3d(variable.values))
    return names, np.concatenate(columns, axis=2)


def summarise(posterior: xr.Dataset, turns: Mapping[str, float]) -> Estimates:
    """Mean, sd, 95% interval, ESS and R-hat.

    `turns` gives the length of a turn for the angles. Their draws must be unwrapped around their
    circular mean, which becomes the estimate; the interval runs upwards from lower to upper.
    """
    names, draws = scalar_draws(posterior)
    estimates = {}
    for name, values, ess, rhat in zip(names, draws.T, *mixing(draws), strict=True):
        centre, (lower, upper) = values.mean(), np.quantile(values, [0.025, 0.975])
        if turn := turns.get(name):
            centre = np.angle(np.mean(np.exp(2j * np.pi * values / turn))) * turn / (2 * np.pi)
            centre, lower, upper = centre % turn, lower % turn, upper % turn
        figures = {"estimate": centre, "sd": values.std(ddof=1), "lower": lower, "upper": upper}
        estimates[name] = {key: float(figure) for key, figure in (figures | {"ess": ess, "rhat": rhat}).items()}
    return estimates
