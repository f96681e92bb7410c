"""A margin's sampler as in section 3.3 of Labanca, Gottard and Klein. It is slow to mix, and serves as a reference."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxcyl.arrays import AnyArray, Key
from jaxcyl.copulas.probability import choose
from jaxcyl.distributions.angles import TURN
from jaxcyl.inference.adaptive_metropolis import AdaptiveWalk, acceptance_probability
from jaxcyl.inference.chains import Sampler, Trace
from jaxcyl.inference.diagnostics import Draws
from jaxcyl.inference.noise import GAMMA_NORMALS, normals, to_log_gamma, to_uniform
from jaxcyl.models.pwc import hyperparameters, integrated
from jaxcyl.models.pwc.data import Geometry, Margin
from jaxcyl.models.pwc.hyperparameters import ZETAS, Hyperparameters
from jaxcyl.models.pwc.margin_search import residual_variance
from jaxcyl.models.pwc.priors import Number, Scalar
from jaxcyl.models.pwc.windings import Windings

_FIRST_STEP = 0.02


class _Target(NamedTuple):
    geometry: Geometry
    margin: Margin
    limit: AnyArray


class _State(NamedTuple):
    hyper: Hyperparameters
    coefficients: Float[AnyArray, " columns"]
    field: Float[AnyArray, " nodes"]
    turns: Windings
    log_determinant: Number
    """Of Q. It is -inf at the start, so that the first step within the prior's bounds is taken."""
    walk: AdaptiveWalk
    log_zetas: tuple[Number, ...]
    zeta_walks: tuple[AdaptiveWalk, ...]


def paper_margin_sampler(
    name: str,
    rng: np.random.Generator,
    geometry: Geometry,
    margin: Margin,
    limit: int,
    chains: int,
    monitor: Callable[[Trace], Draws],
) -> Sampler:
    """Chains start with no windings, as in the paper, and with various ranges and nuggets."""
    turns, effects = np.zeros(len(margin.response), int), margin.prior.effects
    variance, terms = residual_variance(margin, turns), sum(effect.terms for effect in effects)

    def start() -> _State:
        field_range, nugget_share = rng.uniform(0.15, 0.5, 2)
        hyper = hyperparameters.guess(margin, variance, field_range, nugget_share, 0.1 * rng.normal(size=terms))
        latent = np.zeros(margin.design.shape[1]), np.zeros(len(geometry.spde.mass))
        walk = AdaptiveWalk(_FIRST_STEP * np.eye(2 + terms), np.zeros(()))
        zetas = tuple(-2 * np.log(effect.rate) for effect in effects), (AdaptiveWalk(np.eye(1), np.zeros(())),) * 2
        return _State(hyper, *latent, turns, np.asarray(-np.inf), walk, *zetas)

    target = _Target(geometry, margin, np.asarray(limit))
    return Sampler(name, _sweep, target, [start() for _ in range(chains)], None, lambda _: None, monitor, serial=True)


def _sweep(key: Key, state: _State, _tuning: None, target: _Target) -> tuple[_State, dict[str, Array]]:
    geometry, margin, _ = target
    sites, columns = margin.design.shape
    for_coefficients, for_field, for_variances, for_walk, for_zetas, for_decisions, for_turns = normals(
        key,
        *((columns,), (geometry.spde.plan.slots, 1), (2, GAMMA_NORMALS)),
        *(state.walk.noise_shape, (2, *state.zeta_walks[0].noise_shape), (3,), (2, sites)),
    )
    unwrapped, hyper, decisions = margin.response + TURN * state.turns, state.hyper, to_uniform(for_decisions)
    coefficients = _draw_coefficients(for_coefficients, unwrapped - geometry.basis.evaluate(state.field), state, margin)

    covariance, fixed = integrated.factor_covariance(geometry, margin, hyper), margin.design @ coefficients
    white = integrated.products(geometry, covariance, (unwrapped - fixed)[:, None]).white
    field = integrated.field_of(geometry, covariance, white + for_field)[:, 0]

    residuals, nugget = margin.observed * (unwrapped - fixed - geometry.basis.evaluate(field)), margin.prior.nugget
    log_gamma = to_log_gamma(for_variances[0], nugget.shape + jnp.sum(margin.observed) / 2)
    hyper = hyper._replace(log_nugget=jnp.log(nugget.scale + jnp.sum(residuals**2) / 2) - log_gamma)
    if margin.has_slopes:
        hyper = hyper._replace(log_xi2=margin.prior.coefficients.xi2.draw_given(for_variances[1], coefficients[1:]))

    state = state._replace(hyper=hyper, coefficients=coefficients, field=field)
    state, lp, acceptance = _walk_field_parameters(for_walk, decisions[0], state, target)
    state = _walk_zetas(for_zetas, decisions[1:], state, margin)
    state = state._replace(turns=_walk_windings(to_uniform(for_turns), residuals, state, target))
    record = {
        **state.hyper._asdict(),
        **dict(zip(ZETAS, state.log_zetas, strict=True)),
        "coefficients": coefficients,
        "field": field,
        "windings": state.turns.astype(jnp.int8),
    }
    return state, record | {"lp": lp, "acceptance_rate": acceptance}


def _draw_coefficients(noise: Array, target: Float[Array, " sites"], state: _State, margin: Margin) -> Array:
    """Gibbs steps for the intercept and then the slopes, given the responses less the field."""
    weights, terms = margin.observed * jnp.exp(-state.hyper.log_nugget), margin.design[:, 1:]
    precision = jnp.sum(weights) + 1 / margin.prior.coefficients.intercept_variance
    intercept = weights @ (target - terms @ state.coefficients[1:]) / precision + noise[:1] / jnp.sqrt(precision)
    if not margin.has_slopes:
        return intercept
    weighted = weights[:, None] * terms
    root = jnp.linalg.cholesky(terms.T @ weighted + jnp.exp(-state.hyper.log_xi2) * jnp.eye(terms.shape[1]))
    mean = cho_solve((root, True), (target - intercept) @ weighted)
    return jnp.append(intercept, mean + solve_triangular(root, noise[1:], lower=True, trans="T"))


def _walk_field_parameters(
    noise: Array, uniform: Scalar, state: _State, target: _Target
) -> tuple[_State, Array, Array]:
    """log τ, log κ and their slopes as one block, given the field."""
    geometry, prior, hyper = target.geometry, target.margin.prior, state.hyper

    def log_conditional(hyper: Hyperparameters, log_determinant: Scalar) -> Scalar:
        total = (log_determinant - geometry.spde.energy(state.field, *geometry.at_nodes(hyper))) / 2
        for slopes, log_zeta2 in zip(hyper.slopes, state.log_zetas, strict=True):
            total -= jnp.sum(slopes**2) * jnp.exp(-log_zeta2) / 2
        return total + prior.stationary_log_prob(hyper.log_tau, hyper.log_kappa, hyper.log_nugget)

    levels, for_kappa, for_tau = jnp.split(state.walk.step(noise), [2, 2 + prior.effects[0].terms])
    proposed = hyper._replace(
        log_tau=hyper.log_tau + levels[0],
        log_kappa=hyper.log_kappa + levels[1],
        log_kappa_slopes=hyper.log_kappa_slopes + for_kappa,
        log_tau_slopes=hyper.log_tau_slopes + for_tau,
    )
    log_determinant = geometry.spde.log_determinant(*geometry.at_nodes(proposed))
    before, after = log_conditional(hyper, state.log_determinant), log_conditional(proposed, log_determinant)
    acceptance = acceptance_probability(after - before)
    hyper, log_determinant, lp = choose(
        uniform < acceptance, (proposed, log_determinant, after), (hyper, state.log_determinant, before)
    )
    walk = state.walk.adapted(noise, acceptance)
    return state._replace(hyper=hyper, log_determinant=log_determinant, walk=walk), lp, acceptance


def _walk_zetas(noise: Array, uniforms: Array, state: _State, margin: Margin) -> _State:
    log_zetas, walks = list(state.log_zetas), list(state.zeta_walks)
    for index, (effect, slopes) in enumerate(zip(margin.prior.effects, state.hyper.slopes, strict=True)):
        if effect.terms:
            current, proposed = log_zetas[index], log_zetas[index] + walks[index].step(noise[index])[0]
            acceptance = acceptance_probability(effect.log_prob(slopes, proposed) - effect.log_prob(slopes, current))
            log_zetas[index] = jnp.where(uniforms[index] < acceptance, proposed, current)
            walks[index] = walks[index].adapted(noise[index], acceptance)
    return state._replace(log_zetas=tuple(log_zetas), zeta_walks=tuple(walks))


def _walk_windings(uniforms: Float[Array, "2 sites"], residuals: Array, state: _State, target: _Target) -> Windings:
    """At each site a Metropolis step of -1, 0 or 1."""
    step = jnp.floor(3 * uniforms[0]).astype(int) - 1
    log_ratio = (residuals**2 - (residuals + TURN * step) ** 2) * jnp.exp(-state.hyper.log_nugget) / 2
    allowed = target.margin.observed & (abs(state.turns + step) <= target.limit)
    return state.turns + step * (allowed & (uniforms[1] < acceptance_probability(log_ratio)))
