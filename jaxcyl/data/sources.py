"""Settings that name a table."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import pandas as pd
from pydantic import PlainSerializer, PlainValidator

from jaxcyl.data.table import Table
from jaxcyl.errors import InputError
from jaxcyl.settings import Settings


def _as_table_source(given: object) -> Path | pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, str | os.PathLike):
        return Path(given)
    raise ValueError(f"expected the path of a table, but found {given!r}.")


TableSource = Annotated[
    Path | pd.DataFrame,
    PlainValidator(_as_table_source, json_schema_input_type=Path),
    PlainSerializer(lambda source: str(source) if isinstance(source, Path) else "<DataFrame>"),
]


def tables_named(settings: Settings, section: str) -> Iterator[tuple[str, Path | pd.DataFrame]]:
    """Every table that a section names, with its key."""
    for name, value in settings:
        if isinstance(value, Settings):
            yield from tables_named(value, f"{section}.{name}")
        elif isinstance(value, Path | pd.DataFrame):
            yield f"{section}.{name}", value


def tables_in(settings: Settings, section: str) -> dict[str, Table]:
    """The same by key, where no file can be read."""
    tables = {}
    for key, source in tables_named(settings, section):
        if isinstance(source, Path):
            raise InputError(f"{key} is a path, which only a configuration can read. Give a DataFrame.")
        tables[key] = Table(source, f"the DataFrame in {key}")
    return tables
