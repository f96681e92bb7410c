"""A layout as a NetCDF group. The mesh is stored, so a later mesher cannot change an earlier fit."""

import json

import numpy as np
import xarray as xr

from jaxcyl.data.columns import Columns
from jaxcyl.data.site_covariates import covariates_from_dataset, covariates_to_dataset
from jaxcyl.models.pwc.layout import Layout
from jaxcyl.models.pwc.settings import Settings
from jaxcyl.spatial.domain import Domain
from jaxcyl.spatial.mesh import Mesh
from jaxcyl.spatial.projection import Projection
from jaxcyl.spatial.region import Region


def layout_to_dataset(layout: Layout) -> xr.Dataset:
    mesh, region, covariates = layout.domain.mesh, layout.domain.region, covariates_to_dataset(layout.covariates)
    return xr.Dataset(
        {
            "nodes": (("node", "axis"), mesh.nodes),
            "triangles": (("triangle", "corner"), mesh.triangles),
            "points": (("site", "axis"), layout.points),
            "rows": ("site", layout.rows),
            **covariates.data_vars,
            **({} if region is None else {"boundary": (("segment", "end", "axis"), region.segments)}),
        },
        attrs={
            "settings": layout.settings.model_dump_json(),
            "columns": layout.columns.model_dump_json(include=set(Columns.model_fields)),
            **covariates.attrs,
            "projection": json.dumps(vars(layout.domain.projection)),
            "edge": mesh.edge,
        },
    )


def layout_from_dataset(group: xr.Dataset) -> Layout:
    projection = json.loads(group.attrs["projection"])
    centre = projection["centre"] and tuple(projection["centre"])
    return Layout(
        settings=Settings.model_validate_json(group.attrs["settings"]),
        columns=Columns.model_validate_json(group.attrs["columns"]),
        domain=Domain(
            Projection(centre, tuple(projection["origin"]), projection["scale"]),
            Mesh(group["nodes"].values, group["triangles"].values, float(group.attrs["edge"])),
            Region(group["boundary"].values) if "boundary" in group else None,
        ),
        rows=np.asarray(group["rows"]),
        points=group["points"].values,
        covariates=covariates_from_dataset(group),
    )
