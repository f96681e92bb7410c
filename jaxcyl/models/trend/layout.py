"""The space that the kernel works in: from a table's rows to points of the unit cube."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jaxcyl.data.columns import Columns
from jaxcyl.data.formula import formula_columns
from jaxcyl.data.observations import Observations
from jaxcyl.data.site_covariates import covariate_grid
from jaxcyl.errors import InputError
from jaxcyl.models.trend.settings import Settings
from jaxcyl.spatial.mesh import Points
from jaxcyl.spatial.neighbours import spacings
from jaxcyl.spatial.projection import Projection

if TYPE_CHECKING:
    from jaxcyl.data.design import Design

COVARIATES_KEY = "model.covariates"


class Placed(NamedTuple):
    points: Float[np.ndarray, "rows d"]
    """Not finite where a covariate is missing."""
    places: Points

    @property
    def complete(self) -> Bool[np.ndarray, " rows"]:
        return np.isfinite(self.points).all(axis=1)


def read_covariates(rows: Observations, settings: Settings) -> pd.DataFrame:
    """The numeric columns that the formula names, other than the coordinates."""
    names = [] if settings.covariates is None else formula_columns(settings.covariates)
    others = [name for name in names if name not in rows.columns.coordinates.values()]
    return rows.covariates(dict.fromkeys(others, COVARIATES_KEY), categorical=())


@dataclass(frozen=True, eq=False)
class Layout:
    """The places and covariates of all usable rows, and nothing of their directions."""

    settings: Settings
    columns: Columns
    rows: Int[np.ndarray, " rows"]
    """Row numbers in the table, from 1."""
    coordinates: Points
    covariates: pd.DataFrame

    @cached_property
    def projection(self) -> Projection:
        return Projection.around(self.coordinates, self.columns.geographic)

    @cached_property
    def terms(self) -> tuple[str, ...]:
        return self._coordinate_names if self._design is None else self._design.terms

    @cached_property
    def scale(self) -> Float[np.ndarray, " d"]:
        """Each covariate's range. The two coordinates share one, so that the map keeps its shape."""
        spread = np.ptp(self._terms_at(self.coordinates, self.covariates), axis=0)
        return np.where(self._on_map, self.projection.scale, spread)

    @cached_property
    def sites(self) -> Placed:
        return self._place(self.coordinates, self.covariates)

    @cached_property
    def reach(self) -> float:
        """How far on the unit cube a point may lie from the nearest site and still be supported."""
        if self.settings.mask.distance is not None:
            return self.settings.mask.distance / self.scale.max()
        return max(0.02, 1.5 * float(np.quantile(spacings(self.sites.points), 0.95)))

    @property
    def diagonal(self) -> float:
        """Of the sites' bounding box on the unit square."""
        return float(np.linalg.norm(np.ptp(self.sites.places, axis=0)))

    @cached_property
    def spacing(self) -> float:
        """The median distance on the unit square from a place to the nearest other."""
        return float(np.median(spacings(self.sites.places)))

    def place(self, sites: Observations) -> Placed:
        return self._place(sites.coordinates, read_covariates(sites, self.settings))

    def check_sites(self, sites: Observations) -> None:
        placed = self.place(sites)
        if placed.complete.any() and KDTree(self.sites.points).query(placed.points[placed.complete])[0].min() > 2:
            raise InputError(
                f"All {len(sites)} sites of {sites.table.source} lie far from the data. The fitted sites have "
                + self.columns.extent(self.coordinates)
                + ". Give coordinates and covariates in the same units."
            )

    def grid(self, cells: int) -> pd.DataFrame:
        """A grid over the sites. Covariates other than the coordinates are interpolated from them."""
        return covariate_grid(self.projection, self.sites.places, self._coordinate_names, self.covariates, (), cells)

    @property
    def _coordinate_names(self) -> tuple[str, ...]:
        return tuple(self.columns.coordinates.values())

    @cached_property
    def _design(self) -> "Design | None":
        if self.settings.covariates is None:
            return None
        from jaxcyl.data.design import Design  # formulaic takes over a second to import.

        frame = self._with_coordinates(self.coordinates, self.covariates)
        design = Design.learn(self.settings.covariates, frame, COVARIATES_KEY, self.rows)
        if not design.terms or design.categorical_columns:
            raise InputError(f"{COVARIATES_KEY}: a kernel needs numbers. Name at least one, and no categories.")
        return design

    @property
    def _on_map(self) -> Bool[np.ndarray, " d"]:
        """The terms that are the map's two axes. A coordinate named alone is a covariate like any other."""
        named = np.isin(self.terms, self._coordinate_names)
        return named & (named.sum() == 2)

    def _with_coordinates(self, coordinates: Points, covariates: pd.DataFrame) -> pd.DataFrame:
        if (centre := self.projection.centre) is not None:
            # Longitudes run on across the date line, however they were written.
            coordinates = np.column_stack(
                [(coordinates[:, 0] - centre[0] + 180) % 360 + centre[0] - 180, coordinates[:, 1]]
            )
        return covariates.assign(**dict(zip(self._coordinate_names, coordinates.T, strict=True)))

    def _terms_at(self, coordinates: Points, covariates: pd.DataFrame) -> Float[np.ndarray, "rows d"]:
        if self._design is None:
            return coordinates
        return self._design.centred(self._with_coordinates(coordinates, covariates))

    def _place(self, coordinates: Points, covariates: pd.DataFrame) -> Placed:
        places = self.projection.to_unit(coordinates)
        points = self._terms_at(coordinates, covariates) / self.scale
        for term in np.flatnonzero(self._on_map):
            points[:, term] = places[:, self._coordinate_names.index(self.terms[term])]
        return Placed(points, places)
