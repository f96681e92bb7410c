import jax
import numpy as np
import pytest

import jaxcyl
from jaxcyl.models import trend

WEIGHTS = {
    "triweight": lambda u: np.prod(np.clip(1 - u**2, 0, None) ** 3, axis=-1),
    "spherical_triweight": lambda u: np.clip(1 - np.sum(u**2, axis=-1), 0, None) ** 3,
    "epanechnikov": lambda u: np.clip(1 - np.sum(u**2, axis=-1), 0, None),
    "gaussian": lambda u: np.exp(-np.sum(u**2, axis=-1) / 2),
}


@pytest.fixture(scope="session")
def smoothing_weights():
    """The explicit weighted least squares: each observation's part in the estimate at x."""

    def weights(x, points, bandwidth, kernel="triweight", degree=1, keep=True):
        root = np.sqrt(WEIGHTS[kernel](np.linalg.solve(bandwidth, (points - x).T).T) * keep)
        design = np.column_stack([np.ones(len(points)), *((points - x).T if degree else ())])
        return np.linalg.pinv(root[:, None] * design)[0] * root

    return weights


@pytest.fixture(scope="session")
def waves():
    """Simulated directions. Nearly all tests use 225 rows, and so share their compilations."""
    return trend.simulate(jax.random.key(1), trend.Simulation(surface="r2", sites=225, sd=0.3, range=0.03)).table


@pytest.fixture(scope="session")
def run_trend():
    def run(table, data=(), sections=(), **model):
        columns = {"x": "x", "y": "y", "direction": "direction"} | dict(data)
        config = {"data": {"path": table, **columns}, "model": {"name": "trend", **model}, "sampler": {"starts": 2}}
        return jaxcyl.run_config(config | dict(sections))

    return run


@pytest.fixture(scope="session")
def searched(waves, run_trend):
    return run_trend(waves, bandwidth={"radius": 0.1}, truth="trend")


@pytest.fixture(scope="session")
def prepared():
    def prepare(table, **settings):
        rows = jaxcyl.Observations.from_frame(table, x="x", y="y", direction="direction")
        return trend.prepare(rows, trend.Settings(**settings))

    return prepare
