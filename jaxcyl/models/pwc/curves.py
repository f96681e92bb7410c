"""Stage two's likelihood: at each site, the copula's factor as a smooth function of its predictor.

A residual's score is its share of the site's nugget plus the field's prediction error, which is normal and independent
of that nugget. So a pair of scores has the copula's density blurred by a bivariate normal. That integral is taken once
on a grid of predictors. A spline through it then serves every formula and every family alike.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.interpolate import CubicSpline
from scipy.special import log_softmax, logsumexp, softmax

from jaxcyl.arrays import AnyArray
from jaxcyl.copulas import Gaussian
from jaxcyl.copulas.rotated import flips
from jaxcyl.inference.runtime import serial_kernel
from jaxcyl.models.pwc.link import Link
from jaxcyl.models.pwc.residuals import Residuals

_KNOTS, _BLOCK = 37, 64
# The knots are even in asinh((η - centre) / width). They span |ρ| < 0.9985, or Kendall's tau from 0.0002 to 0.98.
_GAUSSIAN_AXIS, _ARCHIMEDEAN_AXIS = (0.0, 1.0, -3.6, 3.6), (0.5, 2.0, -2.2, 1.45)
_NEGLIGIBLE_WINDING = -12
# Across the copula's ridge a stretched trapezoid rule resolves both its narrow and its wide end.
_STRETCH = np.linspace(-2.6, 2.6, 17)
_ACROSS, _ACROSS_WEIGHTS = np.sinh(_STRETCH), softmax(np.log(np.cosh(_STRETCH)) - np.sinh(_STRETCH) ** 2 / 2)
_ALONG, _ALONG_WEIGHTS = np.array([-1, 0, 1]) * np.sqrt(3), np.array([1, 4, 1]) / 6


class Curves(NamedTuple):
    """The log of the copula's factor at each site, constant beyond the knots, and 0 without both responses."""

    pieces: Float[AnyArray, "4 sites_times_intervals"]
    axis: Float[AnyArray, "4"]

    @classmethod
    def of(cls, link: Link, residuals: Residuals, paired: Bool[np.ndarray, " sites"]) -> "Curves":
        axis = np.array(_GAUSSIAN_AXIS if link.family == "gaussian" else _ARCHIMEDEAN_AXIS)
        predictors = axis[0] + axis[1] * np.sinh(np.linspace(axis[2], axis[3], _KNOTS))
        spline = CubicSpline(np.arange(_KNOTS), tabulate(link, residuals, paired, predictors), axis=1)
        return cls(spline.c.transpose(0, 2, 1).reshape(4, -1), axis)

    def at(
        self, predictor: Float[AnyArray, "*batch sites"], numpy: ModuleType = jnp
    ) -> Float[AnyArray, "*batch sites"]:
        centre, width, low, high = self.axis
        place = numpy.clip((numpy.arcsinh((predictor - centre) / width) - low) / (high - low), 0, 1) * (_KNOTS - 1)
        interval = numpy.minimum(place.astype(int), _KNOTS - 2)
        index, offset = interval + (_KNOTS - 1) * numpy.arange(predictor.shape[-1]), place - interval
        cubic, square, line, level = (part[index] for part in self.pieces)
        return ((cubic * offset + square) * offset + line) * offset + level


def tabulate(
    link: Link, residuals: Residuals, paired: Bool[np.ndarray, " sites"], predictors: Float[np.ndarray, " knots"]
) -> Float[np.ndarray, "sites knots"]:
    """The log of the copula's factor, averaged over the angle's windings."""
    x = residuals.direction + np.array([[-1], [0], [1]]) * residuals.turn
    log_weights = log_softmax(-(x**2) / 2, axis=0)
    winding, site = np.nonzero(paired & (log_weights > _NEGLIGIBLE_WINDING))
    x_sign, y_sign = (-1 if flipped else 1 for flipped in flips(link.rotation))
    shares = residuals.direction_share[site], residuals.value_share[site], residuals.attenuation[site]
    rows = np.column_stack([x_sign * x[winding, site], y_sign * residuals.value[site], *shares])
    blocks = np.resize(rows, (-(-len(rows) // _BLOCK), _BLOCK, rows.shape[1]))
    table = np.full((*x.shape, len(predictors)), -np.inf)
    table[1, ~paired] = 0
    blurred = np.concatenate([_blurred(Link(link.family), predictors, block) for block in blocks])
    table[winding, site] = blurred[: len(rows)] + log_weights[winding, site, None]
    return logsumexp(table, axis=0)


@serial_kernel
def _blurred(
    link: Link, predictors: Float[Array, " knots"], rows: Float[Array, "block 5"]
) -> Float[Array, "block knots"]:
    """Exact for the Gaussian copula with the same Kendall's tau, times the mean of the two densities' ratio.

    That mean is over the nuggets given the scores, as they would be under the Gaussian copula.
    """
    x, y, x_share, y_share, attenuation = rows.T[:, :, None]
    copula = link.copula(predictors[None])
    rho = jnp.sin(jnp.pi / 2 * copula.tau)
    seen = attenuation * rho
    gaussian = Gaussian(seen).log_prob_scores(x, y)
    if link.family == "gaussian":
        return gaussian

    def through_scores(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
        """first' C⁻¹ second, for the scores' correlation matrix C."""
        crossed = first[0] * second[1] + first[1] * second[0]
        return (first[0] * second[0] + first[1] * second[1] - seen * crossed) / (1 - seen**2)

    # The covariances of the nuggets' half difference and half sum with the two scores.
    across, along = (
        ((1 - rho) / 2 * x_share, (rho - 1) / 2 * y_share),
        ((1 + rho) / 2 * x_share, (1 + rho) / 2 * y_share),
    )
    across_sd = jnp.sqrt(jnp.maximum((1 - rho) / 2 - through_scores(across, across), 1e-12))
    lean = -through_scores(across, along) / across_sd
    along_sd = jnp.sqrt(jnp.maximum((1 + rho) / 2 - through_scores(along, along) - lean**2, 0))
    first, second = (nodes.reshape(-1, 1, 1) for nodes in np.meshgrid(_ACROSS, _ALONG))
    difference = through_scores(across, (x, y))[None] + across_sd[None] * first
    total = through_scores(along, (x, y))[None] + lean[None] * first + along_sd[None] * second
    nuggets = total + difference, total - difference
    ratios = copula.log_prob_scores(*nuggets) - Gaussian(rho).log_prob_scores(*nuggets)
    log_weights = np.log(np.outer(_ALONG_WEIGHTS, _ACROSS_WEIGHTS)).reshape(-1, 1, 1)
    return gaussian + jax.nn.logsumexp(ratios + log_weights, axis=0)
