import jax
import pytest

import jaxcyl
from benchmarks.extreme_angular_geweke import CASES, SMALL
from jaxcyl.models import extreme_angular
from jaxcyl.models.extreme_angular.simulation import SIMULATED_COLUMNS


@pytest.fixture(scope="module", autouse=True)
def quick_compilation():
    """These kernels are large and their test data tiny, so optimising them would take most of the time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def maxima():
    """Every quick test that samples has this table's shape and one model, so the sampler compiles once."""
    return extreme_angular.simulate(jax.random.key(0), SMALL).table


@pytest.fixture(scope="session")
def run_on():
    def run(table, data=(), model=(), **sections):
        config = {
            "data": {"path": table, **SIMULATED_COLUMNS, **dict(data)},
            "model": {"name": "extreme_angular", **CASES["both"], **dict(model)},
            "sampler": {"chains": 2, "warmup": 100, "draws": 200, "min_ess": 20, "max_rhat": 1.2},
        }
        return jaxcyl.run_config(config | sections)

    return run


@pytest.fixture(scope="session")
def fitted(maxima, run_on):
    return run_on(maxima)


@pytest.fixture(scope="session")
def problem_of():
    def prepare(table, data=(), **model):
        rows = jaxcyl.Observations.from_frame(table, **(SIMULATED_COLUMNS | dict(data)))
        return extreme_angular.prepare(rows, jaxcyl.settings.parse_settings(extreme_angular.Settings, model, "model"))

    return prepare
