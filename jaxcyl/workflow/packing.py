"""Fits and tables as plain arrays for a checkpoint: exact, without pickle, and far quicker to write than NetCDF."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcyl.inference.journal import Arrays


def pack_groups(groups: Mapping[str, xr.Dataset]) -> Arrays:
    arrays: Arrays = {}
    outline = {
        name: {
            "attrs": group.attrs,
            **{
                part: {key: (each.dims, _put(each.values, arrays), each.attrs) for key, each in variables.items()}
                for part, variables in (("data_vars", group.data_vars), ("coords", group.coords))
            },
        }
        for name, group in groups.items()
    }
    return arrays | {"outline": _as_json(outline)}


def unpack_groups(arrays: Arrays) -> dict[str, xr.Dataset]:
    def variables(listed: dict[str, Any]) -> dict[str, Any]:
        return {key: (dims, _get(place, arrays), attrs) for key, (dims, place, attrs) in listed.items()}

    return {
        name: xr.Dataset(variables(group["data_vars"]), variables(group["coords"]), group["attrs"])
        for name, group in json.loads(arrays["outline"].tobytes()).items()
    }


def pack_frames(*frames: pd.DataFrame) -> Arrays:
    """Their columns. The index is not kept."""
    arrays: Arrays = {}
    outline = [
        (len(frame), {name: (_put(column.to_numpy(), arrays), str(column.dtype)) for name, column in frame.items()})
        for frame in frames
    ]
    return arrays | {"outline": _as_json(outline)}


def unpack_frames(arrays: Arrays) -> list[pd.DataFrame]:
    return [
        pd.DataFrame(
            {name: pd.Series(_get(place, arrays), dtype=dtype) for name, (place, dtype) in columns.items()},
            index=range(rows),
        )
        for rows, columns in json.loads(arrays["outline"].tobytes())
    ]


def _put(values: np.ndarray, arrays: Arrays) -> str | list[Any]:
    """An array's name among `arrays`. Text and other objects stand in the outline themselves."""
    if values.dtype.hasobject:
        return values.tolist()
    arrays[name := f"array_{len(arrays)}"] = values
    return name


def _get(place: str | list[Any], arrays: Arrays) -> np.ndarray:
    return arrays[place] if isinstance(place, str) else np.array(place, dtype=object)


def _as_json(outline: object) -> np.ndarray:
    return np.frombuffer(json.dumps(outline, default=_plain).encode(), np.uint8)


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if value is pd.NA:
        return None
    raise TypeError(f"a checkpoint cannot hold {value!r}")
