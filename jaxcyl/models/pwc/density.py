"""The joint log-posterior."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcyl.arrays import AnyArray
from jaxcyl.copulas import Copula
from jaxcyl.distributions.angles import TURN, wrap
from jaxcyl.models.pwc.data import Data, Geometry, Margin
from jaxcyl.models.pwc.priors import Number, Scalar
from jaxcyl.models.pwc.settings import MAX_WINDING

Values = Float[AnyArray, "..."]


class MarginParams(eqx.Module):
    """One margin, for standardised covariates, the unit square, and clockwise radians or log value."""

    coefficients: Float[AnyArray, " columns"]
    """The intercept less the margin's `centre`, then the slopes."""
    field: Float[AnyArray, " nodes"]
    log_tau: Number
    log_kappa: Number
    log_kappa_slopes: Float[AnyArray, " terms"]
    log_nugget: Number
    """The logarithm of the nugget's variance."""
    log_xi2: Number | None
    """The log variance of the slopes; None without any."""
    log_zeta2: Number | None
    """The log variance of `log_kappa_slopes`; None without any."""


class Params(eqx.Module):
    """The first argument of `log_density`."""

    direction: MarginParams
    value: MarginParams
    dependence: Float[AnyArray, " columns"] | None
    """The copula predictor's intercept and slopes; None for the independence copula."""
    dependence_log_xi2: Number | None


def log_density(params: Params, data: Data) -> Scalar:
    """The log of likelihood (2) times priors (9) of Labanca, Gottard and Klein, winding numbers summed out.

    It is a density of the log variances, so their Jacobians are included. It is -inf where log_tau,
    log_kappa or a dependence slope leaves its prior's bounds.
    """
    geometry, dependence = data.geometry, data.dependence
    residuals, log_prior = [], jnp.zeros(())
    for margin, own in ((data.direction, params.direction), (data.value, params.value)):
        residuals.append(
            margin.response - jnp.dot(margin.design, own.coefficients) - geometry.basis.evaluate(own.field)
        )
        log_prior += _margin_log_prior(own, margin, geometry)
    predictor = jnp.zeros(())
    if params.dependence is not None:
        predictor = jnp.dot(dependence.design, params.dependence)
        log_prior += dependence.prior.log_prob(params.dependence, params.dependence_log_xi2)
        log_prior += jnp.where(dependence.within_limit(params.dependence), 0, -jnp.inf)
    nugget_sds = jnp.exp(params.direction.log_nugget / 2), jnp.exp(params.value.log_nugget / 2)
    pointwise = wrapped_log_prob(residuals[0], residuals[1], *nugget_sds, dependence.link.copula(predictor))
    pointwise -= data.value.response + data.value.centre
    return jnp.sum(jnp.where(data.direction.observed & data.value.observed, pointwise, 0)) + log_prior


def wrapped_log_prob(
    angle: Values, log_value: Values, angle_sd: Values, log_value_sd: Values, copula: Copula
) -> Float[Array, "..."]:
    """The density (2) of an angle's and a log value's residuals, over the seven nearest windings."""
    angle, y, angle_sd = jnp.broadcast_arrays(wrap(angle), log_value / log_value_sd, angle_sd)
    x = jnp.stack([(angle + TURN * k) / angle_sd for k in range(-MAX_WINDING, MAX_WINDING + 1)])
    summed = jax.nn.logsumexp(copula.log_prob_scores(x, y) - x**2 / 2, axis=0)
    return summed - y**2 / 2 - jnp.log(angle_sd * log_value_sd) - math.log(TURN)


def initial_params(data: Data) -> Params:
    """A valid point of the right shapes: zero fields and slopes, with bounded parameters mid-way."""

    def variance_of(slopes: int) -> Scalar | None:
        return jnp.full((), -2.0, float) if slopes else None

    def start(margin: Margin) -> MarginParams:
        (nodes, terms), columns = data.geometry.range_terms.shape, margin.design.shape[1]
        return MarginParams(
            coefficients=jnp.zeros(columns),
            field=jnp.zeros(nodes),
            log_tau=jnp.mean(margin.prior.log_tau),
            log_kappa=jnp.mean(margin.prior.log_kappa),
            log_kappa_slopes=jnp.zeros(terms),
            log_nugget=jnp.log(jnp.var(margin.response, where=margin.observed)),
            log_xi2=variance_of(columns - 1),
            log_zeta2=variance_of(terms),
        )

    if data.dependence.link.family == "independence":
        return Params(start(data.direction), start(data.value), None, None)
    columns = data.dependence.design.shape[1]
    return Params(start(data.direction), start(data.value), jnp.zeros(columns), variance_of(columns - 1))


def _margin_log_prior(params: MarginParams, margin: Margin, geometry: Geometry) -> Scalar:
    prior = margin.prior
    log_kappa = geometry.log_kappa(params.log_kappa, params.log_kappa_slopes)
    total = geometry.spde.log_prob(params.field, params.log_tau, log_kappa)
    total += prior.coefficients.log_prob(params.coefficients, params.log_xi2)
    total += prior.stationary_log_prob(params.log_tau, params.log_kappa, params.log_nugget)
    if params.log_zeta2 is not None:
        total += prior.range_effect_log_prob(params.log_kappa_slopes, params.log_zeta2)
    return total
