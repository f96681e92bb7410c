import os
from pathlib import Path

import pytest

import jaxcyl
from jaxcyl.run import main
from jaxcyl.workflow.config_file import read_config

STUDIES = sorted((Path(__file__).parents[3] / "configs/studies").glob("*.yaml"))
GRID = {
    "simulate.mean": [0, 1],
    "size": {"small": {"simulate.sites": 4}, "large": {"simulate": {"sites": 9}}},
    "by": {"model.shift": [0, 5]},
}


def test_cells_that_differ_only_in_the_model_see_the_same_data(toy):
    lines = jaxcyl.run_config(toy.config(grid=GRID, replicates=2)).replicates
    assert lines[["mean", "size", "by", "replicate"]][:5].to_numpy().tolist() == [
        *([0, "small", by, replicate] for by in (0, 5) for replicate in (1, 2)),
        [0, "large", 0, 1],
    ]
    plain, shifted = (lines[lines.by == by].reset_index() for by in (0, 5))
    assert (shifted.mean_estimate - plain.mean_estimate).tolist() == pytest.approx([5] * 8)
    assert plain.seed.nunique() == 8
    assert not set(plain.seed) & set(jaxcyl.run_config(toy.config(grid=GRID), "seed=5").replicates.seed)


def test_a_cell_is_known_by_its_settings(toy):
    whole = jaxcyl.run_config(toy.config(grid=GRID)).table.query("mean == 1 and size == 'large' and by == 5")
    for config, overrides in (
        (toy.config({"shift": 5, "slow_above": 1e9}), "simulate={sites: 9, mean: 1.0}"),
        (toy.config(grid=GRID), "study.only={mean: 1, size: large, by: [5]}"),
        (
            toy.config(grid=GRID),
            ["study.grid.simulate.mean=[1]", "study.grid.by.model.shift=[5]", "study.only.size=large"],
        ),
    ):
        assert jaxcyl.run_config(config, overrides).table.mean_bias.tolist() == whole.mean_bias.tolist()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("study.replicate=3", "Did you mean 'replicates'"),
        ("study.replicates=0", "study.replicates: should be greater"),
        ("study.replicates=1e9", "the limit is 2,000,000"),
        ("study.grid={simulate.site: [4]}", "Did you mean 'sites'?\nThis is in the cell site=4"),
        ("study.grid={sites: [4]}", "simulate.sites: [100, 400]"),
        ("study.grid={simulate.sites: 4}", "one key with a list of values"),
        ("study.grid={simulate.sites: []}", "one key with a list of values"),
        ("study.grid={simulate.sites: [4, 4]}", "given twice"),
        ("study.grid={n: {seed: [1, 2]}}", "cannot vary 'seed'"),
        ("study.grid={model.name: [pwc]}", "cannot vary 'model.name'"),
        ("study.grid={simulate.sites: [4], n: {simulate.sites: [9]}}", "both set simulate.sites"),
        ("study.grid={simulate.mean: [4], model.mean: [9]}", "two axes would be called 'mean'"),
        ("study.grid={status: {simulate.sites: [4]}}", "a column 'status'"),
        (f"study.grid={{simulate.sites: {[*range(101)]}, simulate.mean: {[*range(101)]}}}", "the limit is 10,000"),
        ("study.only.n=4", "no axis 'n'"),
        ("study={grid: {simulate.sites: [4]}, only: {sites: 5}}", "no level 5"),
        ("study.metrics=[rsme]", "Did you mean 'rmse'"),
        ("study.metrics=[scores]", "Add validate.folds"),
        ("study.shard=3/2", "give i/n"),
        ("study.scheduler=node1", "host and port"),
        ("data.path=table.csv", "A study simulates its data"),
    ],
    ids=lambda text: text[:40],
)
def test_a_mistake_is_named_before_anything_runs(toy, override, message, capsys):
    assert main([toy.write(), override]) == 2
    assert message in capsys.readouterr().err
    assert (toy.fits, os.listdir()) == (0, ["toy.yaml"])


def test_paths_in_a_grid_start_from_the_file(tmp_path):
    grid = "{model.node_covariates: [a.csv], edge: {coast: {model.mesh: {boundary: b.csv}}}}"
    (tmp_path / "study.yaml").write_text(f"study: {{grid: {grid}}}")
    assert read_config(tmp_path / "study.yaml")["study"]["grid"] == {
        "model.node_covariates": [tmp_path / "a.csv"],
        "edge": {"coast": {"model.mesh": {"boundary": tmp_path / "b.csv"}}},
    }


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
def test_every_study_passes_its_check_without_compiling(path, tmp_path, monkeypatch, capsys, compilations):
    monkeypatch.chdir(tmp_path)
    with compilations() as compiled:
        assert main([str(path), "--check", "study.replicates=7"]) == 0
    assert (compiled, os.listdir(), "7 a cell" in capsys.readouterr().out) == ([], [], True)
