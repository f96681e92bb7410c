"""Where to evaluate a log-density, and how to interpolate it in between. Knots run along the first axis."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcyl.copulas.probability import Values
from jaxcyl.distributions.elementary import log

AtKnots = Float[Array, "knots *batch"]
OnIntervals = Float[Array, "intervals *batch"]

PER_ROUND = 4
_HALF_GRID = np.array([0.5, 1.5, 2.6, 3.9, 5.8, 9.0]) / 9
GRID = np.concatenate([-_HALF_GRID, _HALF_GRID])
# Stands for a log-density of -inf, and leaves room for fourth differences in float32.
LOWEST = -1e12
# Below 1, so that the tails get knots too: they matter to extreme quantiles and to the means of skewed margins.
_TEMPER = 0.75


class Pieces(NamedTuple):
    """The log-density at left + width · s, for s in [0, 1], is start + rise · s - s (1 - s) · cubic(s)."""

    left: OnIntervals
    width: OnIntervals
    start: OnIntervals
    rise: OnIntervals
    cubic: tuple[OnIntervals, ...]

    def at(self, s: Values) -> Values:
        a, b, c, d = self.cubic
        value = self.start + s * (self.rise - (1 - s) * (a + s * (b + s * (c + s * d))))
        # Beside a cliff, a polynomial can overshoot without limit.
        return jnp.minimum(value, self.start + jnp.maximum(self.rise, 0) + 1)


def place(
    log_density: Callable[[Values], Values], batch_shape: tuple[int, ...], count: int, limit: float
) -> tuple[AtKnots, AtKnots]:
    """Sorted knots and the log-density there. After a fixed grid, each round halves the intervals that err most."""

    def column(values: np.ndarray) -> Values:
        shaped = jnp.asarray(values).reshape(*values.shape, *[1] * len(batch_shape))
        return jnp.broadcast_to(shaped, (*values.shape, *batch_shape))

    def add_round(state: tuple[AtKnots, AtKnots], planned: Values) -> tuple[tuple[AtKnots, AtKnots], None]:
        new = jnp.where(jnp.isnan(planned[0]), _worst_midpoints(*lax.stop_gradient(state)), column(planned))
        values = jnp.broadcast_to(log_density(new), new.shape).astype(new.dtype)
        return lax.scan(_insert, state, (new, jnp.maximum(values, LOWEST)))[0], None

    # Knots not yet placed wait beyond the limit, without a value.
    empty = column(limit + 1.0 + np.arange(count)), column(np.full(count, np.nan))
    plan = np.concatenate([limit * GRID, np.full(count - len(GRID), np.nan)]).reshape(-1, PER_ROUND)
    return lax.scan(add_round, empty, plan)[0]


def pieces(knots: AtKnots, values: AtKnots) -> tuple[Pieces, OnIntervals]:
    """The quintic through the six knots around each interval, and a cautious estimate of its error.

    Where its last two terms are large the function is not yet resolved, and they fade out to leave the cubic, which
    lies between two parabolas however uneven the knots are.
    """
    differences = [values]
    for order in range(1, 5):
        differences.append(jnp.diff(differences[-1], axis=0) / (knots[order:] - knots[:-order]))
    second, fourth = (_extended(jnp.nan_to_num(differences[order]), order // 2) for order in (2, 4))
    left, width, around = knots[:-1], jnp.diff(knots, axis=0), _extended(knots, 2)
    far_left, before, after, far_right = ((around[k : k + len(left)] - left) / width for k in (0, 1, 4, 5))

    def line(ends: Values, first: Values, last: Values) -> tuple[Values, Values]:
        slope = (ends[1:] - ends[:-1]) / (last - first)
        return ends[:-1] - first * slope, slope

    (a, b), (c, d) = line(second, before, after), line(fourth, far_left, far_right)
    error = jnp.maximum(abs(fourth[:-1]), abs(fourth[1:])) * width**4 * (0.5 - before) * (after - 0.5) / 4
    fade = width**4 / (1 + jnp.minimum(error / 0.3, 1e6) ** 2)
    c, d, product, total = c * fade, d * fade, before * after, before + after
    cubic = a * width**2 + c * product, b * width**2 + d * product - c * total, c - d * total, d
    return Pieces(left, width, values[:-1], jnp.diff(values, axis=0), cubic), error


def relative_error(piece: Pieces, interpolation_error: OnIntervals) -> OnIntervals:
    """That of an interval's mass: the interpolant's, and that of three Gauss points on its exponential."""
    return jnp.minimum(1, interpolation_error + 5e-7 * jnp.minimum(piece.rise**2 + 8 * abs(_bulge(piece)), 1e3) ** 3)


def _bulge(piece: Pieces) -> OnIntervals:
    a, b, c, d = piece.cubic
    return -(a + b / 2 + c / 4 + d / 8)


def _worst_midpoints(knots: AtKnots, values: AtKnots) -> Float[Array, "round *batch"]:
    piece, error = pieces(knots, values)
    # The highest that the log-density may plausibly reach, so that a peak between two low knots is looked for.
    bulge = jnp.maximum(_bulge(piece) + 4 * error, 1e-9)
    s = jnp.clip(0.5 + piece.rise / (2 * bulge), 0, 1)
    peak = piece.start + s * (piece.rise + (1 - s) * bulge)
    priority = _TEMPER * peak + log(piece.width * (relative_error(piece, error) + 1e-12) / (2 + abs(piece.rise)))
    middle = piece.left + piece.width / 2

    def take(priority: OnIntervals, _: None) -> tuple[OnIntervals, Values]:
        worst = jnp.min(jnp.where(priority == priority.max(axis=0), middle, jnp.inf), axis=0)
        return jnp.where(middle == worst, -jnp.inf, priority), worst

    divisible = (piece.width > 1e3 * jnp.finfo(middle.dtype).eps) & ~jnp.isnan(priority)
    return lax.scan(take, jnp.where(divisible, priority, -jnp.inf), length=PER_ROUND)[1]


def _insert(state: tuple[AtKnots, AtKnots], new: tuple[Values, Values]) -> tuple[tuple[AtKnots, AtKnots], None]:
    """Keep the knots sorted by shifting, since XLA sorts slowly."""
    stays = state[0] < new[0]
    follows = jnp.concatenate([jnp.ones_like(stays[:1]), stays[:-1]])
    knots, values = (
        jnp.where(stays, old, jnp.where(follows, value, jnp.concatenate([old[:1], old[:-1]])))
        for old, value in zip(state, new, strict=True)
    )
    return (knots, values), None


def _extended(values: Values, count: int) -> Values:
    return jnp.concatenate([values[:1]] * count + [values] + [values[-1:]] * count)
