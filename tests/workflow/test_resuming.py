"""An interrupted run goes on where it stopped, and ends with the result of one that was left alone."""

import errno
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import jaxcyl
from jaxcyl.inference import chains
from jaxcyl.models import MODELS, find_model
from jaxcyl.run import main
from jaxcyl.workflow import checkpoint, folder, identity, packing, runner, validation

in_trend = pytest.mark.xdist_group("trend")
KEPT = Path("run-out", checkpoint.FOLDER)


@pytest.fixture
def project(small_table, small_config, tmp_path, monkeypatch):
    """Writes run.yaml and its table into the working directory."""
    monkeypatch.chdir(tmp_path)

    def write(name="trend", folds=2, **sampler):
        small_table(name, seed=1).to_csv("table.csv", index=False)
        model = {"bandwidth": {"matrix": 0.3}} if name == "trend" else {}
        config = small_config(name, "table.csv", model=model, validate={"folds": folds})
        Path("run.yaml").write_text(yaml.safe_dump(config | {"sampler": config["sampler"] | sampler}))

    return write


@pytest.fixture
def scored(monkeypatch):
    """Counts the folds that are computed, and calls `stop` in place of the one that `at` numbers."""

    class Folds:
        count, at, stop = 0, None, staticmethod(lambda: signal.default_int_handler(signal.SIGINT, None))

    def score_rows(*arguments, original=validation.score_rows):
        if Folds.count + 1 == Folds.at:
            Folds.at = None
            Folds.stop()
        Folds.count += 1
        return original(*arguments)

    monkeypatch.setattr(validation, "score_rows", score_rows)
    return Folds


@pytest.fixture
def interrupted(project, scored, capsys):
    project()
    scored.at = 2
    assert main(["run.yaml"]) == 1
    assert "the same command goes on" in capsys.readouterr().err


def assert_same_result(first, second):
    names = sorted(os.listdir(first))
    assert sorted(os.listdir(second)) == names
    assert not [name for name in names if name.startswith(".")]
    for name in (name for name in names if name.endswith(".csv")):
        assert Path(first, name).read_bytes() == Path(second, name).read_bytes(), name
    one, other = jaxcyl.load(first), jaxcyl.load(second)
    assert one.draws.identical(other.draws)
    assert one.summary | {"seconds": 0} == other.summary | {"seconds": 0}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.xdist_group(name)] + [pytest.mark.slow] * (name != "trend"))
        for name in MODELS
    ],
)
def test_sigterm_between_folds_keeps_the_fit_and_the_finished_fold(name, project, scored):
    project(name)
    handler = signal.getsignal(signal.SIGTERM)
    scored.at, scored.stop = 2, lambda: signal.raise_signal(signal.SIGTERM)
    assert main(["run.yaml"]) == 1
    assert signal.getsignal(signal.SIGTERM) == handler
    assert {"fit.npz", "fold-1.npz"} < set(os.listdir(KEPT))
    assert main(["run.yaml"]) in (0, 3)
    assert scored.count == 2
    main(["run.yaml", "output=whole", "--quiet"])
    assert_same_result("run-out", "whole")


@pytest.mark.xdist_group("pwc")
def test_ctrl_c_among_pwcs_chains_gives_the_same_draws(winds, config_for, result, tmp_path, monkeypatch):
    chunks, config = [], config_for(winds, output=tmp_path)

    def run(self, tuning, original=chains.Chains._run):
        chunks.append(self.sweeps)
        if chunks.count(100) == 1 and self.sweeps == 100:
            raise KeyboardInterrupt
        return original(self, tuning)

    monkeypatch.setattr(chains.Chains, "_run", run)
    with pytest.raises(KeyboardInterrupt):
        jaxcyl.run_config(config)
    assert jaxcyl.run_config(config).draws.identical(result.draws)
    assert chunks.count(0) == 3, "each of the three samplers started once"


@in_trend
@pytest.mark.usefixtures("interrupted")
def test_other_data_or_settings_are_refused_by_name(scored, capsys, monkeypatch):
    def refusal(*arguments):
        assert main(["run.yaml", *arguments]) == 2
        message = capsys.readouterr().err
        assert "start afresh with --overwrite" in message
        return message

    assert "seed was 0 and is 5" in refusal("seed=5")
    assert "model.kernel was 'triweight' and is 'gaussian'" in refusal("model.kernel=gaussian", "--check")
    assert "validate.folds was 2 and is 3" in refusal("validate.folds=3")
    table = pd.read_csv("table.csv", dtype=str)
    table.assign(direction=table.direction.mask(table.index == 200, "17")).to_csv("edited.csv", index=False)
    assert "resumed: the data's column 'direction' has changed." in refusal("data.path=edited.csv")
    with monkeypatch.context() as patch:
        patch.setattr(identity, "versions", lambda now=identity.versions(): now | {"jax": "99"})  # noqa: B008
        assert "the version of jax was" in refusal()
    assert main(["run.yaml", "--check"]) == 0
    assert "would resume" in capsys.readouterr().out
    assert main(["run.yaml", "seed=5", "--overwrite"]) == 0
    assert (scored.count, KEPT.exists()) == (3, False)


@in_trend
@pytest.mark.usefixtures("interrupted")
def test_overwrite_a_moved_table_and_other_predictions_still_resume(scored):
    os.rename("table.csv", "moved.csv")
    assert main(["run.yaml", "--overwrite", "data.path=moved.csv", "predict.grid=3"]) == 0
    assert scored.count == 2


@in_trend
@pytest.mark.usefixtures("interrupted")
def test_a_damaged_or_pickled_checkpoint_is_computed_again(scored, caplog):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, ("unpickled",)

    np.savez(KEPT / "fit.npz", outline=np.array([MakesAFolder()]))
    (KEPT / "fold-1.npz").write_bytes((KEPT / "fold-1.npz").read_bytes()[:-99])
    assert main(["run.yaml"]) == 0
    assert (scored.count, caplog.text.count("is damaged"), Path("unpickled").exists()) == (3, 2, False)


@in_trend
def test_a_second_run_is_kept_out_of_the_folder(project, scored, capsys):
    project()
    codes = []
    scored.at, scored.stop = 1, lambda: codes.append(main(["run.yaml", "--overwrite"]))
    assert (main(["run.yaml"]), codes) == (0, [2])
    assert "another run is using" in capsys.readouterr().err


@in_trend
def test_a_name_clash_found_late_loses_no_work(project, scored, capsys):
    project()
    clash = Path("run-out/fit_correlogram.csv")
    scored.at, scored.stop = 1, lambda: clash.write_text("mine")
    assert main(["run.yaml"]) == 2
    assert "Move it away.\nThe work so far is kept" in capsys.readouterr().err
    assert clash.read_text() == "mine"
    clash.unlink()
    assert (main(["run.yaml"]), scored.count) == (0, 2)


@in_trend
def test_a_full_disk_keeps_the_earlier_result_and_the_new_one_goes_elsewhere(project, tmp_path, monkeypatch, capsys):
    def open_file(path, mode="r", *arguments, original=Path.open, **keywords):
        if "w" in mode and "run-out" in path.parts:
            raise OSError(errno.ENOSPC, "No space left on device")
        return original(path, mode, *arguments, **keywords)

    project(folds=None)
    assert main(["run.yaml"]) == 0
    before = {path.name: path.read_bytes() for path in Path("run-out").iterdir()}
    monkeypatch.setattr(checkpoint.Checkpoint, "interval", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(Path, "open", open_file)
    assert main(["run.yaml", "--overwrite", "seed=4"]) == 1
    (elsewhere,) = tmp_path.glob("jaxcyl-result-*")
    assert f"No space left on device\nThe result was written to {elsewhere}" in capsys.readouterr().err
    assert jaxcyl.load(elsewhere).config["seed"] == 4
    assert {path.name: path.read_bytes() for path in Path("run-out").iterdir()} == before


@in_trend
def test_bad_input_found_in_a_fold_leaves_no_checkpoint_in_the_way(project, scored, monkeypatch):
    def refuse():
        raise jaxcyl.InputError("validate.folds: use more.")

    project()
    monkeypatch.setattr(checkpoint.Checkpoint, "interval", 0)
    scored.at, scored.stop = 2, refuse
    assert (main(["run.yaml"]), Path("run-out").exists()) == (2, False)


@in_trend
def test_a_result_that_appears_while_the_data_are_read_is_not_fitted_over(project, monkeypatch, scored):
    def holding(path):
        path.mkdir()
        (path / "summary.json").write_text("{}")
        return folder.holding(path)

    project()
    monkeypatch.setattr(runner, "holding", holding)
    assert (main(["run.yaml"]), scored.count) == (2, 0)


@pytest.mark.parametrize("name", MODELS)
def test_every_models_fit_is_packed_exactly(name):
    groups = jaxcyl.load(Path(__file__).parents[1] / f"saved/{name}-format-1").fit.to_groups()
    arrays = packing.pack_groups(groups)
    assert not any(array.dtype.hasobject for array in arrays.values())
    again = find_model(name).from_groups(packing.unpack_groups(arrays)).to_groups()
    assert [key for key, group in groups.items() if not group.identical(again[key])] == []


def test_tables_are_packed_exactly():
    frames = [
        pd.DataFrame({"x": [0.1, np.nan], "site": ["007", None], "ok": [True, False]}),
        pd.DataFrame(index=[0, 1]),
    ]
    for before, after in zip(frames, packing.unpack_frames(packing.pack_frames(*frames)), strict=True):
        pd.testing.assert_frame_equal(before, after, check_exact=True, check_column_type=False)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("name", "draws"), [("pwc", 1000), ("extreme_angular", 300)])
def test_real_signals_in_the_middle_of_the_chains(name, draws, project):
    def last_head():
        return max((path.stat().st_mtime_ns for path in KEPT.glob("fit.*.head.npz")), default=0)

    project(name, folds=None, draws=draws)
    command = [sys.executable, "-c", SAVING_OFTEN, "run.yaml"]
    for stop, code in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGTERM, 1), (signal.SIGINT, 1)):
        before = last_head()
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            while process.poll() is None and last_head() <= before:
                time.sleep(0.02)
            process.send_signal(stop)
            assert ("resuming" in process.stderr.read(), process.wait()) == (before > 0, code)
    assert not (KEPT / "fit.npz").exists()
    assert main(["run.yaml"]) == main(["run.yaml", "output=whole", "--quiet"])
    assert_same_result("run-out", "whole")


SAVING_OFTEN = (
    "import signal, sys; from jaxcyl.run import main; from jaxcyl.workflow.checkpoint import Checkpoint;"
    "signal.signal(signal.SIGINT, signal.default_int_handler); Checkpoint.interval = 0.2; sys.exit(main())"
)
