"""Draws under their public names and in the user's units.

Slopes are per unit of their covariate, and intercepts hold at the covariates' means.
"""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from jaxcyl.distributions.angles import unwrap_around_mean
from jaxcyl.inference.chains import Trace
from jaxcyl.inference.diagnostics import Draws
from jaxcyl.inference.estimates import scalar_draws
from jaxcyl.models.pwc.hyperparameters import ZETAS, Hyperparameters
from jaxcyl.models.pwc.layout import Layout
from jaxcyl.models.pwc.link import kendall_tau
from jaxcyl.models.pwc.settings import FIELD_FORMULAS

SAMPLE = ("chain", "draw")
_EFFECTS = ("log_kappa", "log_tau")


def unit_of(name: str, layout: Layout) -> float:
    """The user's units in one unit of the margin: a radian clockwise, or one of log value."""
    return layout.columns.direction_format.per_radian if name == "direction" else 1.0


def name_margin(name: str, trace: Trace, centre: float, layout: Layout) -> xr.Dataset:
    """A margin's parameters other than its field."""
    unit, intercept = unit_of(name, layout), centre + trace["coefficients"][..., 0]
    if name == "direction":
        # Draws stay next to their circular mean, not within one turn, so that linear summaries of them hold.
        intercept = unwrap_around_mean(intercept)
        intercept = layout.columns.direction_format.from_radians(intercept.mean()) + unit * (
            intercept - intercept.mean()
        )
    scalars = {
        "intercept": intercept,
        "nugget_sd": abs(unit) * np.exp(trace["log_nugget"] / 2),
        "field_sd": abs(unit) * np.exp(-trace["log_tau"] - trace["log_kappa"]) / math.sqrt(4 * math.pi),
        "range": layout.domain.projection.scale * math.sqrt(8) * np.exp(-trace["log_kappa"]),
        "log_tau": trace["log_tau"],
        "log_kappa": trace["log_kappa"],
    }
    named = {key: xr.DataArray(draws, dims=SAMPLE) for key, draws in scalars.items()}
    if layout.designs[f"{name}_mean"].terms:
        slopes = _slopes(unit * trace["coefficients"][..., 1:], f"{name}_mean", layout)
        named = {"intercept": named["intercept"], "slope": slopes, **named}
    for formula, stem, zeta in zip(FIELD_FORMULAS, _EFFECTS, ZETAS, strict=True):
        if layout.designs[formula].terms:
            named[f"{stem}_slope"] = _slopes(trace[f"{stem}_slopes"], formula, layout)
            named[zeta] = xr.DataArray(trace[zeta], dims=SAMPLE)
    if "slope" in named:
        named["log_xi2"] = xr.DataArray(trace["log_xi2"], dims=SAMPLE)
    return xr.Dataset({f"{name}_{key}": draws for key, draws in named.items()})


def name_dependence(trace: Trace, layout: Layout) -> xr.Dataset:
    intercept = trace["position"][..., 0]
    named = {"dependence_intercept": xr.DataArray(intercept, dims=SAMPLE)}
    if layout.designs["dependence"].terms:
        named["dependence_slope"] = _slopes(trace["position"][..., 1:], "dependence", layout)
        named["dependence_log_xi2"] = xr.DataArray(trace["log_xi2"], dims=SAMPLE)
    named["kendall_tau"] = xr.DataArray(np.asarray(kendall_tau(layout.link, intercept)), dims=SAMPLE)
    return xr.Dataset(named)


def monitor_of(naming: Callable[[Trace], xr.Dataset], only: tuple[str, ...] | None = None) -> Callable[[Trace], Draws]:
    """The named parameters, or `only` some, as those that must mix."""

    def monitor(trace: Trace) -> Draws:
        named = naming(trace)
        return scalar_draws(named[[name for name in named if only is None or name in only]])[1]

    return monitor


def mean_hyperparameters_of(name: str, posterior: xr.Dataset, layout: Layout) -> Hyperparameters:
    """The posterior mean of a margin's hyperparameters, back on the sampler's scale."""
    log_tau, log_kappa = (posterior[f"{name}_{key}"].values.mean() for key in ("log_tau", "log_kappa"))
    log_nugget = 2 * np.log(posterior[f"{name}_nugget_sd"].values / abs(unit_of(name, layout))).mean()
    slopes = (
        slope_draws(posterior, f"{name}_{stem}_slope", formula, layout).mean(axis=0) * layout.designs[formula].sd
        for formula, stem in zip(FIELD_FORMULAS, _EFFECTS, strict=True)
    )
    log_xi2 = np.mean(posterior.get(f"{name}_log_xi2", 0.0))
    return Hyperparameters(log_tau, log_kappa, log_nugget, np.asarray(log_xi2), *slopes)


def dependence_trace_of(posterior: xr.Dataset, layout: Layout) -> Trace:
    """The inverse of `name_dependence`."""
    slopes = slope_draws(posterior, "dependence_slope", "dependence", layout) * layout.designs["dependence"].sd
    intercept = posterior["dependence_intercept"].values
    trace = {"position": np.column_stack([intercept.ravel(), slopes]).reshape(*intercept.shape, -1)}
    return trace | ({"log_xi2": posterior["dependence_log_xi2"].values} if slopes.size else {})


def slope_draws(posterior: xr.Dataset, variable: str, formula: str, layout: Layout) -> np.ndarray:
    """A (draws, terms) matrix in the order of the formula's design, with no columns if there are no slopes."""
    if variable not in posterior:
        return np.empty((posterior.sizes["chain"] * posterior.sizes["draw"], 0))
    return np.concatenate(posterior[variable].sel({f"{formula}_term": list(layout.designs[formula].terms)}).values)


def _slopes(standardised: np.ndarray, formula: str, layout: Layout) -> xr.DataArray:
    design, dim = layout.designs[formula], f"{formula}_term"
    return xr.DataArray(standardised / design.sd, dims=(*SAMPLE, dim), coords={dim: list(design.terms)})
