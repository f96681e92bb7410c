"""A BlackJAX Metropolis-Hastings move for targets that are costly to evaluate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcyl.arrays import AnyArray, Key
from jaxcyl.inference.proposal import Proposal
from jaxcyl.inference.runtime import import_blackjax


class Point(NamedTuple):
    """A position with its log-density and whatever of that work is worth keeping."""

    position: Float[AnyArray, " d"]
    log_density: Float[AnyArray, ""]
    work: Any


def metropolis_move(
    key: Key,
    noise: Float[Array, "particles noise"],
    point: Point,
    evaluate: Callable[[Float[Array, " d"]], Point],
    proposal: Proposal,
) -> tuple[Point, Bool[Array, ""]]:
    """One jump or random-walk step, and whether it was accepted. NaN is a rejection.

    `noise` makes the proposal and `key` the decision. A point with log-density -inf is evaluated
    where it stands. Chains start like that, so the target is compiled only once.
    """
    position, log_densities = proposal.propose(noise, point.position)
    candidate = evaluate(jnp.where(point.log_density == -jnp.inf, point.position, position))
    random_walk = import_blackjax().mcmc.random_walk
    state, info = random_walk.build_rmh()(
        key,
        random_walk.RWState((point, log_densities[0]), point.log_density),
        logdensity_fn=lambda proposed: proposed[0].log_density,
        transition_generator=lambda _key, _current: (candidate, log_densities[1]),
        proposal_logdensity_fn=lambda _start, end: end.position[1],
    )
    return state.position[0], info.is_accepted
