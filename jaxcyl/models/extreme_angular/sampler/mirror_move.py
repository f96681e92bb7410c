"""A jump between the posterior's mirror-image modes.

The values say little about a station's scale and shape, so the directions can bend these fields to suit
themselves: one way with positive slopes on the GEV's terms, or the opposite way with negative slopes.
No likely path joins the two. This move negates the slopes, and carries the fields from a normal
approximation of one mode to that of the other by Matheron's rule. It is its own inverse.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag, cho_solve
from jaxtyping import Array, Float

from jaxcyl.inference.noise import to_uniform
from jaxcyl.models.extreme_angular.data import Angles, Extremes
from jaxcyl.models.extreme_angular.density import Fields, Scalar
from jaxcyl.models.extreme_angular.sampler.carrying_move import Squares, marginal_means
from jaxcyl.models.extreme_angular.sampler.feedback import Feedback
from jaxcyl.models.extreme_angular.sampler.surrogate import Surrogate
from jaxcyl.spatial.covariance import cholesky, half_log_det, whiten

_ITERATIONS = 3


class _Mode(NamedTuple):
    """The angular means, linear in the unknowns: observed = design @ unknowns + error."""

    design: Float[Array, "observed unknowns"]
    observed: Float[Array, " observed"]
    factor: Float[Array, "observed observed"]
    """Of the covariance of `observed`, with the unknowns integrated out."""


def noise_shapes(angles: Angles) -> tuple[tuple[int, ...], ...]:
    return (2,), (len(angles.linked) * len(angles.active),)


def mirror_move(
    noise: list[Array],
    start: Fields,
    before: tuple[Array, ...],
    covariances: Squares,
    feedback: Feedback,
    surrogate: Surrogate,
) -> tuple[Fields, tuple[Array, ...], Scalar]:
    """The new fields and angular coefficients, and the probability of the jump.

    The unknowns are the fields' linear effect on each linked mean at each site, and the covariates'
    coefficients in those means, all less their expectation under the surrogate.
    """
    extremes, angles = feedback.data.extremes, feedback.data.angles
    assert extremes is not None
    assert angles is not None
    means, active = [angles.means[index] for index in angles.linked], angles.active
    covariates, slopes = zip(
        *(jnp.split(before[index], [angles.means[index].design.shape[1]]) for index in angles.linked),
        strict=True,
    )
    choice = (to_uniform(noise[0][0]) * (2 ** len(means) - 1)).astype(int)
    flips = jnp.array([[-1.0, -1.0], [-1.0, 1.0], [1.0, -1.0]])[choice, : len(means)]

    typical = feedback.effects(surrogate.centre, before)[1]
    expected, towards = _regress_on_effects(typical, start, covariances, surrogate, extremes)
    size, weighted = typical[:, 0].size, typical / surrogate.precision[None]
    spread = block_diag(
        jnp.einsum("lfs,fsj->lsj", typical, towards).reshape(size, size),
        *(jnp.diag(mean.prior.sd[: mean.design.shape[1]] ** 2) for mean in means),
    )
    centring = jnp.kron(jnp.eye(len(means)), jnp.diag(1.0 * active) - jnp.outer(active, active) / active.sum())
    fixed_design = block_diag(*(mean.design * active[:, None] for mean in means))
    targets, error = feedback.linked_means(before, start)

    def linear_effects(fields: Fields) -> Float[Array, " size"]:
        return jnp.sum(typical * (fields - expected)[None], axis=1).ravel()

    def approximate(signs: Float[Array, " linked"]) -> _Mode:
        def gauss_newton(fields: Fields, _: None) -> tuple[Fields, _Mode]:
            value, gradient = feedback.effects(fields, before)
            norm = jnp.sum(typical * weighted, axis=1)
            stretch = (signs[:, None] * jnp.sum(gradient * weighted, axis=1) / jnp.where(norm > 0, norm, 1)).ravel()
            design = jnp.hstack([centring * stretch[None], fixed_design])
            observed = targets - centring @ ((signs[:, None] * value).ravel() - stretch * linear_effects(fields))
            factor = cholesky(design @ spread @ design.T + error)
            pull = cho_solve((factor, True), observed) @ design
            return expected + towards @ pull[:size], _Mode(design, observed, factor)

        return jax.tree.map(lambda steps: steps[-1], lax.scan(gauss_newton, expected, length=_ITERATIONS)[1])

    both = lax.map(approximate, jnp.stack([jnp.ones_like(flips), flips]))
    old, new = (jax.tree.map(lambda pair, index=index: pair[index], both) for index in range(2))
    # Undo the conditioning on the old mode with imagined observations, then condition on the new one.
    unknowns, imagined = jnp.concatenate([linear_effects(start), *covariates]), old.factor @ noise[1]
    pull = cho_solve((old.factor, True), imagined - old.observed) @ old.design
    free = unknowns + spread @ pull
    pull += cho_solve((new.factor, True), new.observed - new.design @ free + imagined - old.design @ free) @ new.design
    fields, moved = start + towards @ pull[:size], unknowns + spread @ pull

    coefficients = list(before)
    parts = jnp.split(moved[size:], [len(covariates[0])])
    for place, index in enumerate(angles.linked):
        coefficients[index] = jnp.concatenate([parts[place], flips[place] * slopes[place]])
    pairs = jax.tree.map(lambda *pair: jnp.stack(pair), (start, before, unknowns), (fields, (*coefficients,), moved))
    log_weights = lax.map(_log_weight(feedback, surrogate, cholesky(error)), (*pairs, both))
    probability = jnp.nan_to_num(jnp.exp(jnp.minimum(log_weights[1] - log_weights[0], 0)))
    chosen = (to_uniform(noise[0][1]) < probability).astype(int)
    return pairs[0][chosen], tuple(pair[chosen] for pair in pairs[1]), probability


def _log_weight(feedback: Feedback, surrogate: Surrogate, error_factor: Array) -> Callable[[tuple], Scalar]:
    """The true posterior over its normal approximation in a mode, in which the priors cancel."""

    def log_weight(given: tuple[Fields, tuple[Array, ...], Array, _Mode]) -> Scalar:
        fields, coefficients, unknowns, mode = given
        misfit = jnp.sum(whiten(error_factor, mode.observed - mode.design @ unknowns) ** 2)
        evidence = -jnp.sum(whiten(mode.factor, mode.observed) ** 2) / 2 - half_log_det(mode.factor)
        return feedback.log_likelihood(fields, coefficients) - surrogate.log_likelihood(fields) + misfit / 2 + evidence

    return log_weight


def _regress_on_effects(
    gradients: Float[Array, "linked 3 sites"],
    fields: Fields,
    covariances: Squares,
    surrogate: Surrogate,
    extremes: Extremes,
) -> tuple[Fields, Float[Array, "3 sites effects"]]:
    """The fields' mean, and their covariance with the linear effects, under the surrogate posterior.

    Both are given each field's average over the sites. The effects are far from linear in these averages,
    so the jump leaves them alone.
    """
    identity, sites = jnp.eye(fields.shape[1]), fields.shape[1]

    def times_noise(columns: Float[Array, "3 sites n"]) -> Float[Array, "3 sites n"]:
        return jnp.asarray(sum(surrogate.noise[:, other, :, None] * columns[None, other] for other in range(3)))

    noise = (surrogate.noise[:, :, :, None] * identity[None, None]).swapaxes(1, 2).reshape(3 * sites, -1)
    factor = cholesky(block_diag(*covariances) + noise)
    effects = jnp.einsum("lfs,st->fslt", gradients, identity).reshape(3, sites, -1)
    averages = jnp.eye(3)[:, None, :] * extremes.active[None, :, None]
    pseudo = surrogate.centre + times_noise(surrogate.score[:, :, None])[:, :, 0]
    surprise = pseudo - marginal_means(extremes)
    columns = jnp.concatenate([times_noise(jnp.concatenate([effects, averages], axis=2)), surprise[:, :, None]], axis=2)
    shrinkage = times_noise(cho_solve((factor, True), columns.reshape(3 * sites, -1)).reshape(columns.shape))
    mean, covariance = pseudo - shrinkage[:, :, -1], (columns - shrinkage)[:, :, :-1]

    observed = jnp.concatenate([covariance, (mean - fields)[:, :, None]], axis=2)
    sums = jnp.sum(observed * extremes.active[None, :, None], axis=1)
    explained = covariance[:, :, -3:] @ cho_solve((cholesky(sums[:, -4:-1]), True), sums)
    return mean - explained[:, :, -1], (covariance - explained[:, :, :-1])[:, :, :-3]
