"""What a chain carries from sweep to sweep, and what warm-up learns for all chains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcyl.arrays import AnyArray
from jaxcyl.inference.noise import to_uniform
from jaxcyl.models.extreme_angular.density import Params, Scalar
from jaxcyl.models.extreme_angular.sampler.surrogate import Surrogate

WALK_ACCEPTANCE = 0.35


class Steps(NamedTuple):
    """A number for each move that has a step size: its logarithm, or how far acceptance exceeded its goal."""

    gradient: Float[AnyArray, ""]
    covariance: Float[AnyArray, "2 3"]
    correlation: Float[AnyArray, ""]


class State(NamedTuple):
    params: Params
    log_steps: Steps


class Tuning(NamedTuple):
    """Square roots of the covariances that shape the moves. A row of zeros holds its parameter fixed."""

    surrogate: Surrogate | None
    sites: Float[AnyArray, "sites 3 3"] | None
    shared: Float[AnyArray, "shared shared"]
    covariance: Float[AnyArray, "3 4 4"]
    correlation: Float[AnyArray, "3 3"]
    gain: Float[AnyArray, ""]
    """How fast step sizes adapt: 0 after warm-up."""


def random_walk(
    evaluate: Callable[[Float[Array, " d"], Any, Array], tuple[Scalar, Any]],
    start: Float[AnyArray, " d"],
    blank: Any,
    root: Float[Array, "d d"],
    noise: Float[Array, "tries d+1"],
) -> tuple[Float[Array, " d"], Any, Scalar]:
    """Metropolis steps: the last position, the work that `evaluate` did there, and the excess acceptance.

    `evaluate` takes a position, the current position's work and whether this is the first try. That one
    evaluates the start, given `blank` work, so that the target is compiled once. NaN is a rejection.
    """

    def step(current: tuple[Array, Scalar, Any], given: tuple[Array, Array]) -> tuple[Any, Scalar]:
        first, normals = given
        position = current[0] + jnp.where(first, 0, root @ normals[1:])
        proposed = (position, *evaluate(position, current[2], first))
        probability = jnp.nan_to_num(jnp.exp(jnp.minimum(proposed[1] - current[1], 0)))
        accepted = first | (to_uniform(normals[0]) < probability)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, current), probability

    (position, _, work), probabilities = lax.scan(
        step, (start, jnp.zeros(()), blank), (jnp.arange(len(noise)) == 0, noise)
    )
    return position, work, probabilities[1:].mean() - WALK_ACCEPTANCE
