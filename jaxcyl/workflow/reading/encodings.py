"""Finding the encoding of text."""

import codecs
from collections.abc import Collection
from typing import NamedTuple

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac-roman")
_HEAD = 100_000


class Encoding(NamedTuple):
    name: str
    assumed: bool = False


def find_encoding(content: bytes, names: Collection[str] = ()) -> Encoding | None:
    """None if the content is no text. Of the code pages, the one that shows most of the expected names wins."""
    head = content[:_HEAD]
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if decodes(content, marked or "utf-8"):
        return Encoding(marked or "utf-8")
    if marked or is_damaged_utf8(content):
        return None
    telling = [name.casefold() for name in names if not name.isascii()]
    shown = {page: sum(name in head.decode(page, "replace").casefold() for name in telling) for page in _CODE_PAGES}
    pages = sorted(_CODE_PAGES, key=lambda page: -shown[page])
    return next((Encoding(page, assumed=True) for page in pages if decodes(content, page)), None)


def is_damaged_utf8(content: bytes) -> bool:
    """Whether most accents are good UTF-8, which a code page would garble."""
    text = content.decode("utf-8", "replace")
    accents, damaged = len(text) - len(text.encode("ascii", "ignore")), text.count("\ufffd")
    return 0 < 2 * damaged < accents


def decodes(content: bytes, encoding: str) -> bool:
    try:
        return "\0" not in content.decode(encoding)
    except UnicodeError:
        return False
