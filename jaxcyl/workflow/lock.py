"""One run at a time in a folder. The operating system holds the lock, so it ends with its process."""

import errno
import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxcyl.errors import InputError

_NAME = ".jaxcyl-lock"
_TAKEN = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)


@contextmanager
def locked(folder: Path, patience: float = 0) -> Iterator[None]:
    """Make the folder and hold it, waiting up to `patience` seconds for that.

    Folders that were made here and are still empty are removed again.
    """
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        descriptor = _acquire(folder, time.monotonic() + patience)
        try:
            yield
        finally:
            _release(descriptor, folder / _NAME)
    finally:
        with suppress(OSError):
            for path in made:
                path.rmdir()


def _acquire(folder: Path, deadline: float) -> int:
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / _NAME, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in _TAKEN:
                os.close(descriptor)
                if time.monotonic() < deadline:
                    time.sleep(0.05)
                    continue
                raise InputError(
                    f"output: another run is using {folder}. Wait for it, or choose another with output=NAME."
                ) from None
            logging.getLogger("jaxcyl").warning("%s cannot be locked (%s): keep other runs out of it.", folder, error)
            return descriptor
        # The run before may have removed the file between our opening and locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), os.stat(folder / _NAME)):
                return descriptor
        os.close(descriptor)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release(descriptor: int, path: Path) -> None:
    """Windows removes no file that anyone has open. Elsewhere, only the lock's holder may remove it."""
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
