"""Priors from the settings. The defaults follow the values' spread and the network's size, so they suit any unit."""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.special import logit, ndtri

from jaxcyl.models.extreme_angular.data import NormalPrior
from jaxcyl.models.extreme_angular.layout import Layout
from jaxcyl.models.extreme_angular.moments import winsorised
from jaxcyl.models.extreme_angular.settings import FieldPrior
from jaxcyl.models.extreme_angular.terms import FIELDS, Term
from jaxcyl.spatial.covariance import MAX_SMOOTHNESS

_Z = float(ndtri(0.975))
_RANGE_IN_DIAMETERS = (0.01, 2.0)
_SMOOTHNESS = {"powered_exponential": (0.3, 1.8), "matern": (0.3, 3.0)}
_NUGGET = (0.02, 0.9)
_SHAPE_UNIT = 0.2
_UNUSED = (-_Z, _Z)


class Spread(NamedTuple):
    """The mean and standard deviation of all fitted values, winsorised."""

    centre: float
    unit: float

    @classmethod
    def of(cls, values: Float[np.ndarray, "sites years"]) -> Self:
        tamed = winsorised(values, np.isfinite(values))
        return cls(np.nanmean(tamed), np.nanstd(tamed))


def field_priors(layout: Layout, spread: Spread, columns: int) -> tuple[NormalPrior, NormalPrior]:
    """For the coefficients and the covariances of the three fields."""
    coefficients, covariances = [], []
    for name, default in zip(FIELDS, _default_field_priors(spread, layout.log_scale), strict=True):
        prior = default.model_dump() | getattr(layout.settings.priors, name).model_dump(exclude_none=True)
        slopes, slope = len(layout.designs[name].terms), _Z * prior["slope_sd"]
        padding = [_UNUSED] * (columns - 1 - slopes)
        coefficients.append([prior["intercept"], *[(-slope, slope)] * slopes, *padding])
        covariances.append([np.log(prior["sill"]), *_correlation_intervals(layout, name)])
    return _from_intervals(coefficients), _from_intervals(covariances)


def correlation_prior(layout: Layout) -> NormalPrior:
    return _from_intervals(_correlation_intervals(layout, "direction"))


def range_interval(layout: Layout, process: str) -> Float[np.ndarray, "2"]:
    return np.array(getattr(layout.settings.priors, process).range or np.multiply(_RANGE_IN_DIAMETERS, layout.diameter))


def mean_prior(layout: Layout, name: str) -> NormalPrior:
    prior, slopes = layout.settings.priors.direction, len(layout.designs[name].terms) + len(layout.terms[name])
    return NormalPrior(np.zeros(1 + slopes), np.array([prior.intercept_sd, *[prior.slope_sd] * slopes], float))


def term_units(terms: tuple[Term, ...], spread: Spread) -> Float[np.ndarray, " terms"]:
    """The change in each GEV term that stands for one standard deviation of a covariate."""
    return np.array([_SHAPE_UNIT if term == "shape" else spread.unit for term in terms], float)


def _default_field_priors(spread: Spread, log_scale: bool) -> tuple[FieldPrior, ...]:
    def prior(intercept: tuple[float, float], slope_sd: float, field_sd: tuple[float, float]) -> FieldPrior:
        return FieldPrior(intercept=intercept, slope_sd=slope_sd, sill=(field_sd[0] ** 2, field_sd[1] ** 2))

    centre, unit = spread
    if log_scale:
        scale = prior((math.log(unit) - 5, math.log(unit) + 3), 0.5, (0.03, 0.8))
    else:
        scale = prior((-unit, 2 * unit), 0.5 * unit, (0.015 * unit, 0.5 * unit))
    location = prior((centre - 5 * unit, centre + 5 * unit), 2 * unit, (0.05 * unit, 2 * unit))
    return location, scale, prior((-0.5, 0.5), 0.1, (0.02, 0.3))


def _correlation_intervals(layout: Layout, process: str) -> list[np.ndarray]:
    given, correlation = getattr(layout.settings.priors, process), layout.correlation(process)
    smoothness = nugget = np.array(_UNUSED)
    if correlation.smoothness is None:
        family = correlation.family
        smoothness = logit(np.divide(given.smoothness or _SMOOTHNESS[family], MAX_SMOOTHNESS[family]))
    if correlation.nugget is None:
        nugget = logit(given.nugget or _NUGGET)
    return [np.log(range_interval(layout, process)), smoothness, nugget]


def _from_intervals(intervals: list) -> NormalPrior:
    lower, upper = np.moveaxis(np.array(intervals, float), -1, 0)
    return NormalPrior((lower + upper) / 2, (upper - lower) / (2 * _Z))
