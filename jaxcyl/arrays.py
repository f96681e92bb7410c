"""Array types: set-up code holds NumPy arrays, and compiled code sees the same fields as JAX arrays."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    AnyArray = Any
else:
    AnyArray = jax.Array | np.ndarray

Key = jax.Array


def numpy_generator(key: Key) -> np.random.Generator:
    """NumPy's random numbers from a JAX key, for set-up code that should compile nothing."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
