"""A table with a column for each site, turned into one with a row for each site and time."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcyl.data.columns import Arrangement
from jaxcyl.data.names import positions
from jaxcyl.data.table import Table
from jaxcyl.errors import InputError


def lengthened(table: Table, data: Arrangement) -> Table:
    """The sites of the first row, then those of the second, and so on. Other columns are repeated for each site."""
    if data.wide is None:
        return table
    site, headers = str(data.site), np.array(table.frame.columns, dtype=object)
    for name in (site, *data.wide):
        if table.has(name):
            raise InputError(
                f"data.wide makes a column '{name}', but {table.source} has one. If it is long, remove wide."
            )
    taken = {place for name in data.names for place in positions(name, table.frame.columns)}
    variables = {}
    # Longer patterns choose first, so that "*" takes what "*_dir" leaves.
    for name, pattern in sorted(data.wide.items(), key=lambda item: -len(item[1])):
        variables[name] = _site_columns(table, pattern, taken)
        taken |= set(variables[name].values())
    in_order = sorted((place, name) for found in variables.values() for name, place in found.items())
    sites = np.array(list(dict.fromkeys(name for _, name in in_order)), dtype=object)
    row, which = np.divmod(np.arange(len(table.frame) * len(sites)), len(sites))
    spread = {place for found in variables.values() for place in found.values()}
    frame = table.frame.iloc[:, [place for place in range(len(headers)) if place not in spread]].iloc[row]
    origin, doubts = table.places.take(row), dict(table.doubts)
    cells, joined = {site: sites[which]}, {}
    for name, found in variables.items():
        block = table.frame.iloc[:, list(found.values())].set_axis(list(found), axis=1).reindex(columns=sites)
        cells[name] = block.to_numpy().ravel()
        own = np.array([headers[found[each]] if each in found else each for each in sites], dtype=object)
        joined[name] = replace(origin, header=own[which])
        if doubtful := [header for header in own if header in doubts]:
            doubts[name] = doubts[doubtful[0]]
    joined[site] = next(iter(joined.values()))
    added = pd.DataFrame({name: pd.Series(column, dtype=column.dtype) for name, column in cells.items()})
    frame = pd.concat([frame.reset_index(drop=True), added], axis=1)
    return replace(table, frame=frame, origin=origin, joined=joined, wide_site=site, doubts=doubts)


def _site_columns(table: Table, pattern: str, taken: set[int]) -> dict[str, int]:
    before, after = map(re.escape, pattern.split("*"))
    found: dict[str, int] = {}
    for place, header in enumerate(table.frame.columns):
        if place not in taken and (match := re.fullmatch(f"{before}(.+){after}", header.strip(), re.IGNORECASE)):
            if match[1] in found:
                raise InputError(f"data.wide: {table.source} has two columns '{header}'. Keep one for each site.")
            found[match[1]] = place
    if not found:
        shown = ", ".join(table.frame.columns[:8])
        raise InputError(f"data.wide: no column of {table.source} fits '{pattern}'. Its header starts with {shown}.")
    return found
