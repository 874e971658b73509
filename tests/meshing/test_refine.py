import itertools

import basix
import numpy as np
import pytest

from app.meshing.data import Group, MeshData
from app.meshing.entities import keys
from app.meshing.read import read_mesh
from app.meshing.refine import refine, subcells
from tests.meshing.support import FILES, as_sets, by_label, exterior_facets, measure

TYPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def nodes(cell_type, degree):
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell_type], degree).points


@pytest.mark.parametrize("cell_type", TYPES)
def test_subcells_are_equal_and_keep_the_orientation(cell_type):
    children = nodes(cell_type, 2)[subcells(cell_type)]
    dim = children.shape[2]
    element = basix.create_element(basix.ElementFamily.P, basix.CellType[cell_type], 1)
    gradients = element.tabulate(1, element.points)[1:, :, :, 0]
    assert len(as_sets(subcells(cell_type))) == 2**dim
    assert np.linalg.det(np.einsum("dqn,cng->cqdg", gradients, children)) == pytest.approx(0.5**dim)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell_type", TYPES)
def test_refinement_keeps_the_measure_of_a_distorted_cell(cell_type, degree, seed):
    rng = np.random.default_rng(seed)
    points = nodes(cell_type, degree) + rng.uniform(-0.04, 0.04, nodes(cell_type, degree).shape)
    cell = rng.permutation(len(points))
    coarse = MeshData(cell_type, degree, points[np.argsort(cell)], cell[None], ())
    fine = refine(refine(coarse))
    assert measure(fine) == pytest.approx(measure(coarse), rel=1e-12)
    assert len(np.unique(fine.points.round(9), axis=0)) == len(fine.points)
    assert len(np.unique(fine.cells)) == len(fine.points)


@pytest.mark.parametrize("name", ["triangle6", "quadrilateral9", "tetrahedron10", "hexahedron27"])
def test_a_refined_boundary_group_is_still_the_boundary(name):
    coarse = read_mesh(FILES / f"{name}.msh")
    fine = refine(coarse)
    assert as_sets(by_label(fine)[fine.dim - 1, "skin"].members) == exterior_facets(fine)
    assert measure(fine) == pytest.approx(measure(coarse), rel=1e-12)


def test_groups_keep_their_place():
    coarse = read_mesh(FILES / "plate-4.1-text.msh")
    fine = refine(coarse)
    for before, after in zip(coarse.groups, fine.groups, strict=True):
        old, new = before.members, after.members
        assert len(new) == 2**before.dim * len(old)
        if before.dim == 2:
            old, new = coarse.cells[old], fine.cells[new]
        assert fine.points[new].mean((0, 1)) == pytest.approx(coarse.points[old].mean((0, 1)))


def test_edges_faces_and_empty_groups_of_a_hexahedron():
    members = [(1, [[7, 3]]), (1, np.empty((0, 2), int)), (2, [[1, 3, 5, 7]])]
    groups = tuple(Group(dim, 1, None, np.array(rows)) for dim, rows in members)
    cube = MeshData("hexahedron", 1, nodes("hexahedron", 1) * [1, 2, 3], np.arange(8)[None], groups)
    fine = refine(cube)
    edge, empty, face = fine.groups
    assert (measure(fine, edge), measure(fine, face)) == pytest.approx((3, 6))
    assert empty.members.shape == (0, 2)


@pytest.mark.parametrize("seed", range(4))
def test_tetrahedra_do_not_degrade(seed):
    def worst(mesh):
        corners = mesh.points[mesh.cells]
        edges = [corners[:, a] - corners[:, b] for a, b in itertools.combinations(range(4), 2)]
        longest = np.linalg.norm(edges, axis=2).max(axis=0)
        return (np.abs(np.linalg.det(np.stack(edges[:3], axis=1))) / longest**3).min()

    points = np.random.default_rng(seed).normal(size=(4, 3))
    once = refine(MeshData("tetrahedron", 1, points, np.arange(4)[None], ()))
    assert worst(refine(refine(refine(once)))) >= 0.999 * worst(once)


def test_entities_stay_distinct_when_their_numbers_are_too_large_to_pack():
    big = 2**32 - 1
    found = keys(np.array([[0, 5, big], [1, 5, big], [big, 0, 5]]))
    assert found[0] == found[2] != found[1]
