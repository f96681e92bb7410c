"""A fit as the groups of fit.nc. They hold the stations' series too, because prediction conditions on them."""

import json
from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import xarray as xr

from jaxcyl.data.columns import Columns
from jaxcyl.data.times import Calendar
from jaxcyl.models.local_vine.density import Families, Params
from jaxcyl.models.local_vine.dependence import Dependence, ErrorMemory
from jaxcyl.models.local_vine.edges import Scaling
from jaxcyl.models.local_vine.godambe import Godambe
from jaxcyl.models.local_vine.margins import Margins, Shared
from jaxcyl.models.local_vine.network import Network
from jaxcyl.models.local_vine.settings import Settings
from jaxcyl.models.local_vine.stations import Stations
from jaxcyl.spatial.kriging import Kriging

Parts = tuple[Network, Stations, Dependence, Dependence | None, np.ndarray | None]


def write(
    network: Network,
    stations: Stations,
    dependence: Dependence,
    gaussian: Dependence | None,
    margin_covariance: np.ndarray | None,
) -> dict[str, xr.Dataset]:
    groups = {
        "network": _write_network(network),
        "margins": _write_stations(stations),
        "kriging": stations.kriging.to_dataset(),
        "vines": _write_dependence(dependence),
    }
    if margin_covariance is not None:
        groups["margins"]["covariance"] = ("shared_parameter", "other_shared_parameter"), margin_covariance
    return groups | ({} if gaussian is None else {"gaussian_vines": _write_dependence(gaussian)})


def read(groups: Mapping[str, xr.Dataset]) -> Parts:
    network, margins = _read_network(groups["network"]), groups["margins"]
    return (
        network,
        _read_stations(margins, groups["kriging"], network.settings.margins.autoregression),
        _read_dependence(groups["vines"]),
        _read_dependence(groups["gaussian_vines"]) if "gaussian_vines" in groups else None,
        margins["covariance"].to_numpy() if "covariance" in margins else None,
    )


def _write_network(network: Network) -> xr.Dataset:
    return xr.Dataset(
        {
            "name": ("station", network.names),
            "coordinates": (("station", "axis"), network.coordinates),
            "altitude": ("station", network.altitude),
            "season": (("harmonic", "term"), network.season),
        },
        attrs={
            "settings": network.settings.model_dump_json(),
            "columns": network.columns.model_dump_json(include=set(Columns.model_fields)),
            "leverage": network.leverage,
            "calendar": json.dumps(asdict(network.calendar)),
        },
    )


def _read_network(group: xr.Dataset) -> Network:
    return Network(
        settings=Settings.model_validate_json(group.attrs["settings"]),
        columns=Columns.model_validate_json(group.attrs["columns"]),
        names=group["name"].to_numpy().astype(object),
        coordinates=group["coordinates"].to_numpy(),
        altitude=group["altitude"].to_numpy(),
        calendar=Calendar(**json.loads(group.attrs["calendar"])),
        season=group["season"].to_numpy(),
        leverage=float(group.attrs["leverage"]),
    )


def _write_stations(stations: Stations) -> xr.Dataset:
    return xr.Dataset(
        {
            "value": (("station", "step"), stations.values),
            "score": (("station", "step"), stations.scores),
            "restarts": ("step", stations.restarts),
            "guide": (("station", "step"), stations.guides),
            "anchor": ("station", stations.anchors),
            "coefficients": (("station", "coefficient"), stations.margins.station),
            "shared": ("shared_parameter", stations.margins.shared.vector()),
        },
        attrs={"converged": int(stations.converged)},
    )


def _read_stations(group: xr.Dataset, kriging: xr.Dataset, order: int) -> Stations:
    return Stations(
        values=group["value"].to_numpy(),
        margins=Margins(group["coefficients"].to_numpy(), Shared.of(group["shared"].to_numpy(), order)),
        converged=bool(group.attrs["converged"]),
        scores=group["score"].to_numpy(),
        restarts=group["restarts"].to_numpy(),
        guides=group["guide"].to_numpy(),
        anchors=group["anchor"].to_numpy(),
        kriging=Kriging.from_dataset(kriging),
    )


def _write_dependence(dependence: Dependence) -> xr.Dataset:
    scaling, sandwich = dependence.scaling, dependence.godambe
    group = xr.Dataset(
        {
            "estimate": ("parameter", dependence.params.vector()),
            "estimable": ("tree", scaling.estimable),
            "predictor_mean": (("tree", "predictor"), scaling.mean),
            "predictor_inverse_sd": (("tree", "predictor"), scaling.inverse_sd),
            "limits": (("quantity", "end", "tree"), dependence.limits),
            "error_autocorrelation": ("lag", dependence.memory.autocorrelation),
        },
        attrs={
            "families": json.dumps(dependence.families.names),
            "converged": int(dependence.converged),
            "explained": dependence.memory.explained,
            "clic_by_tree": json.dumps(dependence.clic_by_tree),
        },
    )
    if sandwich is not None:
        group["covariance"] = ("parameter", "other_parameter"), sandwich.covariance
        group.attrs |= {
            "log_likelihood": sandwich.log_likelihood,
            "effective_parameters": sandwich.effective_parameters,
        }
    return group


def _read_dependence(group: xr.Dataset) -> Dependence:
    attrs, sandwich = group.attrs, None
    if "covariance" in group:
        figures = float(attrs["log_likelihood"]), float(attrs["effective_parameters"])
        sandwich = Godambe(group["covariance"].to_numpy(), *figures)
    return Dependence(
        params=Params.of(group["estimate"].to_numpy()),
        families=Families.named(json.loads(attrs["families"])),
        scaling=Scaling(*(group[name].to_numpy() for name in ("estimable", "predictor_mean", "predictor_inverse_sd"))),
        limits=group["limits"].to_numpy(),
        converged=bool(attrs["converged"]),
        memory=ErrorMemory(group["error_autocorrelation"].to_numpy(), float(attrs["explained"])),
        godambe=sandwich,
        clic_by_tree=json.loads(attrs["clic_by_tree"]),
    )
