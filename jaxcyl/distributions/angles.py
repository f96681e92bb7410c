"""Arithmetic on angles in radians."""

import math
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jaxcyl.arrays import AnyArray

TURN = 2 * math.pi

Angles = TypeVar("Angles", bound=AnyArray)


def wrap(angle: Angles) -> Angles:
    """The same angle within [-π, π)."""
    return (angle + math.pi) % TURN - math.pi


def mean_resultant(angles: Float[np.ndarray, "..."], axis: int | None = None) -> np.ndarray:
    """The mean unit vector, as a complex number: its argument is the circular mean."""
    return np.asarray(np.mean(np.exp(1j * angles), axis=axis))


def unwrap_around_mean(angles: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The same angles within half a turn of their circular mean, where linear summaries hold."""
    centre = np.angle(mean_resultant(angles))
    return centre + wrap(angles - centre)
