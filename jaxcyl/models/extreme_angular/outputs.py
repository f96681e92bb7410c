"""Tables of predictions, in the user's units."""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxcyl.data.columns import Columns
from jaxcyl.errors import InputError
from jaxcyl.models.extreme_angular import sites
from jaxcyl.models.extreme_angular.posterior import DRAW
from jaxcyl.models.extreme_angular.predictive import MAX_SHAPE_IN_MEAN, Directions
from jaxcyl.models.extreme_angular.predictor import Block, Predictor
from jaxcyl.models.extreme_angular.settings import MAX_DENSITY_POINTS
from jaxcyl.models.extreme_angular.sites import Placed

STATUSES = {
    "missing_covariate": "lack a usable covariate, and have no prediction",
    "heavy_tail": f"may have a shape above {MAX_SHAPE_IN_MEAN}, so their value_mean is unreliable: use value_median",
    "unknown_year": "have a year without fitted directions, so their direction is unconditional",
    "extrapolated": "lie far from all stations, where predictions are rough",
}
_HEAVY_SHARE = 0.01


def responses(block: Block, columns: Columns) -> dict[str, np.ndarray]:
    """The summaries that every model gives, and the share of draws with a very heavy tail."""
    found: dict[str, np.ndarray] = {}
    angles = columns.direction_format
    if block.values:
        found |= block.values.summaries() | {"heavy": np.mean(block.values.fields[2] > MAX_SHAPE_IN_MEAN, axis=1)}
    if block.directions:
        found["direction_mean"] = angles.from_radians(np.angle(block.directions.resultant))
        arc = angles.arc_from_radians(*block.directions.quantiles(np.array([0.025, 0.975])).T)
        found["direction_lower"], found["direction_upper"] = arc
    return found


def predictions(predictor: Predictor, placed: Placed) -> pd.DataFrame:
    settings, columns = predictor.layout.settings, predictor.layout.columns

    def of_block(block: Block) -> dict[str, np.ndarray]:
        found = responses(block, columns)
        if directions := block.directions:
            found["direction_mode"] = columns.direction_format.from_radians(directions.mode())
            found["direction_dispersion"] = np.sqrt(np.maximum(1 - abs(directions.resultant) ** 2, 0))
        if block.values:
            found |= block.values.parameters(settings.return_periods)
        if directions and settings.density_points:
            densities = _densities(directions, columns, settings.density_points)
            found |= {f"direction_density_{angle:.6g}": column for angle, column in densities.items()}
        return found

    if (placed.place < 0).all():
        # One station's predictions give the columns, which then stay empty.
        station = sites.stations(predictor.layout, np.zeros(1, int))
        found = {name: np.full(len(placed.place), np.nan) for name in predictor.collect(station, of_block)}
        return with_status(found, predictor, placed)
    return with_status(predictor.collect(placed, of_block), predictor, placed)


def with_status(found: dict[str, np.ndarray], predictor: Predictor, placed: Placed) -> pd.DataFrame:
    heavy = found.pop("heavy", np.zeros(len(placed.place))) > _HEAVY_SHARE
    unknown = (placed.year != sites.NO_YEAR) & ~predictor.conditioned(placed) & bool(predictor.layout.columns.direction)
    return pd.DataFrame(
        found | {"status": np.select([placed.place < 0, heavy, unknown, placed.far], list(STATUSES), "ok")}
    )


def direction_density(predictor: Predictor, placed: Placed, points: int) -> pd.DataFrame:
    columns = predictor.layout.columns
    if columns.direction is None:
        raise InputError("This fit has no directions. Name data.direction, and fit again.")
    if not isinstance(points, int) or not 1 <= points <= MAX_DENSITY_POINTS:
        raise InputError(f"points: give a whole number from 1 to {MAX_DENSITY_POINTS}, not {points!r}.")
    found = predictor.collect(placed, lambda block: _densities(block.directions, columns, points))
    return pd.DataFrame(found, index=range(len(placed.place)), columns=_even_angles(columns, points))


def station_table(predictor: Predictor, observed: xr.Dataset) -> pd.DataFrame:
    """Unconditional predictions at the stations, with their errors as in the training half of the paper's Table 3."""
    layout = predictor.layout
    table = predictions(predictor, sites.stations(layout)).drop(columns="status")
    scores: dict[str, np.ndarray] = {}
    if "value" in observed:
        errors = pd.DataFrame(observed["value"].values - table["value_median"].to_numpy()[:, None])
        scores |= {"values": errors.count(axis=1), "rmse": np.sqrt((errors**2).mean(axis=1))}
    if "direction" in observed:
        errors = pd.DataFrame(observed["direction"].values - table["direction_mode"].to_numpy()[:, None])
        distances = 1 - np.cos(errors / layout.columns.direction_format.per_radian)
        scores |= {"directions": errors.count(axis=1), "angular_separation": distances.mean(axis=1)}
    axes = dict(zip(layout.columns.coordinates.values(), layout.coordinates.T, strict=True))
    return pd.concat([pd.DataFrame({"site": layout.names, **axes, **scores}), table], axis=1)


def log_likelihood(predictor: Predictor, posterior: xr.Dataset, observed: xr.Dataset) -> xr.Dataset:
    """Of each value and each direction, given its own station's parameters and no other station's direction."""
    angles = predictor.layout.columns.direction_format
    given = {name: observed[name].values for name in observed if name != "row"}
    station, year = np.nonzero(observed["row"].values)
    cells = {name: matrix[station, year] for name, matrix in given.items()}
    if "direction" in cells:
        cells["direction"] = angles.to_radians(cells["direction"])

    def of_block(block: Block) -> dict[str, np.ndarray]:
        layers = {"value": block.values, "direction": block.directions}
        return {name: layer.log_density(cells[name][block.rows]) for name, layer in layers.items() if layer}

    group = xr.Dataset(coords={name: posterior[name] for name in DRAW})
    for name, pointwise in predictor.collect_at_stations(station, of_block).items():
        seen = np.isfinite(cells[name])
        group.coords[f"{name}_row"] = observed["row"].values[station, year][seen]
        group[name] = (
            (*DRAW, f"{name}_row"),
            pointwise[seen].T.reshape(group.sizes["chain"], -1, seen.sum()).astype(np.float32),
        )
    return group


def _even_angles(columns: Columns, points: int) -> Float[np.ndarray, " points"]:
    return np.arange(points) * columns.direction_format.turn / points


def _densities(directions: Directions | None, columns: Columns, points: int) -> dict:
    assert directions is not None
    angles, turning = _even_angles(columns, points), columns.direction_format
    density = directions.density(np.tile(turning.to_radians(angles), (len(directions.means), 1)))
    return dict(zip(angles, density.T / abs(turning.per_radian), strict=True))
