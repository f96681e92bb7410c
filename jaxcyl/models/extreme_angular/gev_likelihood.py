"""The GEV log-likelihood of all sites with its gradient written out: a fifth of the time that autodiff takes."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcyl.arrays import AnyArray
from jaxcyl.distributions.elementary import log1p
from jaxcyl.models.extreme_angular.data import Extremes

Fields = Float[AnyArray, "3 sites"]
_TINY_SHAPE, _SERIES_BELOW = 1e-15, 1e-3


def extremes_log_likelihood(fields: Fields, extremes: Extremes) -> Float[Array, ""]:
    """-inf if a value is outside its support or, under the identity link, if a scale is not positive."""
    return _log_likelihood(jnp.asarray(fields), extremes)


def log_likelihood_and_score(fields: Fields, extremes: Extremes) -> tuple[Float[Array, ""], Float[Array, "3 sites"]]:
    positive = extremes.log_scale | (fields[1] > 0)
    scale = jnp.exp(fields[1]) if extremes.log_scale else jnp.where(positive, fields[1], 1.0)
    shape = jnp.where(abs(fields[2]) < _TINY_SHAPE, _TINY_SHAPE, fields[2])[:, None]
    z = jnp.where(extremes.observed, extremes.values - fields[0, :, None], 0) / scale[:, None]
    outside = shape * z <= -1
    # The barriers stop XLA from repeating the logarithm and the exponential in each of the four sums.
    gumbel = lax.optimization_barrier(log1p(jnp.where(outside, 0, shape * z)) / shape)
    tail = lax.optimization_barrier(jnp.exp(-gumbel))
    x = jnp.where(outside, 0, shape * z)
    slope = (1 + shape - tail) / (1 + x)
    bend = jnp.where(abs(x) < _SERIES_BELOW, z**2 * (1 / 2 - x / 6 + x**2 / 12), (gumbel * (1 + x) - z) / shape)

    def total(cells: Float[Array, "sites years"]) -> Float[Array, " sites"]:
        return jnp.sum(jnp.where(extremes.observed, cells, 0), axis=1)

    counts = extremes.observed.sum(axis=1)
    by_site = total(jnp.where(outside, -jnp.inf, -(1 + shape) * gumbel - tail)) - counts * jnp.log(scale)
    of_scale = (total(z * slope) - counts) / (1 if extremes.log_scale else scale)
    score = jnp.stack([total(slope) / scale, of_scale, total(slope * bend - gumbel)])
    value = jnp.sum(jnp.where(extremes.active & ~positive, -jnp.inf, by_site))
    return value, jnp.where(jnp.isfinite(value), score, 0)


@jax.custom_jvp
def _log_likelihood(fields: Fields, extremes: Extremes) -> Float[Array, ""]:
    return log_likelihood_and_score(fields, extremes)[0]


@partial(_log_likelihood.defjvp, symbolic_zeros=True)
def _log_likelihood_jvp(primals: tuple, tangents: tuple) -> tuple[Float[Array, ""], Float[Array, ""]]:
    if not all(isinstance(leaf, jax.custom_derivatives.SymbolicZero) for leaf in jax.tree.leaves(tangents[1])):
        raise NotImplementedError("extreme_angular.log_density has derivatives in its parameters, but not in its data.")
    value, score = log_likelihood_and_score(*primals)
    return value, jnp.sum(score * tangents[0])
