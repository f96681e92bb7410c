"""The copula of a centre with its covariate and neighbours: equations (2) to (4) of Gräler, on normal scores."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcyl.arrays import AnyArray
from jaxcyl.copulas import FAMILIES, AnyCopula, CVine
from jaxcyl.copulas.probability import Probability
from jaxcyl.models.st_vine.first_tree import Edges

Scores = Float[Array, "*nodes rows"]


class Neighbourhoods(NamedTuple):
    """Each row's members: the covariate first, if there is one, then the neighbours. Only the last may be missing."""

    edges: Edges
    scores: Float[AnyArray, "members rows"]
    observed: Bool[AnyArray, "members rows"]


class UpperVine(NamedTuple):
    """A C-vine on the members given the centre, the same at every place and time. It may be truncated."""

    family: Int[AnyArray, " edges"]
    rotation: Int[AnyArray, " edges"]
    parameter: Float[AnyArray, " edges"]
    df: Float[AnyArray, " edges"]


class FirstTree(eqx.Module):
    """The edges from the centre to each member, ready to be evaluated at many values of the centre."""

    parts: AnyCopula
    """The near copula of every member, then the far one."""
    weights: Float[Array, "parts rows"]
    scores: Float[Array, "members rows"]
    observed: Bool[Array, "members rows"]

    def __init__(self, around: Neighbourhoods, families: tuple[str, ...]) -> None:
        near, far, weight = around.edges
        # Most neighbouring bins share their family, and then one evaluation serves both.
        same = (near.family == far.family) & (near.rotation == far.rotation)
        weight = jnp.where(same & (near.family != FAMILIES.index("student_t")), 0, weight)
        family, rotation, tau, df = (jnp.concatenate(fields) for fields in zip(near, far, strict=True))
        self.parts = AnyCopula.from_tau(family, rotation, tau, df, families)
        self.weights = jnp.concatenate([1 - weight, weight])
        self.scores, self.observed = jnp.asarray(around.scores), jnp.asarray(around.observed)

    def __call__(self, centre: Scores) -> tuple[Scores, Float[Array, "*nodes rows members"]]:
        """The sum of the edges' log-densities, and each member's score given the centre."""
        needed = (self.weights > 0) & jnp.tile(self.observed, (2, 1))
        by_part = lax.map(partial(_evaluate, centre), (self.parts, jnp.tile(self.scores, (2, 1)), needed))
        shape = (2, len(self.scores), *[1] * (centre.ndim - 1), -1)
        log_prob, lower, upper = (part.reshape(2, -1, *centre.shape) for part in by_part)
        weights = self.weights.reshape(shape)
        log_mixture = jax.nn.logsumexp(jnp.where(weights > 0, log_prob, -jnp.inf), axis=0, b=weights)
        given = Probability.from_tails(*(weights[0] * tail[0] + weights[1] * tail[1] for tail in (lower, upper))).score
        return jnp.where(self.observed.reshape(shape[1:]), log_mixture, 0).sum(axis=0), jnp.moveaxis(given, 0, -1)


def log_copula(first: FirstTree, upper: UpperVine | None, centre: Scores) -> Scores:
    """Members that are not observed are integrated out."""
    log_prob, given = first(centre)
    if upper is None:
        return log_prob
    vine = CVine(AnyCopula(*upper, first.parts.families), len(first.scores))
    return log_prob + vine.log_prob_scores(given, jnp.broadcast_to(first.observed.T, given.shape))


def _evaluate(centre: Scores, part: tuple[AnyCopula, Array, Array]) -> tuple[Scores, Scores, Scores]:
    """The log-density and both tails of the h-function. A family runs only if some row needs it."""
    copulas, member, needed = part

    def include(name: str, rows: Array, earlier: tuple[Scores, Scores]) -> tuple[Scores, Scores]:
        one = AnyCopula(copulas.family, copulas.rotation, copulas.parameter, copulas.df, (name,))
        return jax.tree.map(partial(jnp.where, rows), one.log_prob_and_h_scores(member, centre), earlier)

    result = jnp.zeros_like(centre), jnp.broadcast_to(member, centre.shape).astype(centre.dtype)
    for name in (name for name in copulas.families if name != "independence"):
        rows = needed & (copulas.family == FAMILIES.index(name))
        result = lax.cond(rows.any(), partial(include, name, rows), lambda earlier: earlier, result)
    return result[0], *Probability.from_score(result[1]).tails
