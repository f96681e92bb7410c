"""Delimited text."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice

import pandas as pd

from jaxcyl.errors import InputError
from jaxcyl.workflow.reading import limits
from jaxcyl.workflow.reading.encodings import Encoding, decodes, find_encoding, is_damaged_utf8
from jaxcyl.workflow.reading.format import DELIMITERS
from jaxcyl.workflow.reading.limits import Budget
from jaxcyl.workflow.reading.request import Part, Request
from jaxcyl.workflow.reading.rows import SEARCHED_LINES, Cells, collect, header_ranks

_SEARCHED_CHARACTERS = 300_000


def read_text(source: str, data: bytes, request: Request, budget: Budget) -> Part:
    request.allow(source, "text", "encoding", "delimiter", "header", "skip")
    encoding = _encoding(source, data, request)

    def opened() -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(data.removesuffix(b"\x1a")), encoding.name, "replace", newline="")

    head = _head(opened(), request.format.header or 0)
    index, delimiter = _find_header(source, head, request)
    stream = opened()
    lines = _split(islice(stream, index, None), delimiter, strict=True)
    try:
        header = [name.lstrip("\ufeff") for name in next(lines)]
        if delimiter == " " and header[0] == "#" and len(header) > 2:
            header = header[1:]
        frame = None if request.format.skip else _regular_rows(stream.read().encode(), header, delimiter, budget)
        skipped: dict[str, str] = {}
        if frame is None:
            lines = islice(_split(islice(opened(), index, None), delimiter, strict=True), 1, None)
            frame, skipped = collect(header, lines, source, request, budget)
        else:
            budget.add_cells(frame.size, source)
    except csv.Error as error:
        raise InputError(f"{request.key}: {source} is not valid CSV: {error}. Check its quotation marks.") from None
    found = {
        "format": "text",
        "encoding": encoding.name.replace("-sig", " with a byte-order mark") + " (assumed)" * encoding.assumed,
        "delimiter": DELIMITERS.get(delimiter, delimiter),
        "header": f"line {index + 1}",
    }
    part = Part(source, frame, found | skipped)
    if encoding.assumed and (
        word := re.search(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,20}", _around_accent(data))
    ):
        part.warnings.append(
            f"{source} is not UTF-8, and was read as {encoding.name}, which gives '{word[0].decode(encoding.name)}'. "
            f"Numbers are not affected. Set {request.format_key}.encoding to confirm or change it."
        )
    return part


def _regular_rows(body: bytes, header: Cells, delimiter: str, budget: Budget) -> pd.DataFrame | None:
    """The rows by pandas' much faster parser, or None if they need `collect`: pandas forgives what we refuse."""
    mark = delimiter.encode()
    marks, quotes = body.count(mark), body.count(b'"')
    if mark == b" " or len(mark) > 1 or body.count(b"\r") != body.count(b"\r\n"):
        return None
    if quotes and quotes != 2 * sum(body.count(b'"' + end) for end in (mark, b"\n", b"\r")):
        return None
    if budget.cells + len(header) * body.count(b"\n") > limits.MAX_CELLS or marks > limits.MAX_CELLS:
        return None
    if body.lstrip().partition(b"\n")[0].count(mark) != len(header) - 1:
        return None
    try:
        frame = pd.read_csv(io.BytesIO(body), sep=delimiter, header=None, dtype=object, na_filter=False)
    except ValueError:
        return None
    if frame.shape[1] != len(header) or marks != len(frame) * (len(header) - 1):
        return None
    if quotes and any(delimiter in cell for cell in set(frame.to_numpy().ravel("K"))):
        return None
    if any(not cell.strip() or cell == header[0] or ": " in cell for cell in set(frame[0].to_numpy())):
        return None
    return frame.set_axis([name.strip() for name in header], axis=1)


def _around_accent(data: bytes) -> bytes:
    first = re.search(rb"[\x80-\xff]", data)
    return data[max(first.start() - 20, 0) : first.start() + 20] if first else b""


def _encoding(source: str, data: bytes, request: Request) -> Encoding:
    key, given = f"{request.format_key}.encoding", request.format.encoding
    if given is not None:
        if not decodes(data, given):
            raise InputError(f"{key}: {source} is not text in {given}. Remove the setting, or correct it.")
        return Encoding(given)
    if (encoding := find_encoding(data, request.names)) is None:
        if is_damaged_utf8(data):
            line = data.decode("utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
            raise InputError(
                f"{request.key}: {source} is UTF-8, but line {line} has a character in another encoding. "
                f"Retype it, or set {key}."
            )
        raise InputError(
            f"{request.key}: {source} is not text, xlsx, Parquet or NetCDF, or it is damaged. Save it as 'CSV UTF-8', "
            f"or set {key}."
        )
    return encoding


def _head(stream: Iterable[str], header_line: int) -> list[str]:
    head: list[str] = []
    size = 0
    for line in stream:
        head.append(line if head else line.lstrip("\ufeff"))
        size += len(line)
        if len(head) > header_line + 10 and (len(head) >= SEARCHED_LINES or size > _SEARCHED_CHARACTERS):
            break
    return head


def _split(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[Cells]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter == " ", strict=strict)


def _cells(line: str, delimiter: str) -> Cells:
    try:
        return next(_split([line], delimiter), [])
    except csv.Error:
        return [line]


def _find_header(source: str, head: list[str], request: Request) -> tuple[int, str]:
    """The header's index among the lines, and the delimiter."""
    if not "".join(head).strip(" ,;\t\r\n"):
        raise InputError(f"{request.key}: {source} is empty. Give a table with a header line.")
    candidates = {}
    for delimiter in request.format.delimiter or DELIMITERS:
        lines = [_cells(line, delimiter) for line in head]
        for index, rank in header_ranks(lines, request).items():
            candidates[index, delimiter] = (*rank[:3], delimiter != " ", *rank[3:], -index, len(lines[index]))
    if not candidates:
        where = f"line {request.format.header}" if request.format.header else "the start"
        raise InputError(
            f"{request.key}: found no header with two or more columns at {where} of {source}. "
            f"Check {request.format_key}.delimiter, and {request.format_key}.header, which is the header's line."
        )
    return max(candidates, key=candidates.__getitem__)
