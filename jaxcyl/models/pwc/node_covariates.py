"""The covariates of κ and τ, which the field needs at every node of the mesh."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcyl.data.formula import declared_categories
from jaxcyl.data.observations import Observations
from jaxcyl.data.site_covariates import covariates_at
from jaxcyl.data.table import Table
from jaxcyl.errors import InputError
from jaxcyl.models.pwc.layout import Layout, covariate_keys
from jaxcyl.models.pwc.settings import FIELD_FORMULAS, Settings
from jaxcyl.spatial.mesh import Points
from jaxcyl.spatial.neighbours import interpolate, nearest
from jaxcyl.spatial.projection import Projection

KEY = "model.node_covariates"
# As a share of the domain: beyond it the table is probably in other units.
_FURTHEST = 0.25


class NodeCovariates(NamedTuple):
    """The complete rows of the user's table."""

    places: Observations
    covariates: pd.DataFrame
    categorical: set[str]

    @classmethod
    def read(cls, table: Table, sites: Observations, settings: Settings) -> Self:
        keys = covariate_keys({name: getattr(settings, name) for name in FIELD_FORMULAS})
        keys = {name: KEY for name in keys if table.has(name)}
        if not keys:
            raise InputError(
                f"{KEY}: {table.source} has no column that model.range or model.variance reads. "
                "Name one there, or remove the table."
            )
        places = Observations.sites_only(table, sites.columns)
        places = places.drop(places.covariates(keys).isna().any(axis=1).to_numpy(), "missing_covariate")
        places.require(1, KEY)
        categorical = {name for formula in FIELD_FORMULAS for name in declared_categories(getattr(settings, formula))}
        return cls(places, places.covariates(keys), categorical)

    @property
    def warnings(self) -> list[str]:
        count = self.places.dropped["missing_covariate"]
        return [f"{KEY}: {count:,} rows lack a covariate, and were left out."] * bool(count)

    def check_near(self, projection: Projection, sites: Points) -> None:
        if np.median(nearest(projection.to_unit(self.places.coordinates), sites, 1)[0]) > _FURTHEST:
            raise InputError(
                f"{KEY}: the points of {self.places.table.source} lie far from the sites. "
                "Give their coordinates in the sites' unit, over the whole mesh."
            )

    def at(self, projection: Projection, places: Points) -> pd.DataFrame:
        return covariates_at(projection.to_unit(self.places.coordinates), self.covariates, self.categorical, places)


def terms_at_nodes(layout: Layout, given: NodeCovariates | None) -> Mapping[str, Float[np.ndarray, "nodes _"]]:
    """Standardised terms: from the user's table where it has the covariate, and else interpolated from the sites."""
    nodes = layout.domain.mesh.nodes
    if given is None:
        return {name: interpolate(layout.points, layout.terms_of(name)[:, 1:], nodes) for name in FIELD_FORMULAS}
    categorical = set().union(*(layout.designs[name].categorical_columns for name in FIELD_FORMULAS))
    frame = covariates_at(layout.points, layout.covariates, categorical, nodes)
    frame = frame.assign(**given.at(layout.domain.projection, nodes))
    terms = {name: layout.designs[name].standardised(frame)[:, 1:] for name in FIELD_FORMULAS}
    for name, values in terms.items():
        for _, term in np.argwhere(~np.isfinite(values))[:1]:
            raise InputError(
                f"model.{name}: '{layout.designs[name].terms[term]}' is not finite at some nodes. "
                f"Change the transform, or the values in {KEY}."
            )
    return terms
