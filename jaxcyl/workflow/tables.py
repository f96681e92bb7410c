"""Reading and writing tables."""

import codecs
import csv
import gzip
import io
import zlib
from pathlib import Path

import pandas as pd

from jaxcyl.data.table import MissingCodes, Table
from jaxcyl.errors import InputError


def read_table(source: Path | pd.DataFrame, key: str, missing: MissingCodes = ()) -> Table:
    """A DataFrame as it is, or a delimited text file, perhaps gzipped, with every cell as text."""
    if isinstance(source, pd.DataFrame):
        return Table(source, f"the DataFrame in {key}", missing)
    text = _text(source, key)
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    try:
        cells = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
        lines = [line for line in cells if len(line) > 1 or "".join(line).strip()]
    except csv.Error as error:
        raise InputError(f"{key}: {source} is not valid CSV: {error}. Check its quotation marks.") from None
    # Spreadsheets often end a table with rows of bare delimiters.
    while lines and not "".join(lines[-1]).strip():
        lines.pop()
    if not lines:
        raise InputError(f"{key}: {source} is empty. Give a table with a header line.")
    header, *rows = lines
    if len(header) == 1:
        raise InputError(
            f"{key}: the first line of {source}, '{header[0][:60]}', has no commas, semicolons or tabs. "
            "Save the table as CSV, with its header on the first line."
        )
    for number, row in enumerate(rows, 1):
        if len(row) != len(header):
            raise InputError(
                f"{source}, row {number}: {len(row)} cells under a header of {len(header)}. "
                "Give every row all its cells, and use a point for decimals."
            )
    return Table(pd.DataFrame(rows, columns=[name.strip() for name in header], dtype=object), str(source), missing)


def write_table(frame: pd.DataFrame, path: Path) -> None:
    frame.to_csv(path, index=False, lineterminator="\n")


def _text(path: Path, key: str) -> str:
    try:
        content = path.read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        text = content.decode(
            "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{key}: cannot read {path}: {getattr(error, 'strerror', None) or error}. Check the path."
        ) from None
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{key}: {path} is not text in UTF-8. Save it as 'CSV UTF-8'.")
    return text
