"""Replacing several files of a folder as one step.

The new files are written to a hidden folder, and one rename of that folder makes them the result. They are then moved
into place. Whenever that stops, `current` finds every new file and no old one, and `finish` does the rest.
"""

import json
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

Writers = Mapping[str, Callable[[Path], object]]

SUMMARY = "summary.json"
"""The first file to go and the last to come, so that a folder that shows it is whole."""
_WRITING, _READY, _OUTGOING = ".jaxcyl-writing", ".jaxcyl-ready", "outgoing"


def stage(folder: Path, writers: Writers, outgoing: Sequence[str]) -> None:
    """Write the files that replace `outgoing`. A failure leaves the folder as it was. The caller holds its lock."""
    aside = folder / _WRITING
    aside.mkdir()
    try:
        for name, write in {**writers, _OUTGOING: lambda path: path.write_text(json.dumps(outgoing))}.items():
            write(aside / name)
            _sync(aside / name, os.O_RDWR)
        _sync_folder(aside)
        aside.rename(folder / _READY)
    finally:
        shutil.rmtree(aside, ignore_errors=True)
    _sync_folder(folder)


def finish(folder: Path, is_ours: Callable[[str], bool]) -> None:
    """Move staged files into place, and drop half-written ones. The caller holds the folder's lock."""
    shutil.rmtree(folder / _WRITING, ignore_errors=True)
    if not is_staged(folder):
        return
    ready = folder / _READY
    try:
        if (ready / _OUTGOING).exists():
            for name in filter(is_ours, (SUMMARY, *json.loads((ready / _OUTGOING).read_bytes()))):
                (folder / name).unlink(missing_ok=True)
            (ready / _OUTGOING).unlink()
        for name in sorted(filter(is_ours, os.listdir(ready)), key=lambda name: name == SUMMARY):
            (ready / name).replace(folder / name)
    except OSError as error:
        raise OSError(
            f"the result is written, and loads, but part of it is still in {ready} ({error}). "
            "Close any program that has its files open: the next run into this folder moves them."
        ) from error
    shutil.rmtree(ready)


def is_staged(folder: Path) -> bool:
    return (folder / _READY).is_dir() and not (folder / _READY).is_symlink()


def current(folder: Path, name: str) -> Path:
    """Where the newest result has this file, if it has one."""
    ready = folder / _READY
    return ready / name if (ready / name).exists() or (ready / _OUTGOING).exists() else folder / name


def _sync(path: Path, mode: int) -> None:
    """Some file systems report a full disk only now."""
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _sync_folder(folder: Path) -> None:
    # Windows and some network file systems cannot do this.
    with suppress(OSError):
        _sync(folder, os.O_RDONLY)
