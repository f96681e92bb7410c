"""The covariates of the fitted sites: on a grid, and in fit.nc."""

import json
from collections.abc import Collection, Sequence

import pandas as pd
import xarray as xr

from jaxcyl.spatial.grid import grid_over
from jaxcyl.spatial.mesh import Points
from jaxcyl.spatial.neighbours import interpolate, nearest
from jaxcyl.spatial.projection import Projection


def covariate_grid(
    projection: Projection,
    points: Points,
    axes: Sequence[str],
    covariates: pd.DataFrame,
    categorical: Collection[str],
    cells: int,
) -> pd.DataFrame:
    """A grid over sites in the unit square. Numbers are interpolated, and categories come from the nearest site."""
    centres = grid_over(points, cells)
    frame = pd.DataFrame(projection.from_unit(centres), columns=list(axes))
    for name in covariates.columns.difference(axes, sort=False):
        known = covariates[name].to_numpy()
        by_nearest = name in categorical or known.dtype.kind != "f"
        frame[name] = (
            known[nearest(points, centres, 1)[1][:, 0]]
            if by_nearest
            else interpolate(points, known[:, None], centres)[:, 0]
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
