"""The sparse factorisation beside LAPACK's banded one, on one core: python benchmarks/cholesky.py [NODES ...]"""

import os
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxcyl.inference.runtime import one_blas_thread, serial_kernel
from jaxcyl.spatial import cholesky
from jaxcyl.spatial.fem import adjacency, mass_and_stiffness
from jaxcyl.spatial.mesh import Mesh, build_mesh, edge_for_nodes
from jaxcyl.spatial.symbolic import analyse

KAPPA, COLUMNS = 10.0, 3
SECONDS, FEWEST_ROUNDS = 1.0, 3
LARGEST_BAND = 1e9  # bytes. Beyond it LAPACK is not run, and its time is NaN.


class Timing(NamedTuple):
    nodes: int
    bandwidth: int
    lapack: float
    ours: float
    solving: float
    megabytes: float


def own_mesh(nodes: int) -> Mesh:
    sites = np.random.default_rng(0).random((500, 2))
    return build_mesh(sites, edge_for_nodes(sites, nodes, 0.25), 0.25)


def lattice(nodes: int) -> Mesh:
    side = int(np.ceil(np.sqrt(nodes)))
    corner = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1)
    triangles = np.vstack([corner + np.array([0, step, side + 1]) for step in (1, side)])
    return Mesh.of(np.indices((side, side)).reshape(2, -1).T / (side - 1), triangles, 1 / (side - 1))


def narrowest_band(matrix: sp.csr_array, points: np.ndarray) -> sp.coo_array:
    """The lower band in the best of reverse Cuthill-McKee's order and those along 24 directions."""
    angles, entries = np.arange(24) * np.pi / 24, matrix.tocoo()
    along = np.round(points @ [np.cos(angles), np.sin(angles)], 8).T
    slots = np.argsort([reverse_cuthill_mckee(matrix, True), *np.argsort(along, kind="stable")])
    slot = min(slots, key=lambda slot: np.max(slot[entries.row] - slot[entries.col]))
    lower = sp.tril(sp.coo_array((entries.data, (slot[entries.row], slot[entries.col]))))
    return sp.coo_array((lower.data, (lower.row - lower.col, lower.col)))


def milliseconds(function: Callable[..., object], *arguments: object, **options: object) -> float:
    started = time.perf_counter()
    jax.block_until_ready(function(*arguments, **options))
    return 1e3 * (time.perf_counter() - started)


def compare(mesh: Mesh) -> Timing:
    mass, stiffness = mass_and_stiffness(mesh)
    operator = stiffness + sp.diags_array(KAPPA**2 * mass)
    matrix, neighbours = sp.csr_array(operator @ sp.diags_array(1 / mass) @ operator), adjacency(mesh)
    band, plan = narrowest_band(matrix, mesh.nodes), analyse(neighbours @ neighbours, mesh.nodes)
    plan, values, rhs = jax.device_put((plan, plan.values_of(matrix), np.ones((len(mass), COLUMNS))))
    factorise, solve = serial_kernel(cholesky.factorise), serial_kernel(cholesky.solve)

    factor, band_fits = factorise(plan, values), 8 * np.prod(band.shape) <= LARGEST_BAND
    np.testing.assert_allclose(matrix @ np.asarray(solve(plan, factor, rhs)), rhs, atol=1e-6)
    log_determinant = float(factor.log_determinant())

    def time_lapack() -> float:
        """In place, on a band that is ready. Our time includes assembly and allocation."""
        dense = band.toarray(order="F")
        taken = milliseconds(cholesky_banded, dense, overwrite_ab=True, lower=True, check_finite=False)
        np.testing.assert_allclose(log_determinant, 2 * np.log(dense[0]).sum(), rtol=1e-9)
        return taken

    rounds, deadline = [], np.inf
    while len(rounds) <= FEWEST_ROUNDS or time.perf_counter() < deadline:
        lapack = time_lapack() if band_fits else np.nan
        rounds.append((lapack, milliseconds(factorise, plan, values), milliseconds(solve, plan, factor, rhs)))
        deadline = min(deadline, time.perf_counter() + SECONDS)
    size = sum(part.nbytes for part in jax.tree.leaves(factor)) / 1e6
    return Timing(len(mass), band.shape[0] - 1, *np.median(rounds[1:], axis=0), size)


def show(name: str, timing: Timing) -> None:
    nodes, bandwidth, lapack, ours, solving, size = timing
    print(
        f"| {name} | {nodes:,} | {bandwidth:,} | {lapack:.2f} | {ours:.2f} | {ours / lapack:.2f} "
        f"| {solving:.2f} | {size:.1f} |",
        flush=True,
    )


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    print(
        "| Mesh | Nodes | Bandwidth | LAPACK, ms | jaxcyl, ms | Ratio | Solve, ms | Factor, MB |\n" + "| --- " * 8 + "|"
    )
    with one_blas_thread():
        for nodes in map(int, sys.argv[1:] or (700, 7000, 70_000)):
            show("pwc's", compare(own_mesh(nodes)))
            show("Lattice", compare(lattice(nodes)))
