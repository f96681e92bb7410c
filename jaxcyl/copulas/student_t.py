"""The Student-t copula."""

import math
from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from jaxcyl.copulas.base import Copula, Corners, as_float, require
from jaxcyl.copulas.gaussian import Gaussian
from jaxcyl.copulas.probability import Probability, Values
from jaxcyl.distributions import student_t
from jaxcyl.distributions.elementary import log


class StudentT(Copula):
    """The copula of a bivariate t with correlation -1 < rho < 1 and df >= 0.5, with tau = 2 asin(rho) / π.

    With x and y the t quantiles of u and v, (x - rho y) / √((1 - rho²)(df + y²) / (df + 1)) is t with df + 1 degrees
    of freedom given y. The density is that conditional density of x over its marginal one.
    """

    rho: Values
    df: Values

    def __init__(self, rho: ArrayLike, df: ArrayLike) -> None:
        self.rho, self.df = as_float(rho), as_float(df)
        require(self.rho, lambda rho: abs(rho) < 1, "The Student-t copula needs -1 < rho < 1")
        require(self.df, lambda df: df >= student_t.MIN_DF, f"The Student-t copula needs df >= {student_t.MIN_DF}")

    @classmethod
    def from_tau(cls, tau: ArrayLike, df: ArrayLike) -> Self:
        require(as_float(tau), lambda tau: abs(tau) < 1, "The Student-t copula needs -1 < tau < 1")
        return cls(Gaussian.from_tau(tau).rho, df)

    @property
    def tau(self) -> Values:
        return jnp.broadcast_to(Gaussian(self.rho).tau, self.batch_shape)

    def _corners(self) -> Corners:
        odds = (1 - self.rho) / (1 + self.rho)
        along, across = (2 * student_t.cdf(-jnp.sqrt((self.df + 1) * x), self.df + 1) for x in (odds, 1 / odds))
        return Corners(along, across, across, along)

    def _log_prob_and_h(self, u: Probability, v: Probability) -> tuple[Values, Probability]:
        a, a_given = self._inverse_dfs()
        (x, x_deviate), (y, y_deviate) = _quantile(u, a), _quantile(v, a)
        variance = self._variance(a)
        deviate = student_t.deviate_from_t((x - self.rho * y) * lax.rsqrt(variance * (1 + a * y * y)), a_given)
        constant = student_t.log_peak(a_given) - student_t.log_peak(a) - log(variance) / 2
        log_prob = constant + ((1 + a) * x_deviate**2 - a * y_deviate**2 - (1 + a_given) * deviate**2) / 2
        return log_prob, Probability.from_score(student_t.score_from_deviate(deviate, a_given))

    def _h_inverse(self, p: Probability, v: Probability) -> Probability:
        a, a_given = self._inverse_dfs()
        innovation, y = _quantile(p, a_given)[0], _quantile(v, a)[0]
        x = self.rho * y + innovation * jnp.sqrt(self._variance(a) * (1 + a * y * y))
        return Probability.from_score(student_t.score_from_deviate(student_t.deviate_from_t(x, a), a))

    def _inverse_dfs(self) -> tuple[Values, Values]:
        df = jnp.where(self.df >= student_t.MIN_DF, self.df, jnp.nan)
        return 1 / df, 1 / (df + 1)

    def _variance(self, a: Values) -> Values:
        return (1 - self.rho) * (1 + self.rho) / (1 + a)


def _quantile(u: Probability, a: Values) -> tuple[Values, Values]:
    """The t quantile and its deviate, bounded so that the square of a product of two quantiles stays finite."""
    deviate = student_t.deviate_from_score(u.score, a)
    bound = lax.stop_gradient(jnp.sqrt(0.4 * math.log(jnp.finfo(deviate.dtype).max) / a))
    deviate = jnp.clip(deviate, -bound, bound)
    return student_t.t_from_deviate(deviate, a), deviate
