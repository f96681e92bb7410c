"""The covariates of the fitted sites: on a grid, and in fit.nc."""

import json
from collections.abc import Collection, Sequence
from dataclasses import replace

import pandas as pd
import xarray as xr

from jaxcyl.data.table import Table
from jaxcyl.spatial.grid import grid_over
from jaxcyl.spatial.mesh import Points
from jaxcyl.spatial.neighbours import interpolate, nearest
from jaxcyl.spatial.projection import Projection
from jaxcyl.spatial.region import Region


def covariate_grid(
    projection: Projection,
    points: Points,
    axes: Sequence[str],
    covariates: pd.DataFrame,
    categorical: Collection[str],
    cells: int,
    region: Region | None = None,
) -> pd.DataFrame:
    """A grid over sites in the unit square, or over a region, with `covariates_at` its cells."""
    centres = grid_over(points if region is None else region.corners, cells)
    centres = centres if region is None else centres[region.contains(centres)]
    places = pd.DataFrame(projection.from_unit(centres), columns=list(axes))
    others = covariates[covariates.columns.difference(axes, sort=False)]
    return pd.concat([places, covariates_at(points, others, categorical, centres)], axis=1)


def covariates_at(
    points: Points, covariates: pd.DataFrame, categorical: Collection[str], places: Points
) -> pd.DataFrame:
    """Numbers are interpolated from the points, and categories come from the nearest one."""
    frame = pd.DataFrame(index=range(len(places)))
    for name in covariates:
        known = covariates[name].to_numpy()
        by_nearest = name in categorical or known.dtype.kind != "f"
        frame[name] = (
            known[nearest(points, places, 1)[1][:, 0]]
            if by_nearest
            else interpolate(points, known[:, None], places)[:, 0]
        )
    return frame


def covariates_to_dataset(covariates: pd.DataFrame) -> xr.Dataset:
    """The variables are numbered, because a column's name may hold characters that NetCDF forbids."""
    variables = {f"covariate_{index}": ("site", covariates[name].to_numpy()) for index, name in enumerate(covariates)}
    return xr.Dataset(variables, attrs={"covariates": json.dumps(list(covariates))})


def covariates_from_dataset(group: xr.Dataset) -> pd.DataFrame:
    stored = {
        name: group[f"covariate_{index}"].values for index, name in enumerate(json.loads(group.attrs["covariates"]))
    }
    columns = {
        name: pd.Series(cells, dtype=float if cells.dtype.kind == "f" else object) for name, cells in stored.items()
    }
    return pd.DataFrame(columns, index=range(group.sizes["site"]))


def as_written(frame: pd.DataFrame, scale: dict[str, float]) -> Table:
    """Sites that we made, in the units of the data's file like any table of new sites."""
    table = Table(frame, "the grid", scale=scale)
    factors = {name: factor for name in frame if (factor := table.factor(name)) != 1}
    return replace(table, frame=frame.assign(**{name: frame[name] / factors[name] for name in factors}))
