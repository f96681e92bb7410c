"""The stations and the design matrices: all that a fit must remember of its data to predict elsewhere."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcyl.data.columns import Columns
from jaxcyl.data.design import Design
from jaxcyl.data.formula import formula_columns
from jaxcyl.models.extreme_angular.settings import Settings
from jaxcyl.models.extreme_angular.terms import FIELDS, MEANS, Term, split_formula
from jaxcyl.spatial.covariance import Correlation
from jaxcyl.spatial.distances import EARTH_RADIUS_KM, distances
from jaxcyl.spatial.mesh import Points
from jaxcyl.spatial.projection import Projection

SAME_PLACE = 1e-6
"""Sites closer than this share of the network's diameter are at one place."""


def straight_distances(first: Points, second: Points, geographic: bool) -> Float[np.ndarray, "first second"]:
    """Chords of the globe in km: along great circles the smooth correlations are not positive definite."""
    apart = distances(first, second, geographic)
    return 2 * EARTH_RADIUS_KM * np.sin(apart / (2 * EARTH_RADIUS_KM)) if geographic else apart


def formulas_of(settings: Settings, columns: Columns) -> dict[str, str]:
    """The covariates' formula for each field and angular mean of the layers that have data."""
    formulas = {name: getattr(settings, name) for name in FIELDS if columns.value}
    means = (name for name in MEANS if columns.direction)
    return formulas | {name: split_formula(getattr(settings, f"{name}_mean")).covariates for name in means}


def setting_of(formula: str) -> str:
    return f"model.{formula}_mean" if formula in MEANS else f"model.{formula}"


def covariate_keys(formulas: dict[str, str]) -> dict[str, str]:
    """Each column that the formulas read, with a setting that names it."""
    return {column: setting_of(name) for name, text in reversed(formulas.items()) for column in formula_columns(text)}


@dataclass(frozen=True)
class Layout:
    settings: Settings
    columns: Columns
    names: np.ndarray
    coordinates: Points
    covariates: pd.DataFrame
    first_rows: Int[np.ndarray, " sites"]
    """Each station's first row in the table, from 1."""
    years: Int[np.ndarray, " years"]

    @cached_property
    def formulas(self) -> dict[str, str]:
        return formulas_of(self.settings, self.columns)

    @cached_property
    def designs(self) -> dict[str, Design]:
        formulas = self.formulas.items()
        return {name: Design.learn(text, self.covariates, setting_of(name), self.first_rows) for name, text in formulas}

    @cached_property
    def terms(self) -> dict[str, tuple[Term, ...]]:
        """The GEV's terms in each angular mean."""
        return {name: split_formula(getattr(self.settings, f"{name}_mean")).terms for name in MEANS}

    @cached_property
    def distances(self) -> Float[np.ndarray, "sites sites"]:
        return self.distances_to(self.coordinates)

    @cached_property
    def projection(self) -> Projection:
        """For grids and the network's outline. The covariances use `distances`."""
        return Projection.around(self.coordinates, self.columns.geographic)

    @property
    def diameter(self) -> float:
        return float(self.distances.max())

    @property
    def log_scale(self) -> bool:
        return self.settings.scale_link == "log"

    def prefix(self, name: str) -> str:
        """What a process's parameters are called."""
        return "log_scale" if name == "scale" and self.log_scale else name

    def standardised(self, covariates: pd.DataFrame) -> dict[str, Float[np.ndarray, "rows _"]]:
        return {
            name: design.standardised(covariates) if design.terms else np.ones((len(covariates), 1))
            for name, design in self.designs.items()
        }

    def distances_to(self, coordinates: Points) -> Float[np.ndarray, "sites new"]:
        return straight_distances(self.coordinates, coordinates, self.columns.geographic)

    def correlation(self, process: str) -> Correlation:
        return getattr(self.settings.covariance, process).correlation
