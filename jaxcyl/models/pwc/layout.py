"""The mesh and the design matrices: all that a fit must remember of its sites to predict at others."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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
from jaxcyl.models.pwc.settings import Settings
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
    def link(self) -> Link:
        return Link(self.settings.copula, self.settings.rotation)

    @property
    def _predictors(self) -> dict[str, str]:
        """The formulas needed at new sites. The range's covariates have done their work in the field."""
        formulas = {name: text for name, text in self.settings.formulas.items() if name != "range"}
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
        meshed = distance_outside(mesh.nodes, points) < -1e-9
        beyond = distance_outside(self.points, points) > mesh.edge
        status = np.select([~meshed, ~defined, beyond], ["outside_mesh", "missing_covariate", "extrapolated"], "ok")
        return Placed(status, meshed & defined, points, terms)

    def check_sites(self, sites: Observations) -> None:
        if np.all(self.place(sites).status == "outside_mesh"):
            known = self.domain.projection.from_unit(self.points)
            spans = zip(self.columns.coordinates.values(), known.min(axis=0), known.max(axis=0), strict=True)
            raise InputError(
                f"All {len(sites)} sites of {sites.table.source} lie outside the mesh. The fitted sites have "
                + " and ".join(f"{name} from {low:.6g} to {high:.6g}" for name, low, high in spans)
                + ". Give coordinates in the same unit, or fit with a wider model.mesh.band."
            )

    def grid(self, cells: int) -> pd.DataFrame:
        """A grid whose covariates are interpolated from the sites; categories come from the nearest site."""
        categorical = set().union(*(design.categorical_columns for design in self.designs.values()))
        covariates, axes = self.covariates[list(covariate_keys(self._predictors))], self.columns.coordinates.values()
        return covariate_grid(self.domain.projection, self.points, list(axes), covariates, categorical, cells)
