"""Symbolic analysis for the sparse Cholesky factorisation: done once for a pattern, in NumPy."""

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jaxcyl.arrays import AnyArray

_SWEEP_ANGLES = np.arange(48) * 2 * np.pi / 48


class Plan(eqx.Module):
    """How to factor every symmetric matrix with one pattern, given its values at `rows`, `columns`.

    A front sweeps across the mesh. Each step eliminates a block of pivots and passes a dense Schur
    complement to the next, over its border: the later nodes that the eliminated ones touch.
    Vectors are held in slots: the nodes in elimination order, padded to whole steps.
    """

    rows: Int[AnyArray, " entries"]
    columns: Int[AnyArray, " entries"]
    slot_of_node: Int[AnyArray, " nodes"]
    node_of_slot: Int[AnyArray, "steps pivots"]
    pivot_places: Int[AnyArray, "steps pivots"]
    """Each pivot's place in the border before its step, or the last place, which is always empty."""
    stays: Bool[AnyArray, "steps border"]
    """False at the places that a step frees. A node keeps its place until it is eliminated."""
    sources: Int[AnyArray, " assembled"]
    targets: Int[AnyArray, " assembled"]
    """Value `sources[i]` goes to `targets[i]` of the flattened blocks (steps, pivots, pivots + border)."""

    @property
    def slots(self) -> int:
        """The length of a whitened vector."""
        return self.node_of_slot.size

    def locate(self, rows: Int[np.ndarray, "*shape"], columns: Int[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        """Positions in the values of entries that lie in the pattern."""
        size = len(self.slot_of_node)
        keys = np.asarray(self.rows, dtype=np.int64) * size + np.asarray(self.columns)
        return np.searchsorted(keys, np.maximum(rows, columns).astype(np.int64) * size + np.minimum(rows, columns))

    def values_of(self, matrix: sp.sparray) -> Float[np.ndarray, " entries"]:
        """The values of a symmetric SciPy matrix in this plan's order."""
        return np.asarray(sp.csr_array(matrix)[np.asarray(self.rows), np.asarray(self.columns)])


def analyse(pattern: sp.sparray, points: Float[np.ndarray, "nodes 2"], pivots: int | None = None) -> Plan:
    """Plan the factorisation of matrices whose non-zeros lie within those of `pattern`."""
    size = len(points)
    graph = sp.csr_array(abs(pattern) + abs(pattern.T) + sp.eye_array(size))
    graph.sort_indices()
    lower = sp.tril(graph, format="csr").tocoo()
    order = _narrowest_sweep(graph, points)
    slot = np.argsort(order)
    first_touched = _first_touched(graph, order)
    pivots = pivots or (32 if _widest_front(first_touched) < 128 else 64)
    steps = -(-size // pivots)

    place, border = _border_places(first_touched // pivots, pivots)
    pivot_places = np.pad(place, (0, steps * pivots - size), constant_values=-1).reshape(steps, pivots) % border
    stays = np.ones((steps, border), dtype=bool)
    np.put_along_axis(stays, pivot_places, False, axis=1)

    earlier, later = np.sort([slot[lower.row], slot[lower.col]], axis=0)
    same_step = earlier // pivots == later // pivots
    mirrored = np.flatnonzero(same_step & (earlier != later))
    width = pivots + border
    targets = np.concatenate(
        [
            earlier * width + np.where(same_step, later % pivots, pivots + place[later]),
            later[mirrored] * width + earlier[mirrored] % pivots,
        ]
    )
    sources = np.concatenate([np.arange(lower.nnz), mirrored])
    return Plan(
        rows=lower.row.astype(np.int32),
        columns=lower.col.astype(np.int32),
        slot_of_node=slot.astype(np.int32),
        node_of_slot=np.pad(order, (0, steps * pivots - size), constant_values=size)
        .reshape(steps, pivots)
        .astype(np.int32),
        pivot_places=pivot_places.astype(np.int32),
        stays=stays,
        sources=sources[np.argsort(targets)].astype(np.int32),
        targets=np.sort(targets).astype(np.int32),
    )


def _border_places(joins: Int[np.ndarray, " nodes"], pivots: int) -> tuple[Int[np.ndarray, " nodes"], int]:
    """Each slot's place in the border (-1 if never there) given the step that first touches it, and the width."""
    leaves = np.arange(len(joins)) // pivots
    place = np.full(len(joins), -1)
    taken = np.zeros(len(joins), dtype=bool)
    for step in range(leaves[-1]):
        freed = place[step * pivots : (step + 1) * pivots]
        taken[freed[freed >= 0]] = False
        joining = np.flatnonzero((joins == step) & (leaves > step))
        place[joining] = np.flatnonzero(~taken)[: len(joining)]
        taken[place[joining]] = True
    # Whole vector registers, and one place to spare.
    return place, int(place.max() + 1) // 8 * 8 + 8


def _narrowest_sweep(graph: sp.csr_array, points: Float[np.ndarray, "nodes 2"]) -> Int[np.ndarray, " nodes"]:
    """The nodes sorted along the direction that keeps the front narrowest."""
    directions = np.stack([np.cos(_SWEEP_ANGLES), np.sin(_SWEEP_ANGLES)])
    # Rounding keeps ties on a lattice, and so the order, the same after shifting the coordinates.
    orders = np.argsort(np.round(points @ directions, 8).T, axis=1, kind="stable")
    return min(orders, key=lambda order: _widest_front(_first_touched(graph, order)))


def _first_touched(graph: sp.csr_array, order: Int[np.ndarray, " nodes"]) -> Int[np.ndarray, " nodes"]:
    """For each slot, the earliest slot among its neighbours."""
    return np.minimum.reduceat(np.argsort(order)[graph.indices], graph.indptr[:-1])[order]


def _widest_front(first_touched: Int[np.ndarray, " nodes"]) -> int:
    return int(np.max(np.cumsum(np.bincount(first_touched, minlength=len(first_touched)) - 1)))
