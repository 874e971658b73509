"""A mesh whose cells touch without being joined gets a warning, and a sound one none."""

import numpy as np
import pytest

from app.meshing.read import read_mesh
from tests.meshing.support import through
from tests.support import ROOT

CORNERS = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def boxes(path, dim, lowers, sizes, turn=0.0):
    """Quadrilaterals or hexahedra that share the corners they have in common."""
    corners = [CORNERS[: 2**dim] * size + low for low, size in zip(lowers, sizes)]
    points, cells = np.unique(np.concatenate(corners).round(12), axis=0, return_inverse=True)
    c, s = np.cos(turn), np.sin(turn)
    kind = "quad" if dim == 2 else "hexahedron"
    turned = points @ [[c, s, 0], [-s, c, 0], [0, 0, 1]]
    return through(path, turned, [(kind, cells.reshape(-1, 2**dim))])


@pytest.mark.parametrize("turn", [0, 0.7])
@pytest.mark.parametrize("split", [0.5, 0.3])
@pytest.mark.parametrize(("dim", "count"), [(2, 1), (3, 2)])
def test_hanging_nodes(dim, count, split, turn, tmp_path, caplog):
    lowers = [[0, 0, 0], [1, 0, 0], [1, split, 0]]
    boxes(tmp_path / "a.vtu", dim, lowers, [1, [1, split, 1], [1, 1 - split, 1]], turn)
    assert f"hanging nodes, which lie on another cell's edge: {count}," in caplog.text
    assert turn or f"first at (1, {split}" in caplog.text


@pytest.mark.parametrize("dim", [2, 3])
def test_thin_cells_that_meet_face_to_face(dim, tmp_path, caplog):
    lowers = [[x, y, 0] for x in (0, 1) for y in (0, 1e-7)]
    boxes(tmp_path / "a.vtu", dim, lowers, [[1, 1e-7, 1]] * 4, 0.7)
    assert not caplog.text


def test_a_thin_triangles_own_vertex_does_not_hang(tmp_path, caplog):
    through(tmp_path / "a.vtu", [[0, 0, 0], [1, 0, 0], [0.5, 1e-7, 0]], [("triangle", [[0, 1, 2]])])
    assert not caplog.text


@pytest.mark.parametrize("name", ["aquifer", "ball", "disk", "inclusion"])
def test_the_projects_meshes_are_sound(name, caplog):
    read_mesh(ROOT / f"meshes/{name}.msh")
    assert not caplog.text
