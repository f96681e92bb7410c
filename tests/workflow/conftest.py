import pytest

from jaxcyl.workflow import machine


@pytest.fixture(autouse=True)
def _leave_the_users_cache_alone(monkeypatch):
    monkeypatch.setattr(machine, "use_compilation_cache", lambda: None)
