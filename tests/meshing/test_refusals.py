import contextlib

import numpy as np
import pytest

from app.errors import CaseError
from app.meshing.read import read_mesh
from tests.meshing.support import FILES, SQUARE, sizes, through

NOISE = np.random.default_rng(0).bytes(2000)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.msh", None, "does not exist"),
        ("a.msh", b"\n", "is empty"),
        ("a.geo", b"Point(1) = {0, 0, 0};", "gmsh -3 a.geo"),
        ("a.txt", b"1 2 3", "not in a format known"),
        ("a.msh", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.msh", b"$MeshFormat\n3 0 8\n$EndMeshFormat\n", "format 3"),
        ("a.msh", b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n", "before meshing"),
        ("a.xdmf", b"<Xdmf><Domain/></Xdmf>", "no grid"),
        *[(f"a.{kind}", NOISE, "damaged") for kind in ("msh", "xdmf", "vtu", "mesh", "med")],
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_files(name, content, cause, tmp_path, capfd):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(CaseError, match=f"{name} .*{cause}"):
        read_mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("extra", "kind", "cells", "cause"),
    [
        ([2, 0, 0], "triangle", [[0, 1, 2], [0, 1, 4]], r"degenerate .* 1 of 2.* near \(1, 0\)"),
        ([2, 0, 0], "triangle", [[0, 1, 1]], "degenerate"),
        ([2, 3, 0], "tetra", [[0, 1, 2, 4]], "no volume"),
        ([3, 1, 0], "quad", [[0, 1, 3, 4]], "tangled"),
        ([0.5, 0.2, 0], "triangle", [[0, 1, 2], [1, 0, 4]], "overlap"),
        ([0.5, 0, 0], "line", [[0, 1], [1, 4]], "overlap"),
        ([np.nan, 0, 0], "triangle", [[0, 1, 4]], "NaN"),
        ([2, 0, 0], "triangle", [[0, 1, 9]], "not listed"),
        ([2, 0.5, 0], "polygon", [[0, 1, 4, 2, 3]], "polygon"),
    ],
)
def test_unusable_cells(extra, kind, cells, cause, tmp_path):
    with pytest.raises(CaseError, match=rf"a\.vtu .*{cause}"):
        through(tmp_path / "a.vtu", [*SQUARE, extra], [(kind, cells)])


def truncations(path, content, count):
    """The meshes that are read from beginnings of `content`."""
    for length in np.random.default_rng(1).integers(len(content), size=count):
        path.write_bytes(content[:length])
        with contextlib.suppress(CaseError):
            yield read_mesh(path)


@pytest.mark.parametrize("name", ["2.2-text", "2.2-binary", "4.1-text", "4.1-partitioned"])
def test_a_truncated_gmsh_file_is_refused_or_whole(name, tmp_path):
    original = FILES / f"plate-{name}.msh"
    whole = read_mesh(original)
    for mesh in truncations(tmp_path / "a.msh", original.read_bytes(), 300):
        assert (mesh.cells.tolist(), sizes(mesh)) == (whole.cells.tolist(), sizes(whole))


@pytest.mark.parametrize("extension", ["xdmf", "vtu", "vtk", "mesh", "off", "ply", "msh"])
def test_other_truncated_files_are_refused_or_whole(extension, tmp_path, capfd):
    """Left to itself, meshio hangs on the last three. Its .msh is that of Ansys."""
    path = tmp_path / f"a.{extension}"
    whole = through(path, SQUARE, [("triangle", [[0, 1, 2], [0, 2, 3]])])
    capfd.readouterr()
    for mesh in truncations(path, path.read_bytes(), 60):
        assert mesh.points[mesh.cells].tolist() == whole.points[whole.cells].tolist()
    assert capfd.readouterr() == ("", "")
