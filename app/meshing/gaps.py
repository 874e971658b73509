"""Places where a mesh looks joined and is not, which the solver would take for boundaries."""

from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from app.errors import log
from app.meshing import entities
from app.meshing.data import Indices, MeshData, Points
from app.meshing.raw import position

_COINCIDENT = 1e-9  # of the distance between two nodes, relative to the mesh's extent
_ON_EDGE = 1e-5  # of a node's distance from an edge, relative to that edge's length
_JOIN = "If they should be joined, merge the nodes (in Gmsh, BooleanFragments or Coherence)."


def warn_of_gaps(mesh: MeshData, exterior: Indices, path: Path) -> None:
    """`exterior` has the vertices around each facet that only one cell has."""
    vertices = np.unique(exterior)
    boundary = KDTree(mesh.points[vertices])
    if len(doubled := _doubled(mesh, boundary)):
        log.warning(
            f"{path} is cracked: {len(doubled)} nodes coincide with others, the first at "
            f"{position(doubled[0])}. Nothing flows between the two sides. {_JOIN}"
        )
    elif len(hanging := _hanging(mesh, exterior, vertices, boundary)):
        log.warning(
            f"{path} has hanging nodes, which lie on another cell's edge: {len(hanging)}, the "
            f"first at {position(hanging[0])}. The cells there are not joined, and the gap counts "
            "as a boundary. Use a mesh whose cells meet face to face."
        )
    elif (pieces := _pieces(mesh)) > 1:
        log.warning(f"{path} is in {pieces} separate pieces. Nothing flows between them. {_JOIN}")


def _doubled(mesh: MeshData, boundary: KDTree) -> Points:
    reach = _COINCIDENT * np.ptp(mesh.points, axis=0).max()
    distance = boundary.query(boundary.data, k=2, distance_upper_bound=reach)[0][:, 1]
    return boundary.data[np.isfinite(distance)]


def _hanging(mesh: MeshData, exterior: Indices, vertices: Indices, boundary: KDTree) -> Points:
    """Of the nodes nearest to the middle of each edge, those that lie on it."""
    if mesh.dim == 1 or not len(exterior):  # the boundary has no edges
        return mesh.points[:0]
    edges = np.stack([exterior, np.roll(exterior, 1, axis=1)], axis=2).reshape(-1, 2)
    edges = edges[entities.distinct(edges)[0]]
    a, b = mesh.points[edges.T]
    near = boundary.query((a + b) / 2, k=range(1, min(6, boundary.n) + 1))[1]
    length = np.linalg.norm(b - a, axis=1)[:, None, None]
    offset, direction = (boundary.data[near] - a[:, None]) / length, (b - a)[:, None] / length
    along = (offset * direction).sum(axis=2)
    across = np.linalg.norm(offset - along[:, :, None] * direction, axis=2)
    edge, which = np.nonzero((across < _ON_EDGE) & (np.abs(along - 0.5) < 0.49))
    nodes = vertices[near[edge, which]]
    return mesh.points[np.unique(nodes[~_in_one_cell(mesh, nodes, *edges[edge].T)])]


def _in_one_cell(mesh: MeshData, *nodes: Indices) -> np.ndarray:
    """For each triple of nodes: a very thin cell's vertex is near its own edge, too."""
    cell, corner = np.nonzero(np.isin(mesh.cells, nodes))
    shape = len(mesh.points), len(mesh.cells)
    cells_of = coo_array((np.ones(len(cell)), (mesh.cells[cell, corner], cell)), shape).tocsr()
    first, second, third = (cells_of[each] for each in nodes)
    return (first * second * third).sum(axis=1) > 0


def _pieces(mesh: MeshData) -> int:
    others = mesh.cells[:, 1:]
    links = (mesh.cells[:, 0].repeat(others.shape[1]), others.ravel())
    graph = coo_array((np.ones(others.size, dtype=bool), links), shape=(len(mesh.points),) * 2)
    return connected_components(graph, directed=False)[0]
