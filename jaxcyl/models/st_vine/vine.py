"""The copula of a centre with its covariate and neighbours: equations (2) to (4) of Gräler, on normal scores."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcyl.arrays import AnyArray
from jaxcyl.copulas import FAMILIES, AnyCopula, CVine
from jaxcyl.copulas.probability import Probability
from jaxcyl.models.st_vine.first_tree import Edges, TauCopulas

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
    """The edges from the centre to each member, ready to be evaluated at many values of the centre.

    Each edge has two parts, whose families differ from row to row. The parts are packed into groups of one family,
    so that none pays for the other families.
    """

    groups: AnyCopula
    member: Probability
    row: Int[Array, "groups rows"]
    slot: Int[Array, "2 members rows"]
    """Each part's place in the flattened groups, or -1 if it is independence or has no weight."""
    weights: Float[Array, "2 members rows"]
    tails: tuple[Float[Array, "members rows"], Float[Array, "members rows"]]
    observed: Bool[Array, "members rows"]

    def __init__(self, around: Neighbourhoods, families: tuple[str, ...]) -> None:
        (near, far, weight), scores, self.observed = jax.tree.map(jnp.asarray, around)
        # Most neighbouring bins share their copula, and then one evaluation serves both.
        same = (near.family == far.family) & (near.rotation == far.rotation)
        weight = jnp.where(same & (near.family != FAMILIES.index("student_t")), 0, weight)
        self.weights, self.tails = jnp.stack([1 - weight, weight]), Probability.from_score(scores).tails

        parts = TauCopulas._make(jnp.stack(fields).ravel() for fields in zip(near, far, strict=True))
        wanted = jnp.where(((self.weights > 0) & self.observed).ravel(), parts.family, 0)
        family, part, slot = _pack(wanted, scores.shape[1], families)
        packed = AnyCopula.from_tau(*parts.at(part), families)
        self.groups = AnyCopula(family, packed.rotation, packed.parameter, packed.df, families)
        self.member = Probability.from_score(scores.ravel()[part % scores.size]).completed()
        self.row, self.slot = part % scores.shape[1], slot.reshape(self.weights.shape)

    def __call__(self, centre: Scores) -> tuple[Scores, Float[Array, "*nodes rows members"]]:
        """The sum of the edges' log-densities, and each member's score given the centre."""
        given = Probability.from_score(centre).completed()

        def evaluate(group: tuple[AnyCopula, Probability, Array]) -> tuple[Scores, Scores, Scores]:
            copula, member, row = group
            log_prob, h = copula._log_prob_and_h(member, jax.tree.map(partial(_take, row), given))
            return log_prob, *h.tails

        def unpacked(grouped: Array, independent: Array) -> Float[Array, "*nodes 2 members rows"]:
            flat = jnp.moveaxis(grouped, 0, -2).reshape(*centre.shape[:-1], -1)
            return jnp.where(self.slot < 0, independent, _take(jnp.maximum(self.slot, 0), flat))

        results = lax.map(evaluate, (self.groups, self.member, self.row))
        log_prob, lower, upper = map(unpacked, results, (jnp.zeros(()), *self.tails))
        near, far = jnp.unstack(log_prob + jnp.log(self.weights), axis=-3)
        log_mixture = jnp.where(self.observed, jnp.logaddexp(near, far), 0)
        mixed = (jnp.add(*jnp.unstack(self.weights * tail, axis=-3)) for tail in (lower, upper))
        return log_mixture.sum(axis=-2), jnp.swapaxes(Probability.from_tails(*mixed).score, -1, -2)


def log_copula(first: FirstTree, upper: UpperVine | None, centre: Scores) -> Scores:
    """Members that are not observed are integrated out."""
    log_prob, given = first(centre)
    if upper is None:
        return log_prob
    vine = CVine(AnyCopula(*upper, first.groups.families), len(first.observed))
    return log_prob + vine.log_prob_scores(given, first.observed.T)


def _pack(
    codes: Int[Array, " parts"], size: int, families: tuple[str, ...]
) -> tuple[Int[Array, " groups"], Int[Array, "groups size"], Int[Array, " parts"]]:
    """Each group's family, the parts in it, and each part's slot. Code 0 needs none. Spare slots repeat a part."""
    present = np.array([FAMILIES.index(name) for name in families if name != "independence"])
    belongs, groups = codes == present[:, None], len(codes) // size + len(present)
    rank = jnp.cumsum(belongs, axis=1)
    needed = -(-rank[:, -1] // size)
    slot = jnp.sum(belongs * (size * (jnp.cumsum(needed) - needed)[:, None] + rank), axis=0) - 1
    places = jnp.where(slot < 0, groups * size, slot)
    part = jnp.full(groups * size, -1).at[places].set(jnp.arange(len(codes)), mode="drop").reshape(groups, size)
    first = part[:, :1]
    return jnp.where(first[:, 0] < 0, 0, codes[first[:, 0]]), jnp.where(part < 0, jnp.maximum(first, 0), part), slot


def _take(index: Array, values: Array) -> Array:
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)
