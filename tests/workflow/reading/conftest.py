import pytest

from jaxcyl.settings import parse_settings
from jaxcyl.workflow.config import DataSection
from jaxcyl.workflow.reading.request import Reading
from jaxcyl.workflow.reading.sources import read_observations


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Observations from a path, or from a file's content."""
    file = tmp_path_factory.mktemp("reading") / "t.csv"

    def observations(source, reading=None, **data):
        if isinstance(source, str | bytes):
            file.write_bytes(source.encode() if isinstance(source, str) else source)
            source = file
        given = {"path": source, "site": "site", "x": "x", "y": "y", "value": "v"} | data
        return read_observations(parse_settings(DataSection, given, "data"), reading or Reading())

    return observations
