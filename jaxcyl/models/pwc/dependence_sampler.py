"""Stage two: the sampler of the copula's coefficients, given the margins' residuals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcyl.arrays import AnyArray, Key
from jaxcyl.inference.chains import Sampler, Trace
from jaxcyl.inference.diagnostics import Draws
from jaxcyl.inference.exploration import ROUND, Positions, importance_sample, retuned
from jaxcyl.inference.metropolis import Point, metropolis_move
from jaxcyl.inference.mixture import Mixture
from jaxcyl.inference.noise import GAMMA_NORMALS, normals
from jaxcyl.inference.optimise import minimise
from jaxcyl.inference.proposal import Proposal
from jaxcyl.inference.runtime import kernel
from jaxcyl.models.pwc.data import Dependence
from jaxcyl.models.pwc.priors import Scalar
from jaxcyl.models.pwc.residuals import Residuals

Coefficients = Float[AnyArray, " columns"]

# A move costs so little that several make one nearly independent draw.
_MOVES = 2


class Target(NamedTuple):
    dependence: Dependence
    residuals: Residuals
    observed: Bool[AnyArray, " sites"]


def copula_log_likelihood(coefficients: Coefficients, target: Target) -> Float[Array, " sites"]:
    """The copula's log-density at each site's residuals, averaged over the angle's windings."""
    dependence, residuals, observed = target
    copula = dependence.link.attenuated(jnp.dot(dependence.design, coefficients), residuals.attenuation)
    x = jnp.stack([residuals.direction + k * residuals.turn for k in (-1, 0, 1)])
    terms = copula.log_prob_scores(x, residuals.value) + jax.nn.log_softmax(-(x**2) / 2, axis=0)
    return jnp.where(observed, jax.nn.logsumexp(terms, axis=0), 0)


def dependence_sampler(
    rng: np.random.Generator, target: Target, chains: int, monitor: Callable[[Trace], Draws]
) -> Sampler:
    """A sampler whose proposal is refined from the normal approximation at the mode."""
    mode, information = (np.asarray(part) for part in _mode_and_information(target))
    if not (np.isfinite(mode).all() and np.isfinite(information).all()):
        mode, information = np.zeros_like(mode), np.eye(len(mode))
    limit = float(target.dependence.slope_limit)
    bounds = np.array([(-np.inf, np.inf), *[(-limit, limit)] * (len(mode) - 1)])
    first = Mixture.of(np.ones(1), np.clip(mode, *bounds.T)[None], 1.5 * np.linalg.inv(information)[None])

    def heights(positions: Positions) -> Float[np.ndarray, " n"]:
        return _evaluate(positions, target)[0]

    proposal = importance_sample(rng, heights, first, 150 * len(mode)).proposal(bounds)
    starts = [Point(start, np.asarray(-np.inf), None) for start in proposal.dispersed_starts(rng, chains)]
    return Sampler("dependence", _sweep, target, starts, proposal, partial(retuned, rng, heights, proposal), monitor)


def compile_tuning(dependence: Dependence) -> None:
    """Compile the tuning kernels on an empty target, so that it can happen while stage one leaves a core idle."""
    if dependence.link.family != "independence":
        ones = np.ones(len(dependence.design))
        target = Target(dependence, Residuals(ones, ones, ones, ones / 2), ones == 0)
        _evaluate(np.asarray(_mode_and_information(target)[0])[None], target)


def pointwise_log_likelihood(
    draws: Float[np.ndarray, "draws columns"], target: Target
) -> Float[np.ndarray, "draws_and_mean sites"]:
    """`copula_log_likelihood` at each draw, and last at their mean."""
    return _evaluate(np.vstack([draws, draws.mean(axis=0)]), target)[1]


def _evaluate(positions: Float[np.ndarray, "n d"], target: Target) -> tuple[np.ndarray, np.ndarray]:
    """The log-posterior and the pointwise log-likelihood, in blocks of one compiled shape."""
    padded = np.resize(positions, (-(-len(positions) // ROUND), ROUND, positions.shape[1]))
    heights, pointwise = zip(*(_evaluate_block(block, target) for block in padded), strict=True)
    return np.concatenate(heights)[: len(positions)], np.concatenate(pointwise)[: len(positions)]


@kernel
def _evaluate_block(positions: Float[Array, "n d"], target: Target) -> tuple[Array, Array]:
    return lax.map(partial(_log_posterior, target=target), positions)


def _log_posterior(coefficients: Coefficients, target: Target) -> tuple[Scalar, Float[Array, " sites"]]:
    """With ξ² integrated out, and the pointwise log-likelihood beside it."""
    prior = target.dependence.prior
    log_prior = prior.intercept_log_prob(coefficients[0]) + prior.xi2.marginal_log_prob(coefficients[1:])
    pointwise = copula_log_likelihood(coefficients, target)
    return jnp.where(target.dependence.within_limit(coefficients), jnp.sum(pointwise) + log_prior, -jnp.inf), pointwise


@kernel
def _mode_and_information(target: Target) -> tuple[Float[Array, " columns"], Float[Array, "columns columns"]]:
    """Under a unit normal prior: the real one has a spike at zero slopes that would hide the bulk."""

    def objective(coefficients: Array) -> Scalar:
        return jnp.sum(coefficients**2) / 2 - jnp.sum(copula_log_likelihood(coefficients, target))

    size = target.dependence.design.shape[1]
    mode = minimise(objective, jnp.zeros(size), tolerance=1e-5).position
    # The outer product of the scores estimates the information, and compiles far faster than a Hessian.
    scores = jax.jacfwd(copula_log_likelihood)(mode, target)
    return mode, scores.T @ scores + jnp.eye(size)


def _sweep(key: Key, point: Point, proposal: Proposal, target: Target) -> tuple[Point, dict[str, Array]]:
    def evaluate(position: Array) -> Point:
        return Point(position, _log_posterior(position, target)[0], None)

    def move(point: Point, chance: tuple[Key, Array]) -> tuple[Point, Array]:
        return metropolis_move(*chance, point, evaluate, proposal)

    keys = jax.random.split(key, _MOVES + 1)
    move_noise, xi_noise = normals(keys[0], (_MOVES, *proposal.noise_shape), (GAMMA_NORMALS,))
    point, accepted = lax.scan(move, point, (keys[1:], move_noise))
    record = {"position": point.position, "lp": point.log_density, "acceptance_rate": jnp.mean(accepted, dtype=float)}
    if len(point.position) > 1:
        record["log_xi2"] = target.dependence.prior.xi2.draw_given(xi_noise, point.position[1:])
    return point, record
