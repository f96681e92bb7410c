"""One compiled sweep of the joint sampler of margins and copula."""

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
    log_nuggets: Float[AnyArray, "2"]
    """Typical values, which set the fields' coordinates in a trajectory."""
    root: Float[AnyArray, "two_and_columns two_and_columns"]
    """The scale there of both log nugget variances and the copula's coefficients."""
    step_size: Number


class State(NamedTuple):
    direction: joint_margin.State
    value: joint_margin.State
    coefficients: Float[AnyArray, " columns"]


def sweep(key: Key, state: State, tuning: Tuning, target: Target) -> tuple[State, dict[str, Array]]:
    """Each margin given the other; a trajectory of coefficients, fields and nuggets; the copula given the margins."""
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
    """In these coordinates the posterior is close to a standard normal times the copula, and no leap factorises.

    The copula ties the two nuggets' variances to each other and to its coefficients, so they move with them.
    """
    margins = tuple(map(_Standardised.of, state[:2], target[:2], tuning.log_nuggets))
    position, unravel = ravel_pytree((*(margin.noise for margin in margins), jnp.zeros(len(tuning.root))))

    def moved(position: Array) -> tuple[State, Array]:
        *noises, shift = unravel(position)
        shift = tuning.root @ shift
        (direction, of_direction), (value, of_value) = (
            margin.at(own, change) for margin, own, change in zip(margins, noises, shift[:2], strict=True)
        )
        return State(direction, value, state.coefficients + shift[2:]), of_direction + of_value

    def log_density(position: Array) -> Array:
        (direction, value, coefficients), of_margins = moved(position)
        scores = direction.scores(target.direction), value.scores(target.value)
        return target.log_dependence(coefficients, *scores) + of_margins

    end, statistics = hamiltonian.hamiltonian_move(key, noise, log_density, position, tuning.step_size)
    return moved(end.position)[0], statistics


class _Standardised(NamedTuple):
    """A margin's coefficients and field as the noise from which stage one would draw them, at a fixed nugget."""

    state: joint_margin.State
    target: margin_sweep.Target
    log_nugget: Number
    covariance: integrated.Covariance
    latent: integrated.Latent
    noise: Float[Array, "columns_and_slots 1"]

    @classmethod
    def of(cls, state: joint_margin.State, target: margin_sweep.Target, log_nugget: Number) -> "_Standardised":
        geometry, margin, _ = target
        hyper = hyperparameters.unpack(state.position, margin)._replace(log_nugget=log_nugget)
        covariance = integrated.factor_covariance(geometry, margin, hyper)
        known = margin_sweep.unwrapped_products(geometry, margin, covariance, state.turns[:, None])
        latent = integrated.Latent.given(margin, known, hyper.log_xi2)
        white = integrated.white_of(geometry, hyper, covariance, state.field)
        noise = latent.noise_behind(state.coefficients[:, None], white)
        return cls(state, target, log_nugget, covariance, latent, noise)

    def at(self, noise: Array, nugget_change: Float[Array, ""]) -> tuple[joint_margin.State, Float[Array, ""]]:
        """The state there, and its log-posterior without a copula."""
        (coefficients, white), (geometry, margin, _) = self.latent.at(noise), self.target
        field = integrated.field_of(geometry, self.covariance, white)
        position = jnp.asarray(self.state.position).at[hyperparameters.NUGGET].add(nugget_change)
        state = self.state._replace(position=position, coefficients=coefficients[:, 0], field=field[:, 0])
        log_nugget, squares = position[hyperparameters.NUGGET], jnp.sum(state.scores(self.target) ** 2)
        misfit = squares * (1 - jnp.exp(log_nugget - self.log_nugget)) + jnp.sum(margin.observed) * log_nugget
        # The factor's padding comes last. It starts every trajectory at 0, so it must carry no energy.
        energy = jnp.sum(noise[: len(coefficients) + len(field)] ** 2)
        return state, margin.prior.nugget.log_prob(log_nugget) - (energy + misfit) / 2
