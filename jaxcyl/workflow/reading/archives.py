"""The bytes of a file, unpacked from gzip or zip within the limits. Nothing is unpacked to disk."""

import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from jaxcyl.errors import InputError
from jaxcyl.workflow.reading import limits
from jaxcyl.workflow.reading.limits import Budget
from jaxcyl.workflow.reading.request import Request

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_GZIP = b"\x1f\x8b"
_PIECE = 1 << 22
# zipfile raises RuntimeError for a password, and for a method that it does not have.
_DAMAGE = (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class Content(NamedTuple):
    source: str
    data: bytes
    packing: str = ""


def contents(path: Path, request: Request, budget: Budget) -> Iterator[Content]:
    try:
        with path.open("rb") as file:
            # A pipe has no size to check beforehand.
            data = file.read() if path.is_file() else file.read(limits.MAX_FILE_BYTES + 1)
        if not path.is_file():
            budget.add_file(len(data), path)
        content = _gunzipped(Content(str(path), data), budget)
        if content.data.startswith(ZIP) and not _is_workbook(content.data):
            yield from _members(content, request, budget)
        elif request.format.member is None:
            yield content
        else:
            raise InputError(f"{request.format_key}.member does not apply to {path}, which is no zip file. Remove it.")
    except InputError:
        raise
    except _DAMAGE as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"{request.key}: cannot read {path}: {reason}. Check the path.") from None
        raise InputError(
            f"{request.key}: cannot read {path}: {error}. Unpack it yourself, or fetch it again."
        ) from None


def _gunzipped(content: Content, budget: Budget) -> Content:
    if not content.data.startswith(_GZIP):
        return content
    # The size in gzip's trailer wraps at 4 GB, and is noise in a file cut short. So count first, keeping nothing.
    size = 0
    with gzip.open(io.BytesIO(content.data)) as stream:
        while piece := stream.read(_PIECE):
            size += len(piece)
            budget.check_unpacked(size, content.source)
    budget.add_unpacked(size, content.source)
    return Content(content.source, gzip.decompress(content.data), "gzip")


def _is_workbook(data: bytes) -> bool:
    return "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()


def _members(content: Content, request: Request, budget: Budget) -> Iterator[Content]:
    archive, pattern = zipfile.ZipFile(io.BytesIO(content.data)), request.format.member
    if "content.xml" in archive.namelist():
        raise InputError(f"{request.key}: {content.source} is an OpenDocument file. Save it as xlsx or CSV.")
    files = [
        member
        for member in sorted(archive.infolist(), key=lambda member: member.filename)
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    chosen = [member for member in files if pattern is None or _fits(member.filename, pattern)]
    if not chosen or (pattern is None and len(chosen) > 1):
        unmatched = f", and none fits '{pattern}'" if pattern else ""
        largest = ", ".join(member.filename for member in sorted(files, key=lambda member: -member.file_size)[:8])
        raise InputError(
            f"{request.key}: {content.source} holds {len(files)} files{unmatched}. "
            f"Choose with {request.format_key}.member, in which * stands for any text. The largest are: {largest}."
        )
    budget.add_unpacked(sum(member.file_size for member in chosen), content.source)
    for member in chosen:
        with archive.open(member) as stream:
            data = stream.read(member.file_size + 1)
        yield _gunzipped(Content(f"{content.source}/{member.filename}", data), budget)._replace(packing="zip")


def _fits(name: str, pattern: str) -> bool:
    return any(each == pattern or fnmatchcase(each, pattern) for each in (name, PurePosixPath(name).name))
