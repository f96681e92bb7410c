"""The one driver of gradient optimisers."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float


class Minimum(NamedTuple):
    position: Float[Array, " d"]
    value: Float[Array, ""]
    converged: Bool[Array, ""]


def minimise(
    objective: Callable[[Float[Array, " d"]], Float[Array, ""]],
    start: Float[Array, " d"],
    tolerance: float = 1e-6,
    max_steps: int = 200,
) -> Minimum:
    """L-BFGS until the gradient's norm is below `tolerance`. It works under jit and vmap."""
    solver = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(objective)

    def is_flat(state: optax.OptState) -> Bool[Array, ""]:
        return (optax.tree.get(state, "count") > 0) & (jnp.linalg.norm(optax.tree.get(state, "grad")) < tolerance)

    def step(carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        position, state = carry
        value, grad = value_and_grad(position, state=state)
        update, state = solver.update(grad, state, position, value=value, grad=grad, value_fn=objective)
        return position + update, state

    position, state = lax.while_loop(
        lambda carry: ~is_flat(carry[1]) & (optax.tree.get(carry[1], "count") < max_steps),
        step,
        (start, solver.init(start)),
    )
    return Minimum(position, optax.tree.get(state, "value"), is_flat(state))
