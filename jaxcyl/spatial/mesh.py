"""A triangulation around the sites: an even lattice inside, and rings that coarsen outwards."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import ConvexHull, Delaunay

Points = Float[np.ndarray, "_ 2"]

_ROW_HEIGHT = np.sqrt(3) / 2
_RING_GROWTH = 1.6
# The lattice reaches this many edges past the sites, so that every site lies in a fine triangle.
_LATTICE_REACH = 0.75


@dataclass(frozen=True)
class Mesh:
    """Nodes and triangles that cover a convex region; `edge` is the side of the fine triangles."""

    nodes: Float[np.ndarray, "nodes 2"]
    triangles: Int[np.ndarray, "triangles 3"]
    edge: float


def distance_outside(region: Points, points: Points) -> Float[np.ndarray, " _"]:
    """How far each point lies beyond the convex hull of `region`; negative inside."""
    corners = _corners(region)
    nearest, depth = np.full(len(points), np.inf), np.full(len(points), -np.inf)
    for start, side in zip(corners, np.roll(corners, -1, axis=0) - corners, strict=True):
        offset = points - start
        along = np.clip(offset @ side / (side @ side), 0, 1)
        nearest = np.minimum(nearest, np.linalg.norm(offset - along[:, None] * side, axis=1))
        depth = np.maximum(depth, offset[:, 0] * side[1] - offset[:, 1] * side[0])
    return np.where(depth > 0, nearest, -nearest)


def estimate_nodes(sites: Points, edge: float) -> float:
    """Roughly the number of nodes that `edge` gives, without making them."""
    hull = ConvexHull(sites)
    area, perimeter = hull.volume, hull.area
    return float(area / (_ROW_HEIGHT * edge) / edge + 2.5 * perimeter / edge)


def edge_for_nodes(sites: Points, nodes: int, band: float) -> float:
    """The finest edge at which the mesh has at most `nodes` nodes, for sites in the unit square."""
    corners = _corners(sites)
    fine = coarse = 1.0
    while len(_place_nodes(corners, fine, band)) <= nodes:
        fine, coarse = fine / 1.5, fine
    for _ in range(12):
        middle = (fine + coarse) / 2
        fine, coarse = (fine, middle) if len(_place_nodes(corners, middle, band)) <= nodes else (middle, coarse)
    return coarse


def build_mesh(sites: Points, edge: float, band: float) -> Mesh:
    """Triangles of side `edge` over the sites' convex hull, inside a band at least `band` wide."""
    nodes = _place_nodes(_corners(sites), edge, band)
    triangles = np.sort(Delaunay(nodes).simplices, axis=1)
    return Mesh(nodes, triangles[np.lexsort(triangles.T)], edge)


def _corners(points: Points) -> Points:
    return points[ConvexHull(points).vertices]


def _place_nodes(corners: Points, edge: float, band: float) -> Points:
    rings = []
    spacing, offset = 1.15 * edge, (_LATTICE_REACH + 0.6) * edge
    while True:
        rings.append(_ring(corners, offset, spacing))
        if offset >= band:
            break
        spacing *= _RING_GROWTH
        # The last ring takes what is left of the band, so that no thin ring is needed after it.
        offset = offset + 0.75 * spacing if offset + 1.3 * spacing < band else max(band, offset + 0.5 * spacing)
    return np.concatenate([_lattice(corners, edge), *rings])


def _lattice(corners: Points, edge: float) -> Points:
    low, high = corners.min(axis=0), corners.max(axis=0)
    steps = np.array([edge, _ROW_HEIGHT * edge])
    half_columns, half_rows = np.ceil((high - low) / 2 / steps).astype(int) + 2
    column, row = np.meshgrid(np.arange(-half_columns, half_columns + 1), np.arange(-half_rows, half_rows + 1))
    points = (low + high) / 2 + np.column_stack([(column + row % 2 / 2).ravel(), row.ravel()]) * steps
    return points[distance_outside(corners, points) < _LATTICE_REACH * edge]


def _ring(corners: Points, offset: float, spacing: float) -> Points:
    """Evenly spaced points on the curve `offset` beyond the hull."""
    angles = (np.arange(720) + 0.37) * 2 * np.pi / 720
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    curve = corners[np.argmax(normals @ corners.T, axis=1)] + offset * normals
    curve = np.concatenate([curve, curve[:1]])
    length = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1))])
    stops = np.linspace(0, length[-1], max(12, round(length[-1] / spacing)), endpoint=False)
    ring = np.column_stack([np.interp(stops, length, axis) for axis in curve.T])
    # A slight barrel distortion bends straight stretches outwards; collinear nodes would give flat triangles.
    centre = corners.mean(axis=0)
    squares = np.sum((ring - centre) ** 2, axis=1, keepdims=True)
    bulge = 0.1 * offset / np.sqrt(squares.max())
    return centre + (ring - centre) * np.sqrt((1 + bulge) / (1 + bulge * squares / squares.max()))
