"""Reference cells, in basix's numbering."""

import basix
import numpy as np

from app.meshing.data import DIMENSION, Indices, Points


def topology(cell_type: str, dim: int) -> list[list[int]]:
    """The local vertices of each of a cell's entities of dimension `dim`."""
    return basix.topology(basix.CellType[cell_type])[dim]


def vertex_count(cell_type: str) -> int:
    return len(topology(cell_type, 0))


def entity_type(cell_type: str, dim: int) -> str:
    if dim == DIMENSION[cell_type]:
        return cell_type
    return ("point", "interval", "quadrilateral" if cell_type == "hexahedron" else "triangle")[dim]


def node_supports(cell_type: str) -> list[list[int]]:
    """For each node of the degree-2 element, the vertices of the entity that it lies on."""
    simplex = cell_type in ("triangle", "tetrahedron")
    highest = 1 if simplex else DIMENSION[cell_type]
    return [entity for dim in range(highest + 1) for entity in topology(cell_type, dim)]


def nodes(cell_type: str, degree: int) -> Points:
    """The reference coordinates of the Lagrange element's nodes."""
    return _lagrange(cell_type, degree).points


def basis(cell_type: str, degree: int, at: Points) -> Points:
    """The Lagrange basis, as an array (points, nodes)."""
    return _lagrange(cell_type, degree).tabulate(0, at)[0, :, :, 0]


def gradients(cell_type: str, degree: int, at: Points) -> Points:
    """The Lagrange basis's derivatives, as an array (directions, points, nodes)."""
    return _lagrange(cell_type, degree).tabulate(1, at)[1:, :, :, 0]


def outward_facets(cell_type: str) -> Indices:
    """The vertices around each facet of a 2D or 3D cell, ordered so that its normal points out."""
    corners = nodes(cell_type, 1)
    cycles = []
    for facet in topology(cell_type, DIMENSION[cell_type] - 1):
        cycle = [facet[i] for i in (0, 1, 3, 2)] if len(facet) == 4 else facet
        from_centre = corners[cycle[: DIMENSION[cell_type]]] - corners.mean(axis=0)
        cycles.append(cycle if np.linalg.det(from_centre) > 0 else cycle[::-1])
    return np.array(cycles)


def _lagrange(cell_type: str, degree: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], degree, basix.LagrangeVariant.equispaced
    )
