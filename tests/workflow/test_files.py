import gzip

import pytest

from jaxcyl import InputError
from jaxcyl.workflow.config_file import read_config
from jaxcyl.workflow.tables import read_table

CLEAN = "site,x\n007,1.5\nZürich,-2\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").encode(),
        CLEAN.replace("1.5\n", "1.5\n  \n\n").encode() + b",\n,\n",
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
    ids=["windows", "utf-16 tabs", "semicolons", "empty rows", "gzip"],
)
def test_ordinary_forms_of_a_table_read_alike(content, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    table = read_table(tmp_path / "t.csv", "data.path")
    assert (table.labels("site", "").tolist(), table.numbers("x", "").tolist()) == (["007", "Zürich"], [1.5, -2])


@pytest.mark.parametrize(
    ("content", "message"),
    [(CLEAN.encode("cp1252"), "not text in UTF-8"), (b"a,b\n1,5,2\n", "row 1: 3 cells under a header of 2")],
)
def test_a_table_that_could_be_misread_is_refused(content, message, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.csv", "data.path")


def test_paths_start_from_the_file_and_those_of_overrides_from_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/c.yaml").write_text("data: {path: a.csv}\noutput: here\ntolerance: 1e-3\n", "utf-8-sig")
    config = read_config("sub/c.yaml", ["predict.path=b.csv"])
    paths = {"data": {"path": tmp_path / "sub/a.csv"}, "predict": {"path": tmp_path / "b.csv"}}
    assert config == paths | {"output": "here", "tolerance": 0.001}
