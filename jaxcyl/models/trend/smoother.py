"""Local constant and local linear smoothing of unit vectors: equation (8) of Meilán-Vila et al."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcyl.arrays import AnyArray
from jaxcyl.models.trend.data import TILE, Data, LeaveOut, Tiles
from jaxcyl.models.trend.pairs import Inverse, Pairs, Sources, sum_over_pairs

WORST_LOSS = 2.0

# Added to the neighbours' covariance on the unit cube. Along a direction in which they spread by less than a
# millionth of its side, the slope is then zero and the fit is locally constant.
RIDGE = 1e-12
# Less than this comes from a neighbour that rounding put just inside the kernel's edge.
LEAST_WEIGHT = 1e-14
SHORTEST_VECTOR = 1e-12


class LocalFit(NamedTuple):
    """Weighted least squares at a tile of targets. Covariates count from the first of them."""

    vector: Float[Array, "2 tile"]
    """The smoothed cosine and sine; zero without neighbours."""
    share: Float[Array, " tile"]
    """One over the sum of the weights; zero without neighbours."""
    singular: Bool[Array, " tile"]
    middle: Float[Array, "d tile"]
    """The neighbours' weighted mean covariates."""
    mean: Float[Array, "2 tile"]
    slope: Float[Array, "d 2 tile"]
    lever: Float[Array, "d tile"]

    def leverage(self, pairs: Pairs) -> Float[Array, "tile tile"]:
        """What multiplies a kernel weight to give the source's part in the estimate."""
        return self.share * (1 + self.along(self.lever, pairs))

    def along(self, gradient: Float[Array, "d tile"], pairs: Pairs) -> Float[Array, "tile tile"] | int:
        """For each target, a linear function of the sources' covariates that is zero at `middle`."""
        return sum(rate * (pairs.offsets[axis, :, None] - self.middle[axis]) for axis, rate in enumerate(gradient))


def local_fit(targets: Tiles, sources: Sources, data: Data, leave_out: LeaveOut) -> LocalFit:
    """All moments are one matrix product with the weights."""
    slopes = len(sources.inverse) * data.degree

    def products(pairs: Pairs) -> Float[Array, "moments tile"]:
        both = jnp.concatenate([jnp.ones((1, TILE)), pairs.offsets[:slopes], pairs.vector])
        return (both[: slopes + 1, None] * both).reshape(-1, TILE) @ pairs.weights

    sums = sum_over_pairs(products, data.kernel, targets, sources, leave_out).reshape(slopes + 1, -1, TILE)
    share = jnp.where(sums[0, 0] > LEAST_WEIGHT, 1 / sums[0, 0], 0)
    means = sums[0, 1:] * share
    middle, mean = means[:slopes], means[slopes:]
    covariance = sums[1:, 1:] * share - middle[:, None] * means
    precision = invert(covariance[:, :slopes] + RIDGE * jnp.eye(slopes)[..., None])
    slope = jnp.sum(precision[:, :, None] * covariance[:, slopes:], axis=1)
    away = (targets.points - targets.points[0]).T[:slopes] - middle
    return LocalFit(
        vector=mean + jnp.sum(away[:, None] * slope, axis=0),
        share=share,
        singular=(share > 0) & (RIDGE * jnp.trace(precision) > 0.01),
        middle=middle,
        mean=mean,
        slope=slope,
        lever=jnp.sum(precision * away, axis=1),
    )


def invert(matrix: Float[Array, "d d tile"]) -> Float[Array, "d d tile"]:
    """The sweep operator, for positive definite matrices too small to be worth a LAPACK call each."""
    for pivot in range(len(matrix)):
        unit = (jnp.arange(len(matrix)) == pivot)[:, None]
        column = jnp.where(unit, -1, matrix[pivot])
        matrix = jnp.where(unit[:, None] | unit, 0, matrix) - column[:, None] * column / matrix[pivot, pivot]
    return -matrix


def losses(
    inverse: Inverse,
    targets: Tiles,
    goal: Float[Array, "rows 2"],
    data: Data,
    leave_out: LeaveOut,
    with_gradient: Bool[ArrayLike, ""],
) -> tuple[Float[Array, "tiles tile"], Inverse]:
    """1 - cos of the angle between each estimate and its goal, and the gradient of their sum in `inverse`.

    A zero goal is not scored, and a point without an estimate scores the worst. The gradient is written out because
    autodiff through the tiles took five times as long. Without `with_gradient` it is zero and costs nothing.
    """
    sources = Sources.of(inverse, data)

    def one_tile(tile: Tiles) -> tuple[Float[Array, " tile"], Inverse]:
        fit, wanted = local_fit(tile, sources, data, leave_out), jnp.asarray(goal)[tile.row].T
        scored = (tile.row >= 0) & jnp.any(wanted != 0, axis=0)
        length = jnp.hypot(*fit.vector)
        shrink = jnp.where(scored & (length > SHORTEST_VECTOR), 1 / length, 0)
        cosine = jnp.sum(fit.vector * wanted, axis=0) * shrink
        pull = (cosine * fit.vector * shrink - wanted) * shrink
        loss = jnp.where(shrink > 0, 1 - cosine, WORST_LOSS * scored)
        # A tile without rows reaches no sources.
        tile = replace(tile, row=jnp.where(with_gradient, tile.row, -1))
        return loss, _pull_back(pull, fit, tile, sources, data, leave_out)

    by_point, gradients = lax.map(one_tile, targets)
    return by_point, gradients.sum(axis=0)


def _pull_back(
    pull: Float[Array, "2 tile"], fit: LocalFit, targets: Tiles, sources: Sources, data: Data, leave_out: LeaveOut
) -> Inverse:
    """The gradient of Σ pull · estimate. A weight moves the estimate by its leverage times its source's residual."""
    level, tilt = jnp.sum(pull * fit.mean, axis=0), jnp.sum(pull * fit.slope, axis=1)
    from_ridge = RIDGE * fit.share * jnp.sum(fit.lever * tilt, axis=0)

    def moments(pairs: Pairs) -> Float[Array, "d d+1 tile"]:
        pulled = pull[0] * pairs.vector[0, :, None] + pull[1] * pairs.vector[1, :, None]
        effect = fit.leverage(pairs) * (pulled - level - fit.along(tilt, pairs)) - from_ridge
        design = jnp.concatenate([jnp.ones((1, TILE)), pairs.offsets])
        return jnp.stack([design @ (effect * slope) for slope in pairs.slopes])

    sums = sum_over_pairs(moments, data.kernel, targets, sources, leave_out)
    return jnp.sum(sums[:, :1] * (targets.points - targets.points[0]).T - sums[:, 1:], axis=2)


class Smoothed(NamedTuple):
    angle: Float[AnyArray, "*points"]
    """The estimate; NaN without neighbours, or where their directions cancel."""
    length: Float[AnyArray, "*points"]
    singular: Bool[AnyArray, "*points"]
    noise_gain: Float[AnyArray, "*points"]
    """The sum of the squared smoothing weights: the variance that independent errors of variance 1 would give."""
    columns: Float[AnyArray, "*points columns"]


def smooth(
    inverse: Inverse, targets: Tiles, columns: Float[Array, "rows columns"], data: Data, leave_out: LeaveOut
) -> Smoothed:
    """The estimate at the targets, and further columns smoothed with the same weights."""
    sources = Sources.of(inverse, data)

    def one_tile(tile: Tiles) -> Smoothed:
        fit = local_fit(tile, sources, data, leave_out)

        def apply(pairs: Pairs) -> tuple[Array, Array]:
            smoothing = pairs.weights * fit.leverage(pairs)
            return jnp.sum(smoothing**2, axis=0), smoothing.T @ jnp.asarray(columns)[pairs.row]

        length = jnp.hypot(*fit.vector)
        angle = jnp.where(length > SHORTEST_VECTOR, jnp.arctan2(fit.vector[1], fit.vector[0]), jnp.nan)
        return Smoothed(angle, length, fit.singular, *sum_over_pairs(apply, data.kernel, tile, sources, leave_out))

    return lax.map(one_tile, targets)
