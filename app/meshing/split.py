"""Split cells into simplices that meet face to face."""

import numpy as np

from app.meshing import reference
from app.meshing.data import Indices, Points
from app.meshing.raw import Block

# A quadrilateral's halves, cut from vertex 0 to 3 or from 1 to 2.
_HALVES = np.array([[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]])


def repeats_a_vertex(rows: Indices) -> np.ndarray:
    return (np.diff(np.sort(rows, axis=1), axis=1) == 0).any(axis=1)


def into_simplices(block: Block, points: Points, mesh_dim: int) -> Block:
    """Straight simplices that fill the block's elements and belong to the same groups."""
    vertices = block.vertices
    if vertices.shape[1] == block.dim + 1:
        return Block(block.shape, vertices, block.groups)
    if block.dim == 3:
        children, parents = _cones(block.shape, vertices)
    else:
        children = _halves(vertices) if mesh_dim == 3 else _even_halves(vertices, points)
        children, parents = children.reshape(-1, 3), np.arange(len(vertices)).repeat(2)

    # A collapsed cell, such as a triangle stored as a quadrilateral, has fewer children. One with
    # none keeps them all, to be reported as degenerate.
    proper = ~repeats_a_vertex(children)
    keep = proper | (np.bincount(parents, proper)[parents] == 0)
    children, parents = children[keep], parents[keep]
    groups = {
        label: np.flatnonzero(np.isin(parents, rows, kind="table"))
        for label, rows in block.groups.items()
    }
    return Block("tetrahedron" if block.dim == 3 else "triangle", children, groups)


def _cut(quadrilaterals: Indices, diagonal: np.ndarray) -> Indices:
    return quadrilaterals[np.arange(len(quadrilaterals))[:, None, None], _HALVES[diagonal]]


def _halves(faces: Indices) -> Indices:
    """Cut through the smallest vertex, on which the cells on both sides agree."""
    return _cut(faces, np.array([0, 1, 1, 0])[faces.argmin(axis=1)])


def _even_halves(cells: Indices, points: Points) -> Indices:
    """Cut into the more equal halves, which also stays inside a cell that is not convex."""
    products = []
    for halves in _HALVES:
        corners = points[cells[:, halves]]
        normals = np.cross(corners[:, :, 1] - corners[:, :, 0], corners[:, :, 2] - corners[:, :, 0])
        products.append((normals[:, 0] * normals[:, 1]).sum(axis=1))
    return _cut(cells, np.argmax(products, axis=0))


def _cones(shape: str, cells: Indices) -> tuple[Indices, Indices]:
    """Join each cell's smallest vertex to the faces that do not touch it; also each parent."""
    apex = cells.min(axis=1)
    children, parents = [], []
    for face in reference.topology(shape, 2):
        away = np.flatnonzero((cells[:, face] != apex[:, None]).all(axis=1))
        bases = cells[away][:, face]
        if len(face) == 4:
            bases, away = _halves(bases).reshape(-1, 3), away.repeat(2)
        children.append(np.column_stack([apex[away], bases]))
        parents.append(away)
    return np.concatenate(children), np.concatenate(parents)
