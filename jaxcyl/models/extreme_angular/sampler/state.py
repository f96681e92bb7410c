"""What a chain carries from sweep to sweep, and what warm-up learns for all chains."""

from typing import NamedTuple

from jaxtyping import Float

from jaxcyl.arrays import AnyArray
from jaxcyl.models.extreme_angular.density import Params
from jaxcyl.models.extreme_angular.sampler.surrogate import Surrogate
from jaxcyl.models.extreme_angular.sampler.walks import Reference


class Steps(NamedTuple):
    """A number for each move that has a step size: the size, its logarithm, or the excess acceptance."""

    gradient: Float[AnyArray, ""]
    covariance: Float[AnyArray, "2 3"]
    """Carrying and holding, for each field."""
    correlation: Float[AnyArray, ""]


class State(NamedTuple):
    params: Params
    log_steps: Steps


class Tuning(NamedTuple):
    """Square roots of the covariances that shape the moves. A row of zeros holds its parameter fixed."""

    surrogate: Surrogate | None
    sites: Float[AnyArray, "sites 3 3"]
    shared: Float[AnyArray, "shared shared"]
    covariance: Reference
    correlation: Reference
    gain: Float[AnyArray, ""]
    """How fast step sizes adapt: 0 after warm-up."""
