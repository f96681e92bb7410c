import csv

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxcyl import InputError
from jaxcyl.workflow.config_file import read_config
from jaxcyl.workflow.tables import read_written_table, write_table


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_configuration_saved_on_windows_reads_alike(encoding, tmp_path):
    (tmp_path / "c.yaml").write_bytes("output: Año\r\na: &a [1e-3]\r\nb: *a\r\n".encode(encoding))
    assert read_config(tmp_path / "c.yaml") == {"output": "Año", "a": [0.001], "b": [0.001]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 5000, "nested more than 50 deep"),
        ("a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(60)), "nested more than 50 deep"),
        ("a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40)), "MB of memory"),
        ("a: &a {b: *a}", "contains itself"),
        ("#" * 1_000_001, "over the limit of 1 MB"),
    ],
    ids=["nesting", "nesting by aliases", "aliases", "cycle", "size"],
)
def test_a_configuration_past_a_limit_is_refused(text, message, tmp_path):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_config(tmp_path / "c.yaml")


@settings(max_examples=60)
@given(st.lists(st.text("=+-@'a \t\r\n,\"", min_size=1, max_size=5), min_size=1, max_size=4))
@example(["=1+1", "'=a", "-a", "@a", "+a", "a\r=a"])
def test_no_written_text_is_a_formula_and_all_comes_back(tmp_path_factory, texts):
    path, frame = tmp_path_factory.getbasetemp() / "written.csv", pd.DataFrame({"=id": texts, "note": texts, "x": -1.5})
    write_table(frame, path)
    with path.open(newline="") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert {cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))} == {"-1.5"}
    assert read_written_table(path, "=id").to_dict("list") == frame.to_dict("list")


def test_a_negative_number_copied_as_text_stays_a_number(tmp_path):
    write_table(pd.DataFrame({"lon": ["-3.8", "+1e-3"]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "lon\n-3.8\n+1e-3\n"


def test_paths_start_from_the_file_and_those_of_overrides_from_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/c.yaml").write_text("data: {path: a.csv}\noutput: here\ntolerance: 1e-3\n", "utf-8-sig")
    config = read_config("sub/c.yaml", ["predict.path=b.csv"])
    paths = {"data": {"path": tmp_path / "sub/a.csv"}, "predict": {"path": tmp_path / "b.csv"}}
    assert config == paths | {"output": "here", "tolerance": 0.001}
