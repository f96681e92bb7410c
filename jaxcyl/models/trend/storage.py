"""A surface as NetCDF groups."""

import json
from collections.abc import Mapping

import xarray as xr

from jaxcyl.data.columns import Columns
from jaxcyl.data.site_covariates import covariates_from_dataset, covariates_to_dataset
from jaxcyl.models.trend.covariance import Covariance, Waves
from jaxcyl.models.trend.layout import Layout
from jaxcyl.models.trend.settings import Settings
from jaxcyl.models.trend.surface import Choice, Surface


def surface_to_groups(surface: Surface) -> dict[str, xr.Dataset]:
    layout, choice, covariance = surface.layout, surface.choice, surface.covariance
    covariates = covariates_to_dataset(layout.covariates)
    groups = {
        "layout": xr.Dataset(
            {
                "rows": ("site", layout.rows),
                "coordinates": (("site", "axis"), layout.coordinates),
                **covariates.data_vars,
            },
            attrs={
                "settings": layout.settings.model_dump_json(),
                "columns": layout.columns.model_dump_json(include=set(Columns.model_fields)),
                **covariates.attrs,
            },
        ),
        "surface": xr.Dataset(
            {"bandwidth": (("term", "unit_axis"), choice.bandwidth), "wave_edges": ("edge", covariance.waves.edges)},
            attrs={
                "search": json.dumps(choice.search),
                "covariance": json.dumps({name: value for name, value in vars(covariance).items() if name != "waves"}),
            },
        ),
    }
    frames = {"rows": surface.rows, "correlogram": surface.correlogram, "radii": choice.radii}
    return groups | {name: xr.Dataset.from_dataframe(frame) for name, frame in frames.items() if frame is not None}


def surface_from_groups(groups: Mapping[str, xr.Dataset]) -> Surface:
    stored, surface = groups["layout"], groups["surface"]
    frames = {
        name: groups[name].to_dataframe().reset_index(drop=True)
        for name in ("rows", "correlogram", "radii")
        if name in groups
    }
    layout = Layout(
        settings=Settings.model_validate_json(stored.attrs["settings"]),
        columns=Columns.model_validate_json(stored.attrs["columns"]),
        rows=stored["rows"].values,
        coordinates=stored["coordinates"].values,
        covariates=covariates_from_dataset(stored),
    )
    return Surface(
        layout,
        Choice(surface["bandwidth"].values, json.loads(surface.attrs["search"]), frames.get("radii")),
        frames["rows"],
        Covariance(Waves(surface["wave_edges"].values), **json.loads(surface.attrs["covariance"])),
        frames["correlogram"],
    )
