"""Piecewise linear finite elements on a mesh, assembled by scikit-fem."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
import skfem
from jaxtyping import Array, Float, Int
from skfem.models import laplace, mass

from jaxcyl.arrays import AnyArray
from jaxcyl.spatial.mesh import Mesh

# scikit-fem may compare every point of a call with every triangle.
_POINT_TRIANGLE_PAIRS = 2_000_000


class Basis(eqx.Module):
    """The matrix A of basis functions at points. Each row has the three corners of one triangle."""

    corners: Int[AnyArray, "points 3"]
    weights: Float[AnyArray, "points 3"]

    def subset(self, points: Int[np.ndarray, " _"]) -> "Basis":
        return Basis(self.corners[points], self.weights[points])

    def evaluate(self, field: Float[AnyArray, "nodes *k"]) -> Float[Array, "points *k"]:
        """A x: the field at the points."""
        return jnp.einsum("pc,pc...->p...", self.weights, jnp.asarray(field)[self.corners])

    def spread(self, values: Float[Array, "points k"], nodes: int) -> Float[Array, "nodes k"]:
        """A' y."""
        shares = self.weights[:, :, None] * values[:, None, :]
        return jnp.zeros((nodes, values.shape[1]), shares.dtype).at[self.corners].add(shares)


def mass_and_stiffness(mesh: Mesh) -> tuple[Float[np.ndarray, " nodes"], sp.csr_array]:
    """The diagonal of the lumped mass matrix C, and the stiffness matrix G."""
    elements = _elements(mesh)
    return sp.csr_array(mass.assemble(elements)).sum(axis=1), sp.csr_array(laplace.assemble(elements))


def adjacency(mesh: Mesh) -> sp.csr_array:
    """Positive where two nodes share a triangle, even if their stiffness happens to be zero."""
    rows, columns = np.repeat(mesh.triangles, 3, axis=1).ravel(), np.tile(mesh.triangles, 3).ravel()
    return sp.csr_array((np.ones(len(rows)), (rows, columns)))


def basis_at(mesh: Mesh, points: Float[np.ndarray, "points 2"]) -> Basis:
    """The basis functions at points inside the mesh."""
    elements = _elements(mesh)
    corners, weights = np.zeros((len(points), 3), dtype=np.int32), np.zeros((len(points), 3))
    step = max(1, _POINT_TRIANGLE_PAIRS // len(mesh.triangles))
    for start in range(0, len(points), step):
        probes = elements.probes(points[start : start + step].T)
        by_point = np.argsort(probes.row, kind="stable")
        corners[start : start + step] = probes.col[by_point].reshape(-1, 3)
        weights[start : start + step] = probes.data[by_point].reshape(-1, 3)
    return Basis(corners, weights)


def _elements(mesh: Mesh) -> skfem.CellBasis:
    triangulation = skfem.MeshTri(np.ascontiguousarray(mesh.nodes.T), np.ascontiguousarray(mesh.triangles.T))
    return skfem.CellBasis(triangulation, skfem.ElementTriP1())
