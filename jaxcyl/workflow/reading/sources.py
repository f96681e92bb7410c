"""The `data` section's tables as checked observations, with an account of what was understood."""

import numpy as np
import pandas as pd

from jaxcyl.data.dates import column_times
from jaxcyl.data.observations import Observations, dropped_in_words
from jaxcyl.data.wide import lengthened
from jaxcyl.errors import InputError
from jaxcyl.workflow.config import DataSection
from jaxcyl.workflow.reading.request import Reading, Request
from jaxcyl.workflow.tables import read_table


def read_observations(data: DataSection, reading: Reading) -> Observations:
    if data.path is None:
        raise InputError("data.path is missing. Give the table's path, or add `simulate: {}` to draw data.")
    table = read_table(data.path, Request.for_columns("data.path", "data.format", data.format, data), reading)
    if data.wide is not None:
        reading.lines["layout"] = f"wide, {len(table.frame):,} rows; below, a row is one site at one time"
        table = lengthened(table, data)
    if data.stations is not None and data.site is not None:
        request = Request.for_columns("data.stations", "data.stations_format", data.stations_format, data)
        table = table.join(read_table(data.stations, request, reading), data.site, data.repeated_stations == "last")
    records = Observations.from_table(table, data.columns)
    reading.lines |= _describe(records)
    rows = records.aggregated(data.aggregate)
    if (window := data.aggregate) is not None:
        span = f"from {window.start or 'the start'} to {window.end or 'the end'}"
        reading.lines["aggregate"] = f"means {span} at {len(rows):,} site{'s' * (len(rows) != 1)}"
    return rows


def describe_rows(rows: Observations) -> str:
    dropped = dropped_in_words(rows.dropped)
    return f"{len(rows.table.frame):,} read, {len(rows):,} kept" + f"; dropped {dropped}" * bool(dropped)


def _describe(rows: Observations) -> dict[str, str]:
    table, columns, lines = rows.table, rows.columns, {}
    if columns.site is not None:
        sites = pd.unique(table.labels(columns.site, "data.site"))
        lines["site names"] = f"{len(sites):,}: {', '.join(sites[:3])}" + ", ..." * (len(sites) > 3)
    if columns.time is not None:
        try:
            times = np.unique(column_times(table, columns.time, columns.time_format))
            first, last = np.datetime_as_string(times[[0, -1]], "auto") if times.dtype.kind == "M" else times[[0, -1]]
            lines["time span"] = f"{first} to {last}, {len(times):,} different times"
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
