"""Metropolis steps of a few covariance parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcyl.arrays import AnyArray
from jaxcyl.inference.noise import to_uniform
from jaxcyl.models.extreme_angular.density import Scalar

ACCEPTANCE = 0.35
_DEGREES = 6

Position = Float[Array, " d"]
Propose = Callable[[Position, Array], tuple[Position, Scalar]]
"""From a position and normal noise to the next position and the log ratio of the backward and forward densities."""


class Reference(NamedTuple):
    """A Student-t approximation of some parameters' posterior. A row of zeros in `root` holds its parameter fixed."""

    centre: Float[AnyArray, "*fields d"]
    root: Float[AnyArray, "*fields d d"]
    whitener: Float[AnyArray, "*fields d d"]

    @classmethod
    def of(cls, centre: np.ndarray, root: np.ndarray) -> Self:
        return cls(centre, root, np.linalg.pinv(root))

    def proposal(self, step: Scalar) -> Propose:
        """An autoregression that keeps this distribution: a random walk for a small step, and fresh draws for 1."""
        free = jnp.any(self.root != 0, axis=1)

        def propose(position: Position, noise: Array) -> tuple[Position, Scalar]:
            normals, for_free, for_degrees = jnp.split(noise, [len(free), 2 * len(free)])
            old = self.whitener @ (position - self.centre)
            variance = (_DEGREES + old @ old) / (jnp.sum(for_degrees**2) + jnp.sum(free * for_free**2))
            new = jnp.sqrt(1 - step**2) * old + step * jnp.sqrt(variance) * normals * free
            log_ratio = (_DEGREES + free.sum()) / 2 * jnp.log((_DEGREES + new @ new) / (_DEGREES + old @ old))
            return position + self.root @ (new - old), log_ratio

        return propose


def noise_shape(tries: int, size: int) -> tuple[int, int]:
    return 1 + tries, 1 + 2 * size + _DEGREES


def metropolis(
    evaluate: Callable[[Position, Any, Array], tuple[Scalar, Any]],
    start: Float[AnyArray, " d"],
    blank: Any,
    propose: Propose,
    noise: Float[Array, "tries _"],
) -> tuple[Position, Any, Scalar]:
    """The last position, the work that `evaluate` did there, and how far acceptance exceeded its goal.

    `evaluate` takes a position, the current position's work and whether this is the first try. That one
    evaluates the start, given `blank` work, so that the target is compiled once. NaN is a rejection.
    """

    def step(current: tuple[Position, Scalar, Any], given: tuple[Array, Array]) -> tuple[Any, Scalar]:
        first, normals = given
        position, log_ratio = propose(current[0], normals[1:])
        position = lax.optimization_barrier(jnp.where(first, current[0], position))
        proposed = (position, *evaluate(position, current[2], first))
        probability = jnp.nan_to_num(jnp.exp(jnp.minimum(proposed[1] - current[1] + log_ratio, 0)))
        accepted = first | (to_uniform(normals[0]) < probability)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, current), probability

    firsts = jnp.arange(len(noise)) == 0
    (position, _, work), probabilities = lax.scan(step, (start, jnp.zeros(()), blank), (firsts, noise))
    return position, work, probabilities[1:].mean() - ACCEPTANCE
