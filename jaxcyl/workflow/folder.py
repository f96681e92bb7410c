"""The result folder's files: never replaced unasked, and never left half written."""

import json
import math
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from jaxcyl.errors import InputError

FORMAT = 1
TABLES = ("validation", "validation_sites", "predictions", "predictive_draws", "residuals", "simulated")
# The summary comes last, so a folder that has a new one is whole.
_FILES = (*(f"{name}.csv" for name in TABLES), "config.yaml", "fit.nc", "summary.json")


def model_tables(summary: Mapping[str, Any]) -> list[str]:
    """The model's own tables that a summary lists. Only names of this form are ever read or removed."""
    return [name for name in summary.get("tables") or () if re.fullmatch(r"fit_\w+", name)]


def _earlier_tables(folder: Path) -> list[str]:
    try:
        return [f"{name}.csv" for name in model_tables(json.loads((folder / "summary.json").read_bytes()))]
    except (OSError, ValueError, TypeError, AttributeError):
        return []


def check_output(folder: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse a folder that cannot be written, or whose files would be lost."""
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"output: {nearest} is not a folder that can be written to. Choose another output.")
    present = [name for name in (*_earlier_tables(folder), *_FILES) if (folder / name).exists()]
    for path in {path.resolve() for path in inputs} & {(folder / name).resolve() for name in present}:
        raise InputError(f"output: the result would replace its own input, {path}. Choose another output.")
    if present and not {"summary.json", "fit.nc"} & set(present):
        raise InputError(f"output: {folder} has a {present[0]} that is not part of a result. Choose another output.")
    if present and not overwrite:
        raise InputError(
            f"output: {folder} already holds a result. Choose another with output=NAME, "
            "or replace it with --overwrite (overwrite=True in Python)."
        )


def write_files(folder: Path, writers: Mapping[str, Callable[[Path], object]], overwrite: bool) -> None:
    """Write everything aside first, so that a failure leaves an earlier result as it was. Other files stay."""
    check_output(folder, overwrite)
    owned = (*_earlier_tables(folder), *_FILES)
    added = [name for name in writers if name not in owned]
    for name in (name for name in added if (folder / name).exists()):
        raise InputError(f"output: {folder} has a {name} that is not part of a result. Choose another output.")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as aside:
        for name, write in writers.items():
            write(Path(aside, name))
        for name in (*added, *owned):
            if name in writers:
                Path(aside, name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)


def strict_json(value: Any) -> Any:
    """The same values with null for NaN and infinity, which JSON does not have."""
    if isinstance(value, Mapping):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_fit(
    path: Path, groups: Mapping[str, xr.Dataset], summary: Mapping[str, Any], config: Mapping[str, Any]
) -> None:
    root = xr.Dataset(attrs={"format": FORMAT, "summary": json.dumps(summary), "config": json.dumps(config)})
    xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(path, engine="h5netcdf")


def read_fit(folder: Path) -> tuple[dict[str, xr.Dataset], dict[str, Any], dict[str, Any]]:
    """The groups, the summary and the configuration."""
    path = folder / "fit.nc"
    if not path.is_file():
        raise InputError(f"load: {folder} has no fit.nc. Give the folder that an earlier run wrote as its output.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            found = int(tree.attrs["format"])
            if found <= FORMAT:
                groups = {name: group.to_dataset().load() for name, group in tree.children.items()}
                return groups, json.loads(tree.attrs["summary"]), json.loads(tree.attrs["config"])
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"load: {path} is damaged, or not a jaxcyl result ({error}). Fit the model again.") from None
    raise InputError(f"load: {folder} has result format {found}, but this jaxcyl reads up to {FORMAT}. Upgrade jaxcyl.")
