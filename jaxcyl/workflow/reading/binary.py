"""Workbooks, Parquet and NetCDF. Their libraries are imported only when such a file is met."""

import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime, time
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcyl.data.names import folded
from jaxcyl.errors import InputError, suggest
from jaxcyl.workflow.reading.limits import Budget
from jaxcyl.workflow.reading.request import Part, Request
from jaxcyl.workflow.reading.rows import SEARCHED_LINES, Cells, collect, header_ranks


@contextmanager
def _opening(source: str, kind: str, request: Request) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # These libraries have no one type for a damaged file.
        reason = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"{request.key}: cannot read {source} as {kind}: {reason}. Save it again, or as CSV."
        ) from None


def read_workbook(source: str, data: bytes, request: Request, budget: Budget) -> Part:
    """A formula gives the value that the spreadsheet last saved for it."""
    import openpyxl

    request.allow(source, "a workbook", "sheet", "header", "skip")
    with _opening(source, "xlsx", request), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        budget.add_unpacked(sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()), source)
        with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
            name, index = _find_sheet(source, {sheet.title: sheet for sheet in book.worksheets}, request)
            lines = islice(_sheet_lines(book[name]), index, None)
            header = next(lines)
            # Cells to the right of the header belong to no column.
            rows = ((cells + [""] * len(header))[: len(header)] for cells in lines)
            frame, skipped = collect(header, rows, source, request, budget)
    return Part(source, frame, {"format": f"xlsx, sheet '{name}'", "header": f"line {index + 1}"} | skipped)


def _sheet_lines(sheet: Any) -> Iterator[Cells]:
    sheet.reset_dimensions()
    return ([_cell_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True))


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime):
        return cell.date().isoformat() if cell.time() == time() else cell.isoformat()
    return "" if cell is None else str(cell)


def _find_sheet(source: str, sheets: dict[str, Any], request: Request) -> tuple[str, int]:
    key, given = f"{request.format_key}.sheet", request.format.sheet
    if given is not None and given not in sheets:
        raise InputError(f"{key}: {source} has no sheet '{given}'. {suggest(given, sheets)}")
    headers = {}
    for name in sheets if given is None else [given]:
        lines = list(islice(_sheet_lines(sheets[name]), max(SEARCHED_LINES, request.format.header or 0)))
        widest = max(map(len, lines), default=0)
        if ranks := header_ranks([cells + [""] * (widest - len(cells)) for cells in lines], request):
            index = max(ranks, key=lambda index: (ranks[index][1], ranks[index][3:]))
            if len(lines[index]) > 1:
                headers[name] = request.matches(lines[index]), index
    if not headers:
        raise InputError(f"{request.key}: found no table in {source}. Check {key} and {request.format_key}.header.")
    best = [name for name, (matches, _) in headers.items() if matches == max(headers.values())[0]]
    if len(best) > 1:
        raise InputError(f"{request.key}: {source} has a table on each of {', '.join(best)}. Choose one with {key}.")
    return best[0], headers[best[0]][1]


def read_parquet(source: str, data: bytes, request: Request, budget: Budget) -> Part:
    import fastparquet

    request.allow(source, "Parquet")
    with _opening(source, "Parquet", request):
        if not data.endswith(b"PAR1"):
            raise ValueError("it is cut short")
        file = fastparquet.ParquetFile(io.BytesIO(data))
        budget.add_cells(file.count() * len(file.columns), source)
        budget.add_unpacked(sum(group.total_byte_size for group in file.row_groups), source)
        frame = file.to_pandas()
        if any(name not in (None, "index") and name not in frame for name in frame.index.names):
            frame = frame.reset_index()
        return Part(source, _plain(frame), {"format": "Parquet"})


def read_netcdf(source: str, data: bytes, request: Request, budget: Budget) -> Part:
    """A row for each point along the dimensions of the named variables, with every variable that lies along those."""
    request.allow(source, "NetCDF")
    engine = "scipy" if data.startswith(b"CDF") else "h5netcdf"
    with _opening(source, "NetCDF", request):
        # Nothing is decoded or indexed before the size is known: a small file can declare vast arrays.
        with xr.open_dataset(io.BytesIO(data), engine=engine, decode_cf=False, create_default_indexes=False) as raw:
            named = [each for name, each in raw.variables.items() if folded(name) in request.folded_names]
            Budget(request.key).add_cells(
                max((each.size for each in [*named, *raw.coords.values()]), default=0), source
            )
            dataset = xr.decode_cf(raw, decode_timedelta=False)
            along = [each.dims for name, each in dataset.variables.items() if folded(name) in request.folded_names]
            along = along or [each.dims for each in dataset.variables.values()]
            dimensions = list(dict.fromkeys(name for dims in sorted(along, key=len, reverse=True) for name in dims))
            beyond = [name for name, each in dataset.variables.items() if not set(each.dims) <= set(dimensions)]
            dataset = dataset.drop_vars(beyond)
            sizes = {name: dataset.sizes[name] for name in dimensions}
            budget.add_cells(math.prod(sizes.values()) * len(dataset.variables), source)
            columns = {name: each.set_dims(sizes).values.ravel() for name, each in dataset.variables.items()}
        for name, index in zip(sizes, np.indices(tuple(sizes.values())), strict=True):
            columns.setdefault(name, index.ravel())
        shape = " by ".join(f"{size:,} {name}" for name, size in sizes.items())
        return Part(source, _plain(pd.DataFrame(columns)), {"format": f"NetCDF, {shape}"})


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Bytes as text, and single precision as the decimals that were meant: 51.28, not 51.279998779."""
    frame = frame.reset_index(drop=True).rename(columns=lambda name: str(name).strip())
    for place, (_, cells) in enumerate(list(frame.items())):
        if cells.dtype == np.float32:
            codes, distinct = pd.factorize(cells.to_numpy(), use_na_sentinel=False)
            frame.isetitem(place, distinct.astype(str).astype(float)[codes])
        elif cells.dtype.kind in "OS" and pd.api.types.infer_dtype(cells) == "bytes":
            frame.isetitem(place, cells.astype(object).str.decode("utf-8", "replace"))
    return frame
