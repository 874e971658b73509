import itertools

import numpy as np
import pytest

from tests.meshing.support import (
    SQUARE,
    as_sets,
    by_label,
    exterior_facets,
    measure,
    sizes,
    through,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.vtu"


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("height", "columns"), [(0, 2), (1e-15, 2), (1e-4, 3)])
def test_only_a_flat_mesh_loses_z(scale, height, columns, path):
    points = scale * np.array([[0, 0, 0], [1, 0, 0], [0, 1, height]])
    assert through(path, points, [("triangle", [[0, 1, 2]])]).points.shape == (3, columns)


def test_lines_may_branch(path, caplog):
    assert through(path, SQUARE, [("line", [[0, 1]])]).points.shape == (2, 1)
    star = through(path, SQUARE, [("line", [[0, 1], [0, 2], [3, 0]])])
    assert (star.points.shape, measure(star)) == ((4, 2), pytest.approx(2 + 2**0.5))
    assert not caplog.records


def test_surfaces_may_branch(path, caplog):
    points = [*SQUARE[:3], [0, -1, 0], [0, 0, 1]]
    mesh = through(path, points, [("triangle", [[0, 1, 2], [0, 1, 3], [0, 1, 4]])])
    assert (measure(mesh), caplog.records) == (pytest.approx(1.5), [])


@pytest.mark.parametrize("turn", range(4))
def test_a_dart_is_split_along_its_inner_diagonal(turn, path):
    points = [[0, 0, 0], [1, -0.2, 0], [-5, 0, 0], [-4, 0, 0], [1, 0.2, 0], [0, 5, 0]]
    cells = [("quad", [np.roll([0, 1, 2, 4], turn)]), ("triangle", [[2, 4, 5]])]
    mesh = through(path, points, cells, cell_data={"tags": [[1], [2]]})
    assert measure(mesh, by_label(mesh)[2, 1]) == pytest.approx(1)


def test_triangles_stored_as_quadrilaterals(path):
    mesh = through(path, [*SQUARE, [2, 0, 0]], [("quad", [[0, 1, 2, 3], [1, 4, 2, 2]])])
    assert (mesh.cell_type, len(mesh.cells), measure(mesh)) == ("triangle", 3, pytest.approx(1.5))


@pytest.mark.parametrize("seed", range(8))
def test_mixed_solids_split_conformingly_however_they_are_numbered(seed, path, caplog):
    """A row of cubes: a hexahedron, two prisms, six pyramids and a hexahedron."""
    points = [[x, y, z] for x in range(5) for y, z in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    points.append([2.5, 0.5, 0.5])
    sides = [[8 + i, 8 + j, 12 + j, 12 + i] for i, j in itertools.pairwise([0, 1, 2, 3, 0])]
    cells = {
        "hexahedron": [range(8), range(12, 20)],
        "wedge": [[4, 5, 9, 7, 6, 10], [4, 9, 8, 7, 10, 11]],
        "pyramid": [[*base, 20] for base in [*sides, range(8, 12), range(12, 16)]],
        "quad": [range(4), range(8, 12)],
    }
    new = np.random.default_rng(seed).permutation(len(points))
    mesh = through(
        path,
        np.array(points)[np.argsort(new)],
        [(kind, new[np.array(rows)]) for kind, rows in cells.items()],
        cell_data={"tags": [[1, 1], [2, 2], [3] * 6, [4, 5]]},
    )
    assert {g.number: measure(mesh, g) for g in mesh.groups} == pytest.approx(
        {1: 2, 2: 1, 3: 1, 4: 1, 5: 1}
    )
    exterior = exterior_facets(mesh)
    assert len(exterior) == 2 * 18
    assert as_sets(by_label(mesh)[2, 4].members) <= exterior
    assert not caplog.records


def test_curved_cells_that_are_split_lose_their_curves(path, caplog):
    points = [*SQUARE, [2, 0, 0], [1.5, -0.1, 0], [1.5, 0.5, 0], [1, 0.5, 0]]
    mesh = through(path, points, [("quad", [[0, 1, 2, 3]]), ("triangle6", [[1, 4, 2, 5, 6, 7]])])
    assert (mesh.degree, len(mesh.points), measure(mesh)) == (1, 5, pytest.approx(1.5))
    assert "only their corners" in caplog.text


def test_duplicate_cells_are_merged_with_their_groups(path):
    cells = [("triangle", [[0, 1, 2], [0, 2, 3], [2, 1, 0]])]
    mesh = through(path, SQUARE, cells, cell_data={"tags": [[1, 1, 2]]})
    assert (len(mesh.cells), sizes(mesh)) == (2, {(2, 1): 2, (2, 2): 1})


@pytest.mark.parametrize(
    ("last", "warning"), [([0, 4, 3], "2 nodes coincide"), ([5, 6, 7], "2 separate pieces")]
)
def test_gaps_are_reported(last, warning, path, caplog):
    points = [*SQUARE, [1, 1 + 1e-14, 0], [5, 0, 0], [6, 0, 0], [5, 1, 0]]
    through(path, points, [("triangle", [[0, 1, 2], last])])
    assert warning in caplog.text


def test_thin_cells_of_either_orientation_far_from_the_origin(path, caplog):
    points = np.array(SQUARE) * [100, 1e-4, 0] + [5e5, 4e6, 0]
    mesh = through(path, points, [("triangle", [[0, 1, 2], [0, 3, 2]])])
    assert (len(mesh.cells), caplog.records) == (2, [])


def test_a_slightly_concave_quadrilateral_is_reported(path, caplog):
    through(path, [[0, 0, 0], [1, 0, 0], [0.45, 0.45, 0], [0, 1, 0]], [("quad", [range(4)])])
    assert "inside out at a corner" in caplog.text
