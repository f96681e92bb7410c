"""The mesh and the design matrices: all that a fit must remember of its sites to predict at others."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcyl.data.columns import Columns
from jaxcyl.data.design import Design
from jaxcyl.data.formula import formula_columns
from jaxcyl.data.observations import Observations
from jaxcyl.data.site_covariates import covariate_grid
from jaxcyl.errors import InputError
from jaxcyl.models.pwc.link import Link
from jaxcyl.models.pwc.settings import FIELD_FORMULAS, Candidate, Settings
from jaxcyl.spatial.domain import Domain
from jaxcyl.spatial.mesh import Points, distance_outside


class Placed(NamedTuple):
    """New sites in the model's terms."""

    status: np.ndarray
    usable: Bool[np.ndarray, " sites"]
    points: Points
    terms: dict[str, Float[np.ndarray, "sites _"]]
    """The centred terms of each formula that prediction needs."""


def covariate_keys(formulas: dict[str, str]) -> dict[str, str]:
    """Each column that the formulas read, with a setting that names it."""
    return {column: f"model.{name}" for name, text in reversed(formulas.items()) for column in formula_columns(text)}


@dataclass(frozen=True)
class Layout:
    settings: Settings
    columns: Columns
    domain: Domain
    rows: np.ndarray
    """The table's row of each site, from 1."""
    points: Points
    covariates: pd.DataFrame

    @cached_property
    def designs(self) -> dict[str, Design]:
        formulas = self.settings.formulas.items()
        return {name: Design.learn(text, self.covariates, f"model.{name}", self.rows) for name, text in formulas}

    @property
    def margins(self) -> tuple[str, ...]:
        return ("direction",) if self.columns.value is None else ("direction", "value")

    def of_candidate(self, candidate: Candidate) -> Self:
        """The same sites with another copula and dependence formula."""
        other = replace(self, settings=self.settings.of_candidate(candidate))
        # Learning a design takes longer than ranking a candidate does.
        vars(other)["designs"] = dict(self.designs)
        if other.settings.dependence != self.settings.dependence:
            key = "model.choice" if self.settings.choice else "model.dependence"
            other.designs["dependence"] = Design.learn(candidate.dependence, self.covariates, key, self.rows)
        return other

    def independent(self) -> Self:
        return self.of_candidate(Candidate("independence", "independence", 0, "1"))

    def terms_of(self, formula: str) -> Float[np.ndarray, "sites columns"]:
        """A column of ones, then the formula's standardised terms at the sites."""
        design = self.designs[formula]
        return design.standardised(self.covariates) if design.terms else np.ones((len(self.points), 1))

    @property
    def link(self) -> Link:
        return Link(self.settings.copula, self.settings.rotation)

    @property
    def _predictors(self) -> dict[str, str]:
        """The formulas needed at new sites. The fields' covariates have done their work."""
        formulas = {name: text for name, text in self.settings.formulas.items() if name not in FIELD_FORMULAS}
        return formulas | {"dependence": "1"} if self.link.family == "independence" else formulas

    def place(self, sites: Observations) -> Placed:
        """Find new sites in the mesh, and flag those that cannot be predicted or lie beyond the data."""
        words = self.covariates.select_dtypes(exclude="number").columns
        covariates = sites.covariates(covariate_keys(self._predictors), categorical=words)
        complete = covariates.notna().all(axis=1).to_numpy()
        # Incomplete rows borrow a training row, so that the formulas can be evaluated; they stay flagged.
        covariates = covariates.fillna(self.covariates.iloc[0].to_dict())
        terms = {
            name: np.empty((len(sites), 0)) if text == "1" else self.designs[name].centred(covariates)
            for name, text in self._predictors.items()
        }
        defined = complete & np.isfinite(np.column_stack(list(terms.values()))).all(axis=1)
        mesh, points = self.domain.mesh, self.domain.projection.to_unit(sites.coordinates)
        meshed = mesh.locate(points)[0] >= 0
        beyond = distance_outside(self.points, points) > mesh.edge
        status = np.select([~meshed, ~defined, beyond], ["outside_mesh", "missing_covariate", "extrapolated"], "ok")
        return Placed(status, meshed & defined, points, terms)

    def check_sites(self, sites: Observations) -> None:
        if np.all(self.place(sites).status == "outside_mesh"):
            known = self.domain.projection.from_unit(self.points)
            raise InputError(
                f"All {len(sites)} sites of {sites.table.source} lie outside the mesh. The fitted sites have "
                + self.columns.extent(known)
                + ". Give coordinates in the same unit, or fit with a wider model.mesh.band."
            )

    def grid(self, cells: int) -> pd.DataFrame:
        """A grid whose covariates are interpolated from the sites; categories come from the nearest site."""
        categorical = set().union(*(design.categorical_columns for design in self.designs.values()))
        covariates, axes = self.covariates[list(covariate_keys(self._predictors))], self.columns.coordinates.values()
        domain = self.domain
        return covariate_grid(domain.projection, self.points, list(axes), covariates, categorical, cells, domain.region)
