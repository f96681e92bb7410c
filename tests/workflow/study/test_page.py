import json
from pathlib import Path

from numpy.testing import assert_allclose

import jaxcyl

GRID = {"model.shift": [0, 0.5], "n": {"simulate.sites": [4, 9, 25]}}


def test_a_studys_page_has_its_tables_and_figures(toy, figures, caplog):
    study = jaxcyl.run_config(toy.write({"batched": True}, grid=GRID))
    page, line = Path("toy-out/report.html").read_text(encoding="utf-8"), study.table.iloc[-1]
    names = json.loads(Path("toy-out/summary.json").read_text())["figures"]
    assert (names, caplog.text) == (["selection", "distance", "bias", "rmse", "coverage", "errors"], "")
    assert page.index("Every replicate ran and converged") < page.index(f"{line.distance:.3f} ({line.distance_se:.3f})")
    assert jaxcyl.load("toy-out").summary == study.summary
    (axes,) = study.figures["bias"].axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["4", "9", "25"]
    assert_allclose(
        [each.lines[0].get_ydata().tolist() for each in axes.containers], study.table.mean_bias.values.reshape(2, 3)
    )


def test_a_study_of_one_cell_or_of_failures_has_a_page_too(toy, figures, caplog):
    jaxcyl.run_config(toy.write(metrics=["selection", "bias"]))
    jaxcyl.run_config(toy.write({"raises_above": 0}), "output=failed")
    assert "could not be drawn" not in caplog.text
    assert "6 of 6 replicates." in Path("failed/report.html").read_text(encoding="utf-8")
