import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull

from jaxcyl.spatial.domain import Domain, MeshSettings
from jaxcyl.spatial.fem import basis_at, mass_and_stiffness
from jaxcyl.spatial.grid import grid_over
from jaxcyl.spatial.mesh import distance_outside, estimate_nodes
from jaxcyl.spatial.neighbours import interpolate
from jaxcyl.spatial.projection import Projection


def sides(mesh):
    corners = mesh.nodes[mesh.triangles]
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)


@given(st.integers(0, 99), st.integers(3, 200), st.floats(0.02, 1), st.sampled_from([50, 200, 900]), st.floats(0, 2))
def test_any_sites_get_a_sound_mesh(seed, count, aspect, nodes, band):
    coordinates = np.random.default_rng(seed).random((count, 2)) * [1, aspect]
    coordinates[:3] = [[0, 0], [1, 0], [0.3, aspect]]
    domain = Domain.around(coordinates, False, MeshSettings(nodes=nodes, band=band))
    mesh, sites = domain.mesh, domain.projection.to_unit(coordinates)
    assert 0.7 * nodes <= len(mesh.nodes) <= nodes
    mass, stiffness = mass_and_stiffness(mesh)
    assert_allclose(mass.sum(), ConvexHull(mesh.nodes).volume)
    assert mass.min() > 0
    assert abs(stiffness).max() < 200, "a nearly flat triangle"
    assert distance_outside(mesh.nodes, sites).max() < -0.9 * band
    basis = basis_at(mesh, sites)
    assert_allclose(np.einsum("pc,pcx->px", basis.weights, mesh.nodes[basis.corners]), sites, atol=1e-12)


def test_the_mesh_is_fine_inside_and_coarse_in_the_band():
    coordinates = np.random.default_rng(0).random((200, 2)) * 500
    domain = Domain.around(coordinates, False, MeshSettings(edge=20))
    mesh, sites = domain.mesh, domain.projection.to_unit(coordinates)
    outside = distance_outside(sites, mesh.nodes[mesh.triangles].mean(axis=1))
    assert_allclose(sides(mesh)[outside < -mesh.edge] * domain.projection.scale, 20)
    assert sides(mesh)[outside > 0.15].mean() > 2 * mesh.edge
    assert estimate_nodes(sites, mesh.edge) == pytest.approx(len(mesh.nodes), rel=0.15)


@pytest.mark.parametrize("longitudes", [(179.9, -179.9, 178), (359.9, 0.1, 358), (-0.1, 0.1, 12)])
def test_projected_distances_are_geodesic_across_any_seam(longitudes):
    coordinates = np.column_stack([longitudes, (50, 50, 54)])
    projection = Projection.around(coordinates, True)
    points = projection.to_unit(coordinates)
    for other in (1, 2):
        metres = pyproj.Geod(ellps="WGS84").inv(*coordinates[0], *coordinates[other])[2]
        assert np.linalg.norm(points[0] - points[other]) * projection.scale == pytest.approx(metres / 1000, rel=2e-3)
    assert_allclose((projection.from_unit(points) - coordinates + 180) % 360, 180, atol=1e-7)


def test_interpolation_is_exact_at_sites_and_stays_within_their_values():
    rng = np.random.default_rng(0)
    sites, values = rng.random((30, 2)), rng.normal(size=(30, 1))
    assert_allclose(interpolate(sites, values, sites), values, atol=1e-9)
    elsewhere = interpolate(sites, values, rng.normal(size=(500, 2)))
    assert values.min() <= elsewhere.min() < elsewhere.max() <= values.max()


def test_a_grid_has_square_cells():
    grid = grid_over(np.array([[0, 0], [1, 0.5]]), 4)
    assert_allclose(np.unique(grid[:, 0]), [0.125, 0.375, 0.625, 0.875])
    assert_allclose(np.unique(grid[:, 1]), [0.125, 0.375])
