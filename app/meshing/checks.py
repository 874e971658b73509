"""Faults in a mesh's geometry that would give a wrong answer in silence."""

from pathlib import Path

import basix
import numpy as np

from app.errors import log
from app.meshing import entities, reference
from app.meshing.data import Indices, MeshData
from app.meshing.gaps import warn_of_gaps
from app.meshing.raw import Unusable, position

_DEGENERATE = 1e-13  # of a cell's measure, relative to its edges' lengths
_CHUNK = 20_000  # cells at a time, to bound the memory
_MEASURES = {1: "length", 2: "area", 3: "volume"}


def check(mesh: MeshData, path: Path) -> None:
    """Refuse degenerate, tangled and overlapping cells, and warn of gaps."""
    positive = _check_cells(mesh, path)
    local = np.array([[0], [1]]) if mesh.dim == 1 else reference.outward_facets(mesh.cell_type)
    facets = mesh.cells[:, local].reshape(-1, local.shape[1])
    keys = entities.keys(facets)
    order = np.argsort(keys)
    shared = np.diff(keys[order]) == 0
    if mesh.dim == mesh.points.shape[1]:
        sides = (_direction(facets) ^ positive.repeat(len(local)))[order]
        folded = shared & (sides[1:] == sides[:-1])
        folded[1:] |= shared[1:] & shared[:-1]
        if folded.any():
            raise Unusable(
                f"is tangled: cells overlap {_near(mesh, order[1:][folded][0] // len(local))}. "
                "Mesh it again; in Gmsh, check that no two surfaces or volumes cover each other."
            )
    exterior = order[~(np.append(shared, False) | np.append(False, shared))]
    warn_of_gaps(mesh, facets[exterior], path)


def _check_cells(mesh: MeshData, path: Path) -> np.ndarray:
    """Returns whether each cell has the reference cell's orientation."""
    cell_type = basix.CellType[mesh.cell_type]
    affine = mesh.cells.shape[1] == mesh.dim + 1
    inside = basix.make_quadrature(cell_type, 1 if affine else 2 * mesh.degree)[0]
    at = inside if affine else np.vstack([inside, reference.nodes(mesh.cell_type, mesh.degree)])
    gradients = reference.gradients(mesh.cell_type, mesh.degree, at)

    positive, lowest = [], []
    for start in range(0, len(mesh.cells), _CHUNK):
        nodes = mesh.points[mesh.cells[start : start + _CHUNK]]
        nodes = np.pad(nodes - nodes[:, :1], ((0, 0), (0, 0), (0, 3 - nodes.shape[2])))
        tangents = np.tensordot(gradients, nodes, (2, 1))  # direction, point, cell, coordinate
        measure = tangents[0] if mesh.dim == 1 else np.cross(tangents[0], tangents[1])
        if mesh.dim == 3:
            measure = (measure * tangents[2]).sum(axis=2, keepdims=True)
        # A vector on curves and surfaces, so that signs are relative to the cell's own average.
        mean = measure[: len(inside)].mean(axis=0)
        scale = np.linalg.norm(mean, axis=1) * np.abs(nodes).max(axis=(1, 2)) ** mesh.dim
        relative = np.nan_to_num((measure * mean).sum(axis=2) / scale)
        positive.append(mean.sum(axis=1) > 0)
        lowest.append([relative[: len(inside)].min(axis=0), relative.min(axis=0)])
    lowest_inside, lowest_anywhere = np.hstack(lowest)

    remedy = "Mesh it again" + (
        ", more finely there or with Gmsh's Mesh.HighOrderOptimize." if mesh.degree == 2 else "."
    )
    for faulty, fault in (
        (lowest_inside < -_DEGENERATE, "tangled (partly inside out)"),
        (lowest_inside <= _DEGENERATE, f"degenerate (of no {_MEASURES[mesh.dim]})"),
    ):
        if faulty.any():
            raise Unusable(f"has cells that are {fault}: {_count(mesh, faulty)}. {remedy}")
    if (faulty := lowest_anywhere < -1e-6).any():
        log.warning(
            f"{path} has cells that are inside out at a corner or an edge: {_count(mesh, faulty)}. "
            f"Results there are less accurate. {remedy}"
        )
    return np.concatenate(positive)


def _direction(facets: Indices) -> np.ndarray:
    """A bit that differs between two listings of one facet in opposite senses."""
    rows, width = np.arange(len(facets)), facets.shape[1]
    if width == 1:
        return rows % 2 == 0
    if width == 2:
        return facets[:, 0] < facets[:, 1]
    smallest = facets.argmin(axis=1)
    return facets[rows, smallest - 1] < facets[rows, (smallest + 1) % width]


def _count(mesh: MeshData, faulty: np.ndarray) -> str:
    return f"{faulty.sum()} of {len(faulty)}, the first {_near(mesh, int(faulty.argmax()))}"


def _near(mesh: MeshData, cell: int) -> str:
    return f"near {position(mesh.points[mesh.cells[cell]].mean(axis=0))}"
