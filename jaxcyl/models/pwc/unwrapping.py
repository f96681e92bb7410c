"""The search for likely ways to unwrap the directions. It guides the sampler and never enters its target.

Where directions scatter, as among mountains, the winding numbers' posterior has distant modes. Given
the hyperparameters, finding them is a closest-vector problem, which a beam search solves.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.special import softmax

from jaxcyl.distributions.angles import TURN, mean_resultant, wrap
from jaxcyl.models.pwc.data import Geometry, Margin
from jaxcyl.models.pwc.integrated import precision_blocks
from jaxcyl.models.pwc.windings import MODES, Windings, oddness
from jaxcyl.spatial.mesh import Points
from jaxcyl.spatial.neighbours import nearest

Found = Int[np.ndarray, "found sites"]
"""Distinct winding numbers, the likeliest first."""

_SEARCHED_SITES = 384
_BEAM_WIDTH, _BEAM_DEPTH = 400, 25.0


class _Lattice(NamedTuple):
    """log p(k) = -pull'δ - δ' precision δ / 2, where δ is 2π times k's difference from a base."""

    precision: Float[np.ndarray, "free free"]
    pull: Float[np.ndarray, " free"]

    def log_prob(self, differences: Int[np.ndarray, "count free"]) -> Float[np.ndarray, " count"]:
        angles = TURN * differences
        return -angles @ self.pull - np.sum(angles @ self.precision * angles, axis=1) / 2


class ModeSearch:
    """A search among the sites whose neighbourhoods are oddest."""

    def __init__(self, geometry: Geometry, margin: Margin, points: Points, limit: int) -> None:
        self._geometry, self._margin, self._limit = jax.device_put(geometry), margin, limit
        seen = np.flatnonzero(margin.observed)
        local_oddness = oddness(points, margin)[seen][nearest(points[seen], points[seen], 6)[1]].sum(axis=1)
        # The calmest site stays put, or the search would fill up with turns of the whole field.
        self._free = seen[np.argsort(-local_oddness, kind="stable")[:-1][:_SEARCHED_SITES]]

    def likeliest(
        self, positions: Float[np.ndarray, "n d"], known: Found, weights: Float[np.ndarray, " n"] | None
    ) -> Found:
        """Search at each position of the hyperparameters, and rank old and new by mean conditional probability."""
        base, free = known[0], self._free
        lattices = [self._lattice(position, base) for position in positions]
        fresh = [_beam_search(lattice, base[free], self._limit) for lattice in lattices]
        pool = np.unique(np.concatenate([known[:, free], *fresh]), axis=0)
        conditional = [softmax(np.nan_to_num(lattice.log_prob(pool - base[free]))) for lattice in lattices]
        best = pool[np.argsort(-np.average(conditional, axis=0, weights=weights), kind="stable")[:MODES]]
        found = np.tile(base, (len(best), 1))
        found[:, free] = best
        return found

    def _lattice(self, position: Float[np.ndarray, " d"], base: Windings) -> _Lattice:
        response = self._margin.response + TURN * base
        blocks = precision_blocks(self._geometry, self._margin, position, self._free)
        rows = np.concatenate([np.vstack([block[self._free], response @ block]) for block in blocks], axis=1)
        return _Lattice(rows[:-1], rows[-1])


def _beam_search(lattice: _Lattice, base: Int[np.ndarray, " free"], limit: int) -> Int[np.ndarray, "found free"]:
    """Unwrap site by site from the last, the calmest, keeping the best partial solutions."""
    try:
        root = np.linalg.cholesky(lattice.precision)
    except np.linalg.LinAlgError:
        return base[None]
    if not np.isfinite(root).all():
        return base[None]
    options = np.arange(-limit, limit + 1)
    scores = (solve_triangular(root, lattice.pull, lower=True) - TURN * root.T @ base)[None]
    energy, paths = np.zeros(1), np.zeros((1, len(base)), dtype=np.int8)
    for site in reversed(range(len(base))):
        extended = (energy[:, None] + (scores[:, site, None] + TURN * root[site, site] * options) ** 2 / 2).ravel()
        kept = np.flatnonzero(extended < extended.min() + _BEAM_DEPTH)
        kept = kept[np.argsort(extended[kept], kind="stable")[:_BEAM_WIDTH]]
        parents, turns = kept // len(options), options[kept % len(options)]
        scores = scores[parents, :site] + TURN * turns[:, None] * root[site, :site]
        energy, paths = extended[kept], paths[parents]
        paths[:, site] = turns
    return paths[:MODES]


def smooth_unwrapping(points: Points, margin: Margin, limit: int) -> Windings:
    """Unwrap the smoothed direction field, if that leaves it smoother than no winding does."""
    angles, sites = margin.response[margin.observed], points[margin.observed]
    neighbours = nearest(sites, sites, 8)[1]
    smooth = _unwrap(mean_resultant(angles[neighbours], axis=1), neighbours)
    turns = np.round((smooth - angles) / TURN)
    turns = np.clip(turns - np.round(np.mean(angles / TURN + turns)), -limit, limit)

    def roughness(surface: np.ndarray) -> float:
        return float(np.sum((surface[neighbours] - surface[:, None]) ** 2))

    windings = np.zeros(len(points), dtype=np.int64)
    if roughness(angles + TURN * turns) < roughness(angles):
        windings[margin.observed] = turns
    return windings


def _unwrap(resultants: np.ndarray, neighbours: Int[np.ndarray, "sites k"]) -> Float[np.ndarray, " sites"]:
    """Continue the resultants' angle along a spanning tree that avoids jumps and scattered directions."""
    count, angles = len(resultants), np.angle(resultants)
    start, end = np.repeat(np.arange(count), neighbours.shape[1]), neighbours.ravel()
    cost = abs(wrap(angles[start] - angles[end])) + 2.1 - abs(resultants[start]) - abs(resultants[end])
    # Costly links from an extra root at angle 0 join the groups of sites that have no neighbours in common.
    start, end = np.append(start, np.full(count, count)), np.append(end, np.arange(count))
    cost = np.append(cost, 10 + abs(angles)).round(8)
    tree = minimum_spanning_tree(sp.coo_array((cost, (start, end)), shape=(count + 1, count + 1)))
    order, parent = breadth_first_order(tree, count, directed=False)
    unwrapped = np.append(angles, 0)
    for site in order[1:]:
        unwrapped[site] = unwrapped[parent[site]] + wrap(angles[site] - unwrapped[parent[site]])
    return unwrapped[:count]
