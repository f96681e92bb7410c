"""Compiled kernels of the posterior predictive distribution, for one block of sites."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from jaxcyl.arrays import AnyArray, Key
from jaxcyl.distributions.angles import TURN, wrap
from jaxcyl.models.pwc.density import wrapped_log_prob
from jaxcyl.models.pwc.layout import Layout
from jaxcyl.models.pwc.link import Link, kendall_tau
from jaxcyl.models.pwc.posterior import slope_draws, unit_of
from jaxcyl.spatial.fem import Basis

PerDraw = Float[AnyArray, "draws sites"]


class Linear(NamedTuple):
    """Draws of a linear predictor's parts, in compass radians, log value, or on the link's scale."""

    intercept: Float[AnyArray, " draws"]
    slopes: Float[AnyArray, "draws terms"]
    field: Float[AnyArray, "nodes draws"] | None = None

    def at(self, terms: Float[AnyArray, "sites terms"], basis: Basis) -> Float[Array, "draws sites"]:
        fixed = self.intercept[:, None] + jnp.dot(self.slopes, terms.T)
        return fixed if self.field is None else fixed + basis.evaluate(self.field).T


class Conditional(NamedTuple):
    """The distribution of the responses given each draw."""

    angle: PerDraw
    log_value: PerDraw
    predictor: PerDraw
    angle_sd: Float[AnyArray, "draws 1"]
    log_value_sd: Float[AnyArray, "draws 1"]
    link: Link


class Predictors(NamedTuple):
    """What prediction needs of the posterior, keyed by formula."""

    linear: dict[str, Linear]
    nugget_sds: Float[AnyArray, "2 draws 1"]
    link: Link

    @classmethod
    def of(cls, posterior: xr.Dataset, layout: Layout) -> "Predictors":
        draws = posterior.sizes["chain"] * posterior.sizes["draw"]
        # A model of directions alone gets a standard value margin, whose results are never shown.
        linear = {"value_mean": Linear(np.zeros(draws), np.zeros((draws, 0)))}
        nugget_sds = np.ones((2, draws, 1))
        for index, name in enumerate(layout.margins):
            unit, intercept = unit_of(name, layout), posterior[f"{name}_intercept"].values.ravel()
            linear[f"{name}_mean"] = Linear(
                layout.columns.direction_format.to_radians(intercept) if name == "direction" else intercept,
                slope_draws(posterior, f"{name}_slope", f"{name}_mean", layout) / unit,
                np.concatenate(posterior[f"{name}_field"].values).T / unit,
            )
            nugget_sds[index] = posterior[f"{name}_nugget_sd"].values.reshape(-1, 1) / abs(unit)
        slopes = slope_draws(posterior, "dependence_slope", "dependence", layout)
        intercept = np.ravel(posterior.get("dependence_intercept", np.zeros(draws)))
        return cls(linear | {"dependence": Linear(intercept, slopes)}, nugget_sds, layout.link)


@jax.jit
def condition(predictors: Predictors, terms: dict[str, Float[Array, "sites _"]], basis: Basis) -> Conditional:
    means = (predictors.linear[name].at(terms[name], basis) for name in ("direction_mean", "value_mean", "dependence"))
    angle, log_value, predictor = means
    return Conditional(angle, log_value, predictor, predictors.nugget_sds[0], predictors.nugget_sds[1], predictors.link)


@jax.jit
def draw_responses(key: Key, given: Conditional) -> tuple[Float[Array, "draws sites"], Float[Array, "draws sites"]]:
    """Directions within [0, 2π) and values, joined by the copula."""
    copula = given.link.copula(given.predictor)
    x, y = copula.sample_scores(key, () if copula.batch_shape else given.angle.shape)
    return (given.angle + given.angle_sd * x) % TURN, jnp.exp(given.log_value + given.log_value_sd * y)


@jax.jit
def log_likelihood(
    given: Conditional, direction: Float[AnyArray, " sites"], value: Float[AnyArray, " sites"]
) -> Float[Array, "draws_and_mean sites"]:
    """Density (2) of the responses that are not NaN, per radian and unit of value: at each draw, last at their mean."""
    mean_angle = jnp.angle(jnp.exp(1j * given.angle).sum(axis=0))
    given = jax.tree.map(lambda draws: jnp.vstack([draws, draws.mean(axis=0)]), given)
    log_value, observed = jnp.nan_to_num(jnp.log(value))[None], (~jnp.isnan(direction)[None], ~jnp.isnan(value)[None])
    residuals = jnp.nan_to_num(direction)[None] - given.angle.at[-1].set(mean_angle), log_value - given.log_value
    copula = given.link.copula(given.predictor)
    return wrapped_log_prob(*residuals, given.angle_sd, given.log_value_sd, copula, *observed) - log_value


class Margins(NamedTuple):
    """Exact means, and one draw of each response for each posterior draw; the angle's is less its mean."""

    direction_mean: Float[Array, " sites"]
    value_mean: Float[Array, " sites"]
    kendall_tau: Float[Array, " sites"]
    angle_offsets: Float[Array, "sites draws"]
    log_values: Float[Array, "sites draws"]


@jax.jit
def predictive_margins(given: Conditional) -> Margins:
    """Every site gets the same evenly spread noise, so its summaries depend on no seed and no other site."""
    count = len(given.angle)
    golden_sequence = np.arange(count) * (math.sqrt(5) - 1) / 2 % 1
    noise = jax.scipy.special.ndtri((np.argsort(np.argsort(golden_sequence)) + 0.5) / count)[:, None]
    length = jnp.exp(-(given.angle_sd**2) / 2)
    direction = jnp.arctan2(
        jnp.sum(length * jnp.sin(given.angle), axis=0), jnp.sum(length * jnp.cos(given.angle), axis=0)
    )
    return Margins(
        direction_mean=direction,
        value_mean=jnp.mean(jnp.exp(given.log_value + given.log_value_sd**2 / 2), axis=0),
        kendall_tau=jnp.mean(kendall_tau(given.link, given.predictor), axis=0),
        angle_offsets=wrap(given.angle + given.angle_sd * noise - direction[None, :]).T,
        log_values=(given.log_value + given.log_value_sd * noise).T,
    )
