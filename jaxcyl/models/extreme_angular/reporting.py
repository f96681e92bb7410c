"""The summary of a fit, and warnings about what its numbers may hide."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from jaxcyl.inference.criteria import information_criteria
from jaxcyl.inference.diagnostics import plain_mixing
from jaxcyl.inference.estimates import Estimates, summarise
from jaxcyl.models.contract import Report
from jaxcyl.models.extreme_angular import priors
from jaxcyl.models.extreme_angular.layout import Layout
from jaxcyl.models.extreme_angular.posterior import flat, only_parameters
from jaxcyl.models.extreme_angular.terms import FIELDS, MEANS

_FIELD_RHAT, _DIVERGING = 1.05, 0.05
_RARE = 0.01
_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def make_report(
    layout: Layout, posterior: xr.Dataset, sample_stats: xr.Dataset, log_likelihood: xr.Dataset, stations: pd.DataFrame
) -> Report:
    parameters = summarise(only_parameters(posterior), {})
    diagnostics = {
        "converged": bool(sample_stats.attrs["converged"]),
        "min_ess": min(line["ess"] for line in parameters.values()),
        "max_rhat": max(line["rhat"] for line in parameters.values()),
        "sweeps": int(sample_stats.attrs["sweeps"]),
        "diverging": float(sample_stats["diverging"].mean()),
        "failed_sweeps": float(sample_stats["failed"].mean()),
    }
    if layout.columns.value:
        fields = np.concatenate([posterior[layout.prefix(name)].values for name in FIELDS], axis=2)
        ess, rhat = plain_mixing(fields[:, :, np.isfinite(fields[0, 0])])
        diagnostics |= {"field_min_ess": float(ess.min()), "field_max_rhat": float(rhat.max())}
    warnings = [
        *_sampler_warnings(diagnostics),
        *_mirror_warnings(layout, posterior),
        *_range_warnings(layout, parameters),
    ]
    errors = stations.filter(["rmse", "angular_separation"]).describe(_QUANTILES).drop(["count", "std"])
    designs = layout.designs.values()
    details = {
        "by_station": errors.to_dict(),
        "distance_unit": layout.projection.unit,
        "covariate_means": {
            term: float(mean) for each in designs for term, mean in zip(each.terms, each.mean, strict=True)
        },
    }
    medians = ", ".join(f"{name}={median:.4g}" for name, median in errors.loc["50%"].items())
    headline = [f"Median over {len(stations)} stations, in sample: {medians}"]
    return Report(
        parameters, diagnostics, _criteria(log_likelihood), warnings, details, None, {"stations": stations}, headline
    )


def _criteria(log_likelihood: xr.Dataset) -> dict[str, float]:
    criteria = {"waic": 0.0, "p_waic": 0.0}
    for layer in log_likelihood:
        pointwise = flat(log_likelihood, str(layer)).astype(float)
        found = information_criteria(pointwise, pointwise.mean(axis=0))
        for name in ("waic", "p_waic"):
            criteria[f"{name}_{layer}"] = found[name]
            criteria[name] += found[name]
    return criteria


def _sampler_warnings(diagnostics: dict) -> Iterator[str]:
    if diagnostics["converged"] and diagnostics.get("field_max_rhat", 1) > _FIELD_RHAT:
        yield (
            f"The chains disagree on a station's GEV parameters (R-hat {diagnostics['field_max_rhat']:.2f}). "
            "Raise sampler.min_ess."
        )
    if diagnostics["failed_sweeps"] > _RARE:
        yield (
            f"{diagnostics['failed_sweeps']:.0%} of the sweeps were rejected because a covariance matrix was singular "
            "to rounding, which can bias the fit. Give the covariances a small nugget, or a lower smoothness."
        )
    if diagnostics["diverging"] > _DIVERGING:
        yield (
            f"{diagnostics['diverging']:.0%} of the gradient moves diverged, as when a value lies at the end of "
            "its GEV's support. Look for outliers, or narrow model.priors.shape."
        )


def _mirror_warnings(layout: Layout, posterior: xr.Dataset) -> Iterator[str]:
    """The slopes have two modes if they take both signs along their main axis, and keep away from zero."""
    for name in (name for name in MEANS if layout.columns.direction and layout.terms[name]):
        slopes = flat(posterior, f"{name}_slope")[:, -len(layout.terms[name]) :]
        along = slopes @ np.linalg.svd(slopes, full_matrices=False)[2][0]
        lesser = min(np.mean(along > 0), np.mean(along < 0))
        if lesser > _RARE and np.mean(abs(along) < np.median(abs(along)) / 4) < _RARE:
            yield (
                f"The slopes of the GEV's terms in model.{name}_mean have two modes of opposite sign, with "
                f"probabilities {1 - lesser:.2f} and {lesser:.2f}. "
                "Predictions average over both, but these estimates and intervals say little."
            )


def _range_warnings(layout: Layout, parameters: Estimates) -> Iterator[str]:
    for process in (*FIELDS, "direction"):
        if line := parameters.get(f"{layout.prefix(process)}_range"):
            lower, upper = priors.range_interval(layout, process)
            if line["upper"] < lower or line["lower"] > upper:
                yield (
                    f"The {process} range, {line['estimate']:.3g} {layout.projection.unit}, is outside its "
                    f"prior's interval, {lower:.3g} to {upper:.3g}. Change model.priors.{process}.range"
                    + (f", or try model.covariance.{process}.nugget: estimate." if line["upper"] < lower else ".")
                )
