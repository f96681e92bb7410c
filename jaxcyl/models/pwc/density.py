"""The joint log-posterior."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcyl.arrays import AnyArray
from jaxcyl.copulas import Copula
from jaxcyl.distributions.angles import TURN, wrap
from jaxcyl.models.pwc.data import Data, Geometry, Margin
from jaxcyl.models.pwc.priors import Number, Scalar
from jaxcyl.models.pwc.settings import MAX_WINDING

Values = Float[AnyArray, "..."]
Flags = Bool[AnyArray, "..."]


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
    log_tau_slopes: Float[AnyArray, " other_terms"] | None = None
    log_tau_zeta2: Number | None = None
    """The log variance of `log_tau_slopes`. Both are None without `model.variance`."""


class Params(eqx.Module):
    """The first argument of `log_density`."""

    direction: MarginParams
    value: MarginParams | None
    """None if the model is of the directions alone."""
    dependence: Float[AnyArray, " columns"] | None
    """The copula predictor's intercept and slopes; None for the independence copula."""
    dependence_log_xi2: Number | None


def log_density(params: Params, data: Data) -> Scalar:
    """The log of likelihood (2) times priors (9) of Labanca, Gottard and Klein, winding numbers summed out.

    It is a density of the log variances, so their Jacobians are included. It is -inf where log_tau,
    log_kappa or a dependence slope leaves its prior's bounds.
    """
    geometry, dependence = data.geometry, data.dependence
    residuals, sds, log_prior = {"value": jnp.zeros(())}, {"value": jnp.ones(())}, jnp.zeros(())
    for name, margin in data.margins.items():
        own = getattr(params, name)
        residuals[name] = (
            margin.response - jnp.dot(margin.design, own.coefficients) - geometry.basis.evaluate(own.field)
        )
        sds[name] = jnp.exp(own.log_nugget / 2)
        log_prior += _margin_log_prior(own, margin, geometry)
    predictor = jnp.zeros(())
    if params.dependence is not None:
        predictor = jnp.dot(dependence.design, params.dependence)
        log_prior += dependence.prior.log_prob(params.dependence, params.dependence_log_xi2)
        log_prior += jnp.where(dependence.within_limit(params.dependence), 0, -jnp.inf)
    observed = data.direction.observed, data.value is not None and data.value.observed
    copula = dependence.link.copula(predictor)
    pointwise = wrapped_log_prob(
        residuals["direction"], residuals["value"], sds["direction"], sds["value"], copula, *observed
    )
    if data.value is not None:
        pointwise -= data.value.observed * (data.value.response + data.value.centre)
    return jnp.sum(pointwise) + log_prior


def wrapped_log_prob(
    angle: Values,
    log_value: Values,
    angle_sd: Values,
    log_value_sd: Values,
    copula: Copula,
    has_angle: Flags = True,
    has_value: Flags = True,
) -> Float[Array, "..."]:
    """The density (2) of an angle's and a log value's residuals, over the seven nearest windings.

    With one response it is that margin's density, and with none it is 1.
    """
    angle, y, angle_sd = jnp.broadcast_arrays(wrap(angle), log_value / log_value_sd, angle_sd)
    x = jnp.stack([(angle + TURN * k) / angle_sd for k in range(-MAX_WINDING, MAX_WINDING + 1)])
    summed = jax.nn.logsumexp(jnp.where(has_angle & has_value, copula.log_prob_scores(x, y), 0) - x**2 / 2, axis=0)
    circular, linear = (
        summed - jnp.log(angle_sd * math.sqrt(TURN)),
        -(y**2) / 2 - jnp.log(log_value_sd * math.sqrt(TURN)),
    )
    return jnp.where(has_angle, circular, 0) + jnp.where(has_value, linear, 0)


def initial_params(data: Data) -> Params:
    """A valid point of the right shapes: zero fields and slopes, with bounded parameters mid-way."""

    def variance_of(slopes: int) -> Scalar | None:
        return jnp.full((), -2.0, float) if slopes else None

    def start(margin: Margin) -> MarginParams:
        (nodes, terms), columns = data.geometry.range_terms.shape, margin.design.shape[1]
        tau_terms = data.geometry.variance_terms.shape[1]
        return MarginParams(
            coefficients=jnp.zeros(columns),
            field=jnp.zeros(nodes),
            log_tau=jnp.mean(margin.prior.log_tau),
            log_kappa=jnp.mean(margin.prior.log_kappa),
            log_kappa_slopes=jnp.zeros(terms),
            log_nugget=jnp.log(jnp.var(margin.response, where=margin.observed)),
            log_xi2=variance_of(columns - 1),
            log_zeta2=variance_of(terms),
            log_tau_slopes=jnp.zeros(tau_terms) if tau_terms else None,
            log_tau_zeta2=variance_of(tau_terms),
        )

    margins = start(data.direction), None if data.value is None else start(data.value)
    if data.dependence.link.family == "independence":
        return Params(*margins, None, None)
    columns = data.dependence.design.shape[1]
    return Params(*margins, jnp.zeros(columns), variance_of(columns - 1))


def _margin_log_prior(params: MarginParams, margin: Margin, geometry: Geometry) -> Scalar:
    prior = margin.prior
    total = geometry.spde.log_prob(params.field, *geometry.at_nodes(params))
    total += prior.coefficients.log_prob(params.coefficients, params.log_xi2)
    total += prior.stationary_log_prob(params.log_tau, params.log_kappa, params.log_nugget)
    effects = (params.log_kappa_slopes, params.log_zeta2), (params.log_tau_slopes, params.log_tau_zeta2)
    for effect, (slopes, log_zeta2) in zip(prior.effects, effects, strict=True):
        total += 0 if log_zeta2 is None else effect.log_prob(slopes, log_zeta2)
    return total
