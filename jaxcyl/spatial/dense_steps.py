"""The dense algebra of one step of the sparse Cholesky factorisation, by libraries or as plain loops.

On a CPU, calling LAPACK for a small block costs more than its arithmetic. So a scan of few pivots a step is written
without library calls, and XLA makes one machine-code function of it. Derivatives and accelerators use the libraries.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float

FEW_PIVOTS = 8


class Algebra(NamedTuple):
    inverse_root: Callable[[Float[Array, "p p"]], Float[Array, "p p"]]
    """L⁻¹, from the upper triangle of L L'."""
    product: Callable[[Float[Array, "m k"], Float[Array, "k n"]], Float[Array, "m n"]]
    add_outer: Callable[[Float[Array, "m n"], Float[Array, "p m"], Float[Array, "p n"]], Float[Array, "m n"]]
    """C + A'B."""


def _one_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a call as XLA marks its own small loops. Without the mark the result is the same, and comes slower."""
    jitted = jax.jit(function)
    return lambda *arguments: set_xla_metadata(jitted(*arguments), xla_cpu_small_call="true", inlineable="false")


def _library_inverse_root(upper: Float[Array, "p p"]) -> Float[Array, "p p"]:
    root = lax.linalg.cholesky(jnp.triu(upper) + jnp.triu(upper, 1).T, symmetrize_input=False)
    return lax.linalg.triangular_solve(root, jnp.eye(len(root), dtype=root.dtype), left_side=True, lower=True)


def _looped_inverse_root(upper: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """Elimination turns the rows of [L L', I] into those of [L', L⁻¹]."""
    size = len(upper)
    start = jnp.hstack([upper, jnp.eye(size, dtype=upper.dtype)])

    def eliminate(index: Array, done: Array) -> Array:
        row = _looped_add_outer(_part(start, index, 1), -_part(done, index, 1, axis=1), done)
        row *= lax.rsqrt(_part(row, index, 1, axis=1))
        return lax.dynamic_update_slice_in_dim(done, row, index, 0, allow_negative_indices=False)

    return lax.fori_loop(0, size, eliminate, jnp.zeros_like(start))[:, size:]


def _looped_add_outer(total: Array, left: Array, right: Array) -> Array:
    for index in range(len(left)):
        total += left[index][:, None] * right[index : index + 1]
    return total


# As a call of its own, a product is computed once. XLA would otherwise repeat it within each of its uses.
@_one_function
def _looped_product(left: Array, right: Array) -> Array:
    size = min(len(right), FEW_PIVOTS)

    def add_part(index: Array, total: Array) -> Array:
        columns, rows = _part(left, index * size, size, axis=1), _part(right, index * size, size)
        return sum((columns[:, k : k + 1] * rows[k : k + 1] for k in range(size)), total)

    return lax.fori_loop(0, len(right) // size, add_part, jnp.zeros((len(left), right.shape[1]), right.dtype))


def _part(array: Array, start: Array, size: int, axis: int = 0) -> Array:
    return lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)


LIBRARY = Algebra(_library_inverse_root, jnp.matmul, lambda total, left, right: total + left.T @ right)
LOOPS = Algebra(_looped_inverse_root, _looped_product, _looped_add_outer)


def with_best_algebra(scan: Callable[..., Any]) -> Callable[..., Any]:
    """Fill in the first argument of `scan(algebra, places, ...)`, where `places` has a column for each pivot.

    XLA cannot put a scatter, a dot or a reduction into the one function, so `scan` must have none of its own.
    """
    by_library, by_loops = jax.jit(partial(scan, LIBRARY)), _one_function(partial(scan, LOOPS))

    @jax.custom_jvp
    def by_platform(*arguments: Any) -> Any:
        return lax.platform_dependent(*arguments, cpu=by_loops, default=by_library)

    by_platform.defjvp(partial(jax.jvp, by_library))

    @jax.jit
    @wraps(scan)
    def run(places: Array, *others: Any) -> Any:
        return (by_platform if places.shape[1] <= FEW_PIVOTS else by_library)(places, *others)

    return run
