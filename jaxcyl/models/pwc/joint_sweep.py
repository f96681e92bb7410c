"""One compiled sweep of the joint sampler of margins and copula."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxcyl.arrays import AnyArray, Key
from jaxcyl.inference import hamiltonian
from jaxcyl.inference.metropolis import Point, metropolis_move
from jaxcyl.inference.noise import GAMMA_NORMALS, normals, to_uniform
from jaxcyl.inference.proposal import Proposal
from jaxcyl.models.pwc import hyperparameters, integrated, joint_margin, margin_sweep
from jaxcyl.models.pwc.data import Dependence
from jaxcyl.models.pwc.joint_margin import Given, Scores
from jaxcyl.models.pwc.priors import Number
from jaxcyl.models.pwc.windings import Modes


class Target(NamedTuple):
    direction: margin_sweep.Target
    value: margin_sweep.Target
    dependence: Dependence

    def given(self, coefficients: Array, scores: Scores) -> Given:
        """What the direction's margin sees of the value's scores."""
        copula = self.dependence.link.copula(self.dependence.design @ coefficients)
        return Given(copula, scores, self.direction.margin.observed & self.value.margin.observed)

    def log_dependence(self, coefficients: Array, x: Scores, y: Scores) -> Float[Array, ""]:
        """The copula's factor and its coefficients' prior."""
        return jnp.sum(self.given(coefficients, y).log_copula(x)) + self.dependence.log_prior(coefficients)


class Tuning(NamedTuple):
    direction: Proposal
    """The proposals of a margin's hyperparameters, stacked."""
    value: Proposal
    dependence: Proposal
    modes: Modes
    root: Float[AnyArray, "columns columns"]
    """The scale of the copula's coefficients in a trajectory."""
    step_size: Number


class State(NamedTuple):
    direction: joint_margin.State
    value: joint_margin.State
    coefficients: Float[AnyArray, " columns"]


def sweep(key: Key, state: State, tuning: Tuning, target: Target) -> tuple[State, dict[str, Array]]:
    """Each margin given the other; a trajectory of all coefficients and both fields; the copula given the margins."""
    (direction, value, coefficients), moves = state, len(tuning.direction.level)
    keys = jax.random.split(key, 2 * moves + 3)
    for_direction, for_value, for_copula, for_modes, for_xi, for_zetas, for_trajectory, *for_windings = normals(
        keys[0],
        *((moves, *jax.tree.map(lambda leaf: leaf[0], stacked).noise_shape) for stacked in tuning[:2]),
        *(tuning.dependence.noise_shape, (2, moves), (3, GAMMA_NORMALS), (2, 2), hamiltonian.NOISE),
        *(*margin_sweep.winding_noise_shapes(target.direction), ()),
    )
    own_keys, given = keys[3:].reshape(2, moves), target.given(coefficients, value.scores(target.value))
    noise = [for_direction, for_modes[0], for_xi[0], *for_windings]
    direction, direction_rate = joint_margin.move(
        own_keys[0], noise, direction, given, tuning.direction, tuning.modes, target.direction
    )
    given = Given(given.copula.transposed, direction.scores(target.direction), given.paired)
    noise = [for_value, for_modes[1], for_xi[1]]
    value, value_rate = joint_margin.move(own_keys[1], noise, value, given, tuning.value, None, target.value)

    state, record = _trajectory(keys[1], for_trajectory, State(direction, value, coefficients), tuning, target)
    scores = state.direction.scores(target.direction), state.value.scores(target.value)

    def evaluate(position: Array) -> Point:
        return Point(position, target.log_dependence(position, *scores), None)

    # Jumps cross the spike and the flat tails of the coefficients' prior, where trajectories are slow.
    point, accepted = metropolis_move(keys[2], for_copula, evaluate(state.coefficients), evaluate, tuning.dependence)
    record |= {"dependence.position": point.position, "dependence.acceptance_rate": accepted.astype(float)}
    if len(point.position) > 1:
        record["dependence.log_xi2"] = target.dependence.prior.xi2.draw_given(for_xi[2], point.position[1:])
    for name, rate, for_own in zip(("direction", "value"), (direction_rate, value_rate), for_zetas, strict=True):
        own, margin = getattr(state, name), getattr(target, name).margin
        drawn = hyperparameters.with_zetas(to_uniform(for_own), hyperparameters.unpack(own.position, margin), margin)
        drawn |= {"position": own.position, "coefficients": own.coefficients, "field": own.field}
        drawn |= {"windings": own.turns.astype(jnp.int8), "acceptance_rate": rate}
        record |= {f"{name}.{key}": draw for key, draw in drawn.items()}
    return state._replace(coefficients=point.position), record


def _trajectory(key: Key, noise: Array, state: State, tuning: Tuning, target: Target) -> tuple[State, dict[str, Array]]:
    """In these coordinates the posterior is a standard normal times the copula, and a leap needs no factorisation."""
    (direction_noise, direction_at), (value_noise, value_at) = map(_standardised, state[:2], target[:2])
    position, unravel = ravel_pytree((direction_noise, value_noise, jnp.zeros_like(state.coefficients)))

    def moved(position: Array) -> State:
        for_direction, for_value, shift = unravel(position)
        return State(direction_at(for_direction), value_at(for_value), state.coefficients + tuning.root @ shift)

    def log_density(position: Array) -> Array:
        direction, value, coefficients = moved(position)
        scores = direction.scores(target.direction), value.scores(target.value)
        return target.log_dependence(coefficients, *scores) - sum(jnp.sum(own**2) for own in unravel(position)[:2]) / 2

    end, statistics = hamiltonian.hamiltonian_move(key, noise, log_density, position, tuning.step_size)
    return moved(end.position), statistics


def _standardised(
    state: joint_margin.State, target: margin_sweep.Target
) -> tuple[Float[Array, "columns_and_slots 1"], Callable[[Array], joint_margin.State]]:
    """The noise from which stage one would draw these coefficients and this field, and the way back."""
    geometry, margin, _ = target
    hyper = hyperparameters.unpack(state.position, margin)
    covariance = integrated.factor_covariance(geometry, margin, hyper)
    known = margin_sweep.unwrapped_products(geometry, margin, covariance, state.turns[:, None])
    latent = integrated.Latent.given(margin, known, hyper.log_xi2)

    def at(noise: Array) -> joint_margin.State:
        coefficients, white = latent.at(noise)
        field = integrated.field_of(geometry, covariance, white)
        return state._replace(coefficients=coefficients[:, 0], field=field[:, 0])

    white = integrated.white_of(geometry, hyper, covariance, state.field)
    return latent.noise_behind(state.coefficients[:, None], white), at
