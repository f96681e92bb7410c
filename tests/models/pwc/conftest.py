import numpy as np
import pytest

from jaxcyl import Observations
from jaxcyl.models import pwc
from jaxcyl.spatial.fem import mass_and_stiffness


@pytest.fixture(scope="session")
def problem_for(config_for):
    def make(table, **model):
        config = config_for(table, model=model)
        return pwc.prepare(
            Observations.from_frame(config["data"].pop("path"), **config["data"]), pwc.Settings(**config["model"])
        )

    return make


@pytest.fixture(scope="session")
def dense_parts():
    """The basis matrix A and a function for the precision Q, as dense matrices."""

    def make(problem):
        mass, stiffness = mass_and_stiffness(problem.layout.domain.mesh)
        basis, stiffness = problem.geometry.basis, stiffness.toarray()
        matrix = np.zeros((len(basis.corners), len(mass)))
        np.put_along_axis(matrix, basis.corners, basis.weights, axis=1)

        def precision(log_tau, log_kappa, slopes):
            operator = np.diag(np.exp(2 * (log_kappa + problem.geometry.range_terms @ slopes)) * mass) + stiffness
            return np.exp(2 * log_tau) * operator / mass @ operator

        return matrix, precision

    return make
