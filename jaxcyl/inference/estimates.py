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


def summarise(posterior: xr.Dataset, turns: Mapping[str, float], from_chains: bool = True) -> Estimates:
    """Mean, sd and 95% interval; for draws from Markov chains also ESS and R-hat.

    `turns` gives the length of a turn for the angles. Their draws must be unwrapped around their
    circular mean, which becomes the estimate; the interval runs upwards from lower to upper.
    """
    names, draws = scalar_draws(posterior)
    estimates, diagnostics = {}, mixing(draws)._asdict() if from_chains else {}
    for index, (name, values) in enumerate(zip(names, draws.T, strict=True)):
        centre, (lower, upper) = values.mean(), np.quantile(values, [0.025, 0.975])
        if turn := turns.get(name):
            centre = np.angle(np.mean(np.exp(2j * np.pi * values / turn))) * turn / (2 * np.pi)
            centre, lower, upper = centre % turn, lower % turn, upper % turn
        figures = {"estimate": centre, "sd": values.std(ddof=1), "lower": lower, "upper": upper}
        figures |= {key: each[index] for key, each in diagnostics.items()}
        estimates[name] = {key: float(figure) for key, figure in figures.items()}
    return estimates
