"""The mesh of a fit: laid around the sites, laid within the user's boundary, or the user's own."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy.spatial import Delaunay

from jaxcyl.data.observations import Observations
from jaxcyl.data.table import Table
from jaxcyl.errors import InputError
from jaxcyl.models.pwc import settings
from jaxcyl.spatial.domain import Domain, check_nodes, on_a_line
from jaxcyl.spatial.mesh import Mesh, Points, signed_areas
from jaxcyl.spatial.neighbours import group_by_place
from jaxcyl.spatial.projection import Projection

BOUNDARY, VERTICES, TRIANGLES = (f"model.mesh.{name}" for name in ("boundary", "vertices", "triangles"))


def domain_of(sites: Observations, mesh: settings.Mesh, tables: Mapping[str, Table]) -> Domain:
    """Every site must lie in the mesh."""
    geographic = sites.columns.geographic
    if VERTICES in tables:
        key, domain = VERTICES, _own_mesh(sites, tables[VERTICES], tables.get(TRIANGLES))
    elif BOUNDARY in tables:
        key, domain = BOUNDARY, Domain.within(_rings(sites, tables[BOUNDARY]), geographic, mesh)
    else:
        return Domain.around(sites.coordinates, geographic, mesh)
    outside = domain.mesh.locate(domain.projection.to_unit(sites.coordinates))[0] < 0
    complaint = (
        f"puts the site outside the mesh of {key}, like {outside.sum()} sites in all. Widen that, or remove the row"
    )
    sites.refuse_any(outside, next(iter(sites.columns.coordinates.values())), complaint)
    return domain


def _rings(sites: Observations, table: Table) -> list[Points]:
    corners = Observations.sites_only(table, sites.columns).coordinates
    numbers = table.numbered("ring", BOUNDARY)[0] if table.has("ring") else np.zeros(len(corners), int)
    rings = [corners[numbers == number] for number in pd.unique(numbers)]
    if any(map(on_a_line, rings)):
        raise InputError(
            f"{BOUNDARY}: a ring of {table.source} encloses nothing. Give each three or more corners, in order."
        )
    return rings


def _own_mesh(sites: Observations, vertices: Table, triangles: Table | None) -> Domain:
    places = Observations.sites_only(vertices, sites.columns)
    projection = Projection.around(sites.coordinates, sites.columns.geographic)
    nodes = projection.to_unit(places.coordinates)
    try:
        check_nodes(len(nodes))
    except InputError as error:
        raise InputError(f"{VERTICES}: {error}") from None
    if on_a_line(nodes):
        raise InputError(f"{VERTICES}: the points of {vertices.source} lie on one line. Check its coordinates.")
    axis = next(iter(sites.columns.coordinates.values()))
    places.refuse_any(pd.Index(group_by_place(nodes)).duplicated(), axis, "repeats an earlier vertex. Keep one")
    if triangles is None:
        corners = Delaunay(nodes).simplices
        corners = corners[~_flat(nodes, corners)]
    else:
        corners = _read_triangles(triangles, nodes)
    places.refuse_any(~np.isin(np.arange(len(nodes)), corners), axis, "belongs to a vertex of no triangle. Remove it")
    held = Mesh(nodes, corners, 0).locate(projection.to_unit(sites.coordinates))[0]
    return Domain(projection, Mesh.of(nodes, corners, float(np.median(_sides(nodes, corners[held])))))


def _read_triangles(table: Table, nodes: Points) -> Int[np.ndarray, "triangles 3"]:
    """Every vertex is used, so the smallest number tells whether they count from 0 or from 1."""
    if not len(table.frame):
        raise InputError(f"{TRIANGLES}: {table.source} has no data rows.")
    numbers = {name: table.numbers(name, TRIANGLES) for name in ("v1", "v2", "v3")}
    first = 0 if any(np.any(column == 0) for column in numbers.values()) else 1
    for name, column in numbers.items():
        complaint = f"is not the number of a vertex. Give one from {first} to {first + len(nodes) - 1}"
        table.refuse_any(~np.isin(column, first + np.arange(len(nodes))), name, complaint)
    corners = np.sort(np.column_stack(list(numbers.values())).astype(int) - first, axis=1)
    table.refuse_any(_flat(nodes, corners), "v1", "starts a triangle without area. Remove the row")
    table.refuse_any(pd.DataFrame(corners).duplicated().to_numpy(), "v1", "starts a repeated triangle. Keep one")
    return corners


def _sides(nodes: Points, corners: Int[np.ndarray, "triangles 3"]) -> np.ndarray:
    return np.linalg.norm(nodes[corners] - nodes[np.roll(corners, 1, axis=1)], axis=2)


def _flat(nodes: Points, corners: Int[np.ndarray, "triangles 3"]) -> np.ndarray:
    return abs(signed_areas(nodes, corners)) <= 1e-7 * _sides(nodes, corners).max(axis=1) ** 2
