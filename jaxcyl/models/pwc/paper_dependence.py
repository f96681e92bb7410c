"""The copula's sampler as in section 3.3 of Labanca, Gottard and Klein: IWLS proposals, and Gibbs steps for ξ²."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxcyl.arrays import AnyArray, Key
from jaxcyl.inference.adaptive_metropolis import acceptance_probability
from jaxcyl.inference.chains import Sampler, Trace
from jaxcyl.inference.diagnostics import Draws
from jaxcyl.inference.noise import GAMMA_NORMALS, normals, to_uniform
from jaxcyl.models.pwc.dependence_sampler import Target
from jaxcyl.models.pwc.priors import Number, Scalar


class _State(NamedTuple):
    coefficients: Float[AnyArray, " columns"]
    log_xi2: Number


class _Expansion(NamedTuple):
    """The log-posterior at some coefficients, and the normal proposal from there."""

    log_density: Scalar
    mean: Float[Array, " columns"]
    root: Float[Array, "columns columns"]
    """The Cholesky factor of the proposal's precision."""

    def log_proposal(self, coefficients: Float[Array, " columns"]) -> Scalar:
        return jnp.sum(jnp.log(jnp.diag(self.root))) - jnp.sum((self.root.T @ (coefficients - self.mean)) ** 2) / 2


def paper_dependence_sampler(
    name: str, rng: np.random.Generator, target: Target, chains: int, monitor: Callable[[Trace], Draws]
) -> Sampler:
    """Chains start around the mode, since IWLS proposals from far away are hardly ever accepted."""
    mode, information = target.mode_and_information()
    draws = np.clip(rng.multivariate_normal(mode, np.linalg.inv(information), chains), *target.dependence.bounds.T)
    starts = [_State(draw, np.zeros(())) for draw in draws]
    return Sampler(name, _sweep, target, starts, None, lambda _: None, monitor, serial=True)


def _sweep(key: Key, state: _State, _tuning: None, target: Target) -> tuple[_State, dict[str, Array]]:
    current, log_xi2 = state
    for_step, for_decision, for_xi = normals(key, current.shape, (), (GAMMA_NORMALS,))
    here = _expand(current, log_xi2, target)
    proposed = here.mean + solve_triangular(here.root, for_step, lower=True, trans="T")
    there = _expand(proposed, log_xi2, target)
    acceptance = acceptance_probability(
        there.log_density + there.log_proposal(current) - here.log_density - here.log_proposal(proposed)
    )
    accepted = to_uniform(for_decision) < acceptance
    coefficients, lp = jnp.where(accepted, proposed, current), jnp.where(accepted, there.log_density, here.log_density)
    record = {"position": coefficients, "lp": lp, "acceptance_rate": acceptance}
    if len(coefficients) > 1:
        record["log_xi2"] = log_xi2 = target.dependence.prior.xi2.draw_given(for_xi, coefficients[1:])
    return _State(coefficients, log_xi2), record


def _expand(coefficients: Float[Array, " columns"], log_xi2: Scalar, target: Target) -> _Expansion:
    dependence, curves = target
    design, prior, is_intercept = dependence.design, dependence.prior, np.arange(len(coefficients)) == 0
    prior_precision = jnp.where(is_intercept, 1 / prior.intercept_variance, jnp.exp(-log_xi2))
    offset, predictor = coefficients - is_intercept * prior.intercept_mean, design @ coefficients
    (log_likelihood, scores), (_, curvatures) = jax.jvp(
        jax.value_and_grad(lambda predictor: jnp.sum(curves.at(predictor))), (predictor,), (jnp.ones_like(predictor),)
    )

    def root_with(weights: Array) -> Array:
        return jnp.linalg.cholesky(design.T @ (weights[:, None] * design) + jnp.diag(prior_precision))

    # Where the log-likelihood is not concave the paper's matrix is no precision; negative weights are then dropped.
    root = root_with(-curvatures)
    root = jnp.where(jnp.isfinite(root).all(), root, root_with(jnp.maximum(-curvatures, 0)))
    log_density = log_likelihood - prior_precision @ offset**2 / 2
    mean = coefficients + cho_solve((root, True), scores @ design - prior_precision * offset)
    return _Expansion(jnp.where(dependence.within_limit(coefficients), log_density, -jnp.inf), mean, root)
