"""The priors as pytrees of numbers, with their log-densities. Variances are handled as logarithms."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import distributions as dist
from scipy.optimize import brentq
from scipy.special import ndtri
from scipy.stats import qmc

from jaxcyl.arrays import AnyArray
from jaxcyl.inference.noise import to_log_gamma
from jaxcyl.models.pwc import settings

Number = Float[AnyArray, ""]
Scalar = Float[Array, ""]


class VariancePrior(eqx.Module):
    """An inverse gamma prior."""

    shape: Number
    scale: Number

    @classmethod
    def of(cls, prior: settings.InverseGammaPrior) -> Self:
        return cls(np.asarray(prior.shape, float), np.asarray(prior.scale, float))

    def log_prob(self, log_variance: Number) -> Scalar:
        """The density of the variance's logarithm."""
        return (
            dist.InverseGamma(self.shape, self.scale, validate_args=False).log_prob(jnp.exp(log_variance))
            + log_variance
        )

    def draw_given(self, noise: Float[Array, " noise"], normals: Float[Array, " count"]) -> Scalar:
        """The log variance given centred normal variables that have it."""
        log_gamma = to_log_gamma(noise, self.shape + len(normals) / 2)
        return jnp.log(self.scale + jnp.sum(normals**2) / 2) - log_gamma


class CoefficientPrior(eqx.Module):
    """A normal intercept, and normal slopes that share the variance ξ²."""

    intercept_mean: Number
    intercept_variance: Number
    xi2: VariancePrior

    @classmethod
    def of(cls, prior: settings.MarginPrior | settings.DependencePrior, intercept_mean: float) -> Self:
        variance = np.asarray(prior.intercept_variance, float)
        return cls(np.asarray(intercept_mean, float), variance, VariancePrior.of(prior.slope_variance))

    def intercept_log_prob(self, intercept: Number) -> Scalar:
        return _normal(intercept - self.intercept_mean, jnp.log(self.intercept_variance))

    def log_prob(self, coefficients: Float[AnyArray, " columns"], log_xi2: Number | None) -> Scalar:
        slopes = 0.0 if log_xi2 is None else _normal(coefficients[1:], log_xi2) + self.xi2.log_prob(log_xi2)
        return self.intercept_log_prob(coefficients[0]) + slopes


class EffectPrior(eqx.Module):
    """The PC prior of the slopes of log κ, or of log τ: they are N(0, ζ²), and ζ² is Weibull(1/2, rate⁻²)."""

    rate: Number
    terms: int = eqx.field(static=True)

    @classmethod
    def calibrated(cls, terms: Float[np.ndarray, "sites terms"], prior: settings.EffectPrior) -> Self:
        return cls(np.asarray(calibrate_zeta_rate(terms, prior), float), terms.shape[1])

    def log_prob(self, slopes: Float[AnyArray, " terms"], log_zeta2: Number) -> Scalar:
        zeta2 = dist.Weibull(self.rate**-2, 0.5, validate_args=False)
        return _normal(slopes, log_zeta2) + zeta2.log_prob(jnp.exp(log_zeta2)) + log_zeta2


class MarginPrior(eqx.Module):
    coefficients: CoefficientPrior
    nugget: VariancePrior
    log_tau: Float[AnyArray, "2"]
    log_kappa: Float[AnyArray, "2"]
    effects: tuple[EffectPrior, EffectPrior]
    """Of the covariates in log κ, and of those in log τ."""

    @classmethod
    def of(cls, prior: settings.MarginPrior, range_terms: AnyArray, variance_terms: AnyArray) -> Self:
        """The margin's response is centred on the intercept's prior mean, which is therefore 0."""
        bounds = np.asarray(prior.log_tau, float), np.asarray(prior.log_kappa, float)
        effects = (
            EffectPrior.calibrated(range_terms, prior.range_effect),
            EffectPrior.calibrated(variance_terms, prior.variance_effect),
        )
        return cls(CoefficientPrior.of(prior, 0.0), VariancePrior.of(prior.nugget_variance), *bounds, effects)

    def stationary_log_prob(self, log_tau: Number, log_kappa: Number, log_nugget: Number) -> Scalar:
        return _uniform(log_tau, self.log_tau) + _uniform(log_kappa, self.log_kappa) + self.nugget.log_prob(log_nugget)


def calibrate_zeta_rate(terms: Float[np.ndarray, "sites terms"], prior: settings.EffectPrior) -> float:
    """The rate at which P(max over sites of |z'θ| > bound) = probability, as in equation (10).

    With θ = ζu and u standard normal, that is the mean over u of exp(-rate · bound / max |z'u|).
    """
    if not terms.shape[1]:
        return 1.0
    normals = ndtri(qmc.Sobol(terms.shape[1], rng=0).random_base2(12))
    reach = np.concatenate([abs(terms @ block.T).max(axis=0) for block in np.split(normals, 32)])
    highest = 1.01 * reach.max() * -np.log(prior.probability) / prior.bound
    return brentq(lambda rate: np.mean(np.exp(-rate * prior.bound / reach)) - prior.probability, 0, highest)


def _normal(values: Float[AnyArray, "..."], log_variance: Number) -> Scalar:
    return jnp.sum(dist.Normal(0.0, jnp.exp(log_variance / 2), validate_args=False).log_prob(values))


def _uniform(value: Number, bounds: Float[AnyArray, "2"]) -> Scalar:
    return jnp.where((bounds[0] <= value) & (value <= bounds[1]), -jnp.log(bounds[1] - bounds[0]), -jnp.inf)
