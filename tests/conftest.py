import copy
import os
from contextlib import contextmanager
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jaxcyl

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the long fits")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Tests that share compiled code share a process: those of one model, and all that fit the simulated winds."""
    for item in items:
        if item.get_closest_marker("slow") and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip(reason="a long fit: add --slow"))
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group("pwc" if "winds" in item.fixturenames else item.path.parent.name))
    # The longest group starts first.
    items.sort(key=lambda item: item.get_closest_marker("xdist_group").args != ("pwc",))


@pytest.fixture(scope="session")
def real_data():
    if not Path(os.environ.get("JAXCYL_DATA", "")).joinpath("wind_europe_2025-01-27.csv").is_file():
        pytest.skip("JAXCYL_DATA does not name a folder with the real data sets")
    return Path(os.environ["JAXCYL_DATA"])


@pytest.fixture(scope="session")
def winds():
    """A simulated table. Most tests fit it or a variant of it, so they share one compilation."""
    from jaxcyl.models import pwc

    return pwc.simulate(jax.random.key(3), pwc.Simulation(sites=100, nodes=120)).table


@pytest.fixture(scope="session")
def config_for():
    def make(table, data=(), model=(), **sections):
        return copy.deepcopy(
            {
                "seed": 1,
                "data": {"path": table, "site": "site", "x": "x", "y": "y", "direction": "direction", "value": "value"}
                | dict(data),
                "model": {"name": "pwc", "direction_mean": "z_beta", "value_mean": "z_beta", "range": "z_kappa"}
                | {"dependence": "z_rho", "mesh": {"nodes": 120}}
                | dict(model),
                "sampler": {"chains": 2, "min_ess": 100, "max_rhat": 1.05},
            }
            | sections
        )

    return make


@pytest.fixture(scope="session")
def result(winds, config_for):
    return jaxcyl.run_config(config_for(winds))


@pytest.fixture
def compilations():
    """A context that lists the functions lowered for compilation within it."""

    @contextmanager
    def record():
        names = []

        def listener(event, _seconds, **details):
            if event.endswith("jaxpr_to_mlir_module_duration"):
                names.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listener)
        try:
            yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(listener)

    return record
