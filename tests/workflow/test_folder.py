"""A result is whole or absent whatever stops its writing, and a folder has one run at a time."""

import errno
import itertools
import os
import shutil
import subprocess
import sys
import types
from dataclasses import replace
from pathlib import Path

import pytest

import jaxcyl
from jaxcyl.workflow import folder, lock, staging

SAVED = Path(__file__).parents[1] / "saved"
OLD = {"fit_old.csv": "old", "validation.csv": "old", "fit.nc": "old", "summary.json": '{"tables": ["fit_old"]}'}
NEW = {"fit_new.csv": "new", "predictions.csv": "new", "fit.nc": "new", "summary.json": '{"tables": ["fit_new"]}'}


def write(path, texts):
    with folder.holding(path):
        writers = {name: lambda file, text=text: file.write_text(text) for name, text in texts.items()}
        folder.write_files(path, writers, overwrite=True)


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def copies_before_each_step(path, monkeypatch, action):
    """The folder as a kill would leave it before each rename or removal."""
    copies, numbers = [], itertools.count()

    def copying(original):
        def step(*arguments, **keywords):
            copies.append(shutil.copytree(path, path.with_name(f"killed-{next(numbers)}")))
            return original(*arguments, **keywords)

        return step

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, copying(getattr(os, name)))
        action()
    return copies


def test_a_kill_at_any_step_leaves_the_old_result_or_the_new(tmp_path, monkeypatch):
    write(tmp_path / "out", OLD)
    (tmp_path / "out/notes.txt").write_text("mine")
    outcomes = []
    for killed in copies_before_each_step(tmp_path / "out", monkeypatch, lambda: write(tmp_path / "out", NEW)):
        found = {name: file.read_text() for name in OLD | NEW if (file := staging.current(killed, name)).exists()}
        shown = {name: (killed / name).read_text() for name in OLD | NEW if (killed / name).exists()}
        assert found in (OLD, NEW)
        assert shown.items() <= OLD.items() or shown.items() <= NEW.items(), "other programs see no mixture"
        assert "summary.json" not in shown or shown in (OLD, NEW)
        with pytest.raises(jaxcyl.InputError, match="already holds a result"):
            folder.check_output(killed, overwrite=False)
        with folder.holding(killed):
            pass
        assert contents(killed) == {name: text.encode() for name, text in (found | {"notes.txt": "mine"}).items()}
        outcomes.append(found == NEW)
    assert outcomes == sorted(outcomes)
    assert 0 < sum(outcomes) < len(outcomes)


def test_a_result_loads_while_a_file_is_held_open_by_another_program(tmp_path, monkeypatch):
    def refuse(source, target, original=os.replace):
        if Path(target).name == "predictions.csv":
            raise PermissionError(errno.EACCES, "in use")
        original(source, target)

    saved = jaxcyl.load(SAVED / "trend-format-1")
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(OSError, match="Close any program"):
        saved.save(tmp_path)
    assert set(jaxcyl.load(tmp_path).tables) == set(saved.tables)


def test_a_staged_list_removes_nothing_but_a_results_files(tmp_path):
    (tmp_path / "out/.jaxcyl-ready").mkdir(parents=True)
    (tmp_path / "out/.jaxcyl-ready/outgoing").write_text('["../mine.txt"]')
    (tmp_path / "mine.txt").touch()
    write(tmp_path / "out", NEW)
    assert (tmp_path / "mine.txt").exists()


def test_a_write_that_the_system_cuts_short_leaves_the_earlier_result(tmp_path):
    resource = pytest.importorskip("resource")
    saved = jaxcyl.load(SAVED / "trend-format-1")
    saved.save(tmp_path)
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before["fit.nc"]) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            replace(saved, tables={}).save(tmp_path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


def test_the_lock_keeps_another_process_out_and_dies_with_its_own(tmp_path):
    script = (
        "import pathlib, sys; from jaxcyl.workflow.lock import locked\n"
        "with locked(pathlib.Path(sys.argv[1])): print(flush=True); sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], stdin=-1, stdout=-1, cwd=SAVED.parents[1]) as other:
        other.stdout.readline()
        with pytest.raises(jaxcyl.InputError, match="another run is using"):
            write(tmp_path, NEW)
        other.kill()
    write(tmp_path, NEW)
    assert set(contents(tmp_path)) == set(NEW)


def test_the_lock_through_a_stand_in_for_the_windows_call(tmp_path, monkeypatch):
    fcntl = pytest.importorskip("fcntl")

    def locking(descriptor, mode, count):
        assert (mode, count) == (2, 1)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr(lock, "sys", types.SimpleNamespace(platform="win32"))
    with lock.locked(tmp_path / "a/b"), pytest.raises(jaxcyl.InputError, match="another run"):
        write(tmp_path / "a/b", NEW)
    assert contents(tmp_path) == {}


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch, caplog):
    def unsupported(_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lock, "_lock", unsupported)
    write(tmp_path, NEW)
    assert ("cannot be locked" in caplog.text, set(contents(tmp_path))) == (True, set(NEW))
