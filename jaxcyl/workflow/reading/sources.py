"""The `data` section's tables as checked observations, with an account of what was understood."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxcyl.data.dates import column_times
from jaxcyl.data.observations import Observations, dropped_in_words
from jaxcyl.data.table import Table
from jaxcyl.data.wide import lengthened
from jaxcyl.errors import InputError
from jaxcyl.workflow.config import DataSection
from jaxcyl.workflow.reading.request import Reading, Request
from jaxcyl.workflow.tables import read_table


def read_observations(data: DataSection, reading: Reading) -> Observations:
    if data.path is None:
        raise InputError("data.path is missing. Give the table's path, or add `simulate: {}` to draw data.")
    table = read_table(data.path, Request.for_columns("data.path", "data.format", data.format, data), reading)
    try:
        records = _checked(table, data, reading)
    except InputError as error:
        if ", row 1:" in str(error) and isinstance(data.path, Path) and _starts_with_units(table):
            raise InputError(f"{error} If row 1 holds units, set data.format.skip: 1.") from None
        raise
    reading.lines |= _describe(records)
    reading.warnings += _serial_date_warnings(records)
    rows = records.aggregated(data.aggregate)
    if (window := data.aggregate) is not None:
        span = f"from {window.start or 'the start'} to {window.end or 'the end'}"
        reading.lines["aggregate"] = f"means {span} at {len(rows):,} site{'s' * (len(rows) != 1)}"
    return rows


def _checked(table: Table, data: DataSection, reading: Reading) -> Observations:
    if data.wide is not None:
        reading.lines["layout"] = f"wide, {len(table.frame):,} rows; below, a row is one site at one time"
        table = lengthened(table, data)
    if data.stations is not None and data.site is not None:
        request = Request.for_columns("data.stations", "data.stations_format", data.stations_format, data)
        table = table.join(read_table(data.stations, request, reading), data.site, data.repeated_stations == "last")
    return Observations.from_table(table, data.columns)


def _starts_with_units(table: Table) -> bool:
    return bool(pd.to_numeric(table.frame.iloc[0].astype(str), errors="coerce").isna().all())


def _serial_date_warnings(rows: Observations) -> list[str]:
    """Spreadsheets count days from 30 December 1899, and export that count from a cell without a date format."""
    if (column := rows.columns.time) is None:
        return []
    numbers = rows.table.parsed(column, "data.time")
    if not ((numbers >= 20_000) & (numbers <= 60_000)).all():
        return []
    date = np.datetime64("1899-12-30") + np.timedelta64(int(numbers[0]), "D")
    return [
        f"{rows.table.source}, column '{column}' is read as whole numbers. If {numbers[0]:g} is a spreadsheet's "
        f"{date}, format the column as dates and save it again."
    ]


def describe_rows(rows: Observations) -> str:
    dropped = dropped_in_words(rows.dropped)
    return f"{len(rows.table.frame):,} read, {len(rows):,} kept" + f"; dropped {dropped}" * bool(dropped)


def _describe(rows: Observations) -> dict[str, str]:
    table, columns, lines = rows.table, rows.columns, {}
    if columns.site is not None:
        sites = table.numbered(columns.site, "data.site")[1]
        lines["site names"] = f"{len(sites):,}: {', '.join(sites[:3])}" + ", ..." * (len(sites) > 3)
    if columns.time is not None:
        try:
            times = np.unique(column_times(table, columns.time, columns.time_format))
            first, last = np.datetime_as_string(times[[0, -1]], "auto") if times.dtype.kind == "M" else times[[0, -1]]
            lines["time span"] = f"{first} to {last}, {len(times):,} time" + "s" * (len(times) > 1)
        except InputError as error:
            # A model without time takes any labels here, and the others raise this error themselves.
            lines["time span"] = f"not understood. {error}"
    shown = dict(zip(columns.coordinates.items(), rows.coordinates.T, strict=True))
    if columns.value is not None:
        shown["value", columns.value] = rows.value
    if columns.direction is not None:
        shown["direction", columns.direction] = columns.direction_format.from_radians(rows.direction)
    for (key, name), numbers in shown.items():
        known, factor = numbers[~np.isnan(numbers)], table.factor(name)
        words = [f"'{name}'" + f" times {factor:g}" * (factor != 1)]
        words += [f"from {known.min():.7g} to {known.max():.7g}"] if len(known) else []
        words += [f"{len(numbers) - len(known):,} missing"] * (len(known) < len(numbers))
        lines[f"{key} column"] = ", ".join(words)
    return lines
