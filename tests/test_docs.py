import re
from pathlib import Path

import numpy as np
import yaml

from jaxcyl.workflow.config import Config

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def test_the_python_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks("docs/python.md", "python")), names)
    assert names["result"].converged
    assert (names["predictions"].status == "ok").all()
    assert np.isfinite(names["gradient"].direction.field).all()


def test_the_readmes_configuration_is_valid():
    assert Config.parse(yaml.safe_load(blocks("README.md", "yaml")[0])).predict.grid == 100


def test_the_manual_names_every_key():
    def keys(section):
        for key, value in section.items():
            yield key
            yield from keys(value) if isinstance(value, dict) else ()

    manual = " ".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    settings = Config.parse({"simulate": {}, "model": {"name": "pwc"}}).as_mapping()
    assert [key for key in keys(settings) if not re.search(rf"[`.{{ ]{key}[`:]", manual)] == []
