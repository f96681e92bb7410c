"""Stage one: one compiled sweep of a margin's sampler."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcyl.arrays import AnyArray, Key
from jaxcyl.distributions.angles import TURN
from jaxcyl.inference.metropolis import Point, metropolis_move
from jaxcyl.inference.noise import GAMMA_NORMALS, normals, to_category, to_uniform
from jaxcyl.inference.proposal import Proposal
from jaxcyl.models.pwc import hyperparameters, integrated, windings
from jaxcyl.models.pwc.data import Geometry, Margin
from jaxcyl.models.pwc.integrated import Covariance, Products
from jaxcyl.models.pwc.windings import Modes, WindingMoves, Windings
from jaxcyl.spatial.cholesky import empty_factor


class Target(NamedTuple):
    geometry: Geometry
    margin: Margin
    moves: WindingMoves


class Tuning(NamedTuple):
    proposal: Proposal
    modes: Modes
    winding_share: float
    """The share of sweeps that update winding numbers by site and region."""
    held: bool
    """Whether the hyperparameters stay where they start."""


class State(NamedTuple):
    point: Point
    """The hyperparameters. Its work is their `Covariance`, and the `Products` of X and the alternative responses."""
    alternatives: Int[AnyArray, "sites options"]
    windings: Windings
    mean: Float[AnyArray, " sites"]


def sweep(key: Key, state: State, tuning: Tuning, target: Target) -> tuple[State, dict[str, Array]]:
    """Update the winding numbers, move the hyperparameters with the latent parts integrated out, and draw those."""
    geometry, margin, moves = target
    columns = margin.design.shape[1]
    noise_key, accept_key = jax.random.split(key)
    move_noise, latent_noise, xi_noise, zeta_noise, mode_noise, share_noise, *winding_noise = normals(
        noise_key,
        tuning.proposal.noise_shape,
        (columns + geometry.spde.plan.slots, 1),
        (GAMMA_NORMALS,),
        *((2,), (), (), *winding_noise_shapes(target)),
    )
    started, (covariance, known) = state.point.log_density > -jnp.inf, state.point.work
    # New modes from the driver leave the stored products stale, and an update renews them.
    stale = jnp.any(tuning.modes.alternatives(state.windings)[0][:, 1:] != state.alternatives[:, 1:])
    turns, known = lax.cond(
        started & (moves.limit > 0) & (stale | (to_uniform(share_noise) < tuning.winding_share)),
        lambda: _update_windings(winding_noise, state, tuning, target),
        lambda: (state.windings, known),
    )
    alternatives, allowed = tuning.modes.alternatives(turns)

    def point_at(position: Array, covariance: Covariance, known: Products) -> Point:
        log_density, each = summed_over_windings(position, margin, covariance, known, allowed)
        return Point(position, log_density, (covariance, known, each))

    def evaluate(position: Array) -> Point:
        covariance = integrated.factor_covariance(geometry, margin, hyperparameters.unpack(position, margin))
        return point_at(position, covariance, unwrapped_products(geometry, margin, covariance, alternatives))

    current = point_at(state.point.position, covariance, known)
    current = current._replace(log_density=jnp.where(started, current.log_density, -jnp.inf))
    point, accepted = lax.cond(
        tuning.held & started,
        lambda: (current, False),
        lambda: metropolis_move(accept_key, move_noise, current, evaluate, tuning.proposal),
    )
    covariance, known, each = point.work
    chosen, _ = to_category(to_uniform(mode_noise), each)
    own = known.of_responses(margin, chosen[None])
    hyper, turns, position = hyperparameters.unpack(point.position, margin), alternatives[:, chosen], point.position
    latent = integrated.draw_latent(latent_noise, geometry, margin, covariance, own, hyper.log_xi2)
    coefficients, field = (part[:, 0] for part in latent)
    if margin.has_slopes:
        hyper = hyper._replace(log_xi2=margin.prior.coefficients.xi2.draw_given(xi_noise, coefficients[1:]))
        position = position.at[hyperparameters.XI2].set(hyper.log_xi2)
    record = {
        **hyperparameters.with_zetas(to_uniform(zeta_noise), hyper, margin),
        "position": position,
        "coefficients": coefficients,
        "field": field,
        "windings": turns.astype(jnp.int8),
        "lp": point.log_density,
        "acceptance_rate": accepted.astype(float),
    }
    mean = margin.design @ coefficients + geometry.basis.evaluate(field)
    return State(Point(position, point.log_density, (covariance, known)), alternatives, turns, mean), record


def summed_over_windings(
    position: Float[Array, " d"],
    margin: Margin,
    covariance: Covariance,
    known: Products,
    allowed: Bool[Array, " options"],
    blunt: bool = False,
) -> tuple[Float[Array, ""], Float[Array, " options"]]:
    """The hyperparameters' log-posterior over the allowed alternatives, and the log-likelihood of each."""
    hyper = hyperparameters.unpack(position, margin)
    each = jnp.where(allowed, integrated.log_likelihood(margin, covariance, known.gram, hyper.log_xi2), -jnp.inf)
    return jax.nn.logsumexp(each) + hyperparameters.log_prior(hyper, margin, blunt), each


def winding_noise_shapes(target: Target) -> tuple[tuple[int, ...], ...]:
    """For the sites, for the choice of a region, and for that region."""
    return target.margin.response.shape, (), (target.moves.regions.shape[1] + 1, windings.PARTICLES)


def _update_windings(noise: list[Array], state: State, tuning: Tuning, target: Target) -> tuple[Windings, Products]:
    """Every site given the field, then one region without it. Also gives the products of the new alternatives."""
    for_sites, *for_region = map(to_uniform, noise)
    sd = jnp.exp(hyperparameters.unpack(state.point.position, target.margin).log_nugget / 2)
    turns = windings.draw_given_mean(for_sites, target.margin, target.moves.limit, state.mean, sd)
    return move_region(for_region, turns, state.point.position, state.point.work[0], tuning.modes, target)[1:]


def move_region(
    uniforms: list[Array],
    turns: Windings,
    position: Float[Array, " d"],
    covariance: Covariance,
    modes: Modes,
    target: Target,
) -> tuple[Products, Windings, Products]:
    """The alternatives' products before a region is redrawn, the winding numbers after it, and the products then."""
    (geometry, margin, moves), (for_choice, for_region) = target, uniforms
    hyper = hyperparameters.unpack(position, margin)
    region = moves.regions[(for_choice * len(moves.regions)).astype(int)]
    before, _ = modes.alternatives(turns)
    responses, units = _columns(margin, before), np.arange(len(turns))[:, None] == region[None, :]
    known, (columns, kept) = (
        integrated.products(geometry, covariance, jnp.hstack([responses, units])),
        (margin.design.shape[1], responses.shape[1]),
    )
    local = known.subset(np.r_[: columns + 1, kept : len(known.gram)])
    _, _, collapsed = integrated.integrate_coefficients(margin, local.gram, hyper.log_xi2)
    redrawn = windings.redraw_region(for_region, turns[region], moves.limit * margin.observed[region], collapsed)

    turns = turns.at[region].set(redrawn)
    change = TURN * (modes.alternatives(turns)[0] - before)[region]
    after = known.combined(jnp.eye(len(known.gram), kept).at[kept:, columns:].set(change))
    return known.subset(np.arange(kept)), turns, after


def unwrapped_products(
    geometry: Geometry, margin: Margin, covariance: Covariance, alternatives: Int[Array, "sites options"]
) -> Products:
    """The products of [X, Y]. Where all alternatives agree, as in the linear margin, only one is solved for."""
    columns, first = _columns(margin, alternatives), margin.design.shape[1]
    if alternatives.shape[1] == 1:
        return integrated.products(geometry, covariance, columns)
    repeated = np.minimum(np.arange(columns.shape[1]), first)
    return lax.cond(
        jnp.all(alternatives == alternatives[:, :1]),
        lambda: integrated.products(geometry, covariance, columns[:, : first + 1]).subset(repeated),
        lambda: integrated.products(geometry, covariance, columns),
    )


def _columns(margin: Margin, alternatives: Int[Array, "sites options"]) -> Float[Array, "sites k"]:
    """[X, Y], with a column of Y for each alternative of the winding numbers."""
    return jnp.hstack([margin.design, margin.response[:, None] + TURN * alternatives])


def start(target: Target, position: Float[np.ndarray, " d"], turns: Windings) -> State:
    """A state whose first sweep evaluates it."""
    plan, columns = target.geometry.spde.plan, target.margin.design.shape[1] + 1 + windings.MODES
    zeros: Callable[..., AnyArray] = np.zeros
    work = (
        Covariance(empty_factor(plan), zeros(len(turns)), zeros(())),
        Products(zeros((plan.slots, columns)), zeros((columns, columns))),
    )
    return State(
        Point(position, np.asarray(-np.inf), work),
        zeros((len(turns), 1 + windings.MODES), int),
        turns.astype(int),
        zeros(len(turns)),
    )
