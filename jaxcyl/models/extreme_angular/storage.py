"""A layout as a NetCDF group."""

import xarray as xr

from jaxcyl.data.columns import Columns
from jaxcyl.data.site_covariates import covariates_from_dataset, covariates_to_dataset
from jaxcyl.models.extreme_angular.layout import Layout
from jaxcyl.models.extreme_angular.settings import Settings


def layout_to_dataset(layout: Layout) -> xr.Dataset:
    group = covariates_to_dataset(layout.covariates).assign(
        names=("site", layout.names.astype(str)),
        coordinates=(("site", "axis"), layout.coordinates),
        first_rows=("site", layout.first_rows),
        years=("year", layout.years),
    )
    columns = layout.columns.model_dump_json(include=set(Columns.model_fields))
    return group.assign_attrs(settings=layout.settings.model_dump_json(), columns=columns)


def layout_from_dataset(group: xr.Dataset) -> Layout:
    return Layout(
        Settings.model_validate_json(group.attrs["settings"]),
        Columns.model_validate_json(group.attrs["columns"]),
        group["names"].values.astype(object),
        group["coordinates"].values,
        covariates_from_dataset(group),
        group["first_rows"].values,
        group["years"].values,
    )
