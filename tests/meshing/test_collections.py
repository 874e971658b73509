"""The meshes that we ship, and public ones with known contents."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

from app.meshing.read import read_mesh
from tests.meshing.support import as_sets, by_label, exterior_facets, measure

ROOT = Path(__file__).parents[2]
MANIFEST = ROOT.parent / "shared" / "meshes" / "MANIFEST.tsv"
LINES = MANIFEST.read_text().splitlines() if MANIFEST.exists() else []
SHIPPED = {
    "disk": {"spot": np.pi / 16, "surround": np.pi * 15 / 16, "rim": 2 * np.pi},
    "ball": {"ball": 4 * np.pi / 3, "surface": 4 * np.pi},
    "inclusion": {"matrix": 0.887, "inclusion": 0.113, "inlet": 1, "outlet": 1, "walls": 4},
    "aquifer": {"sand": 3560, "clay": 440, "inlet": 40, "outlet": 40, "walls": 200},
}


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_meshes(name, caplog):
    mesh = read_mesh(ROOT / "meshes" / f"{name}.msh")
    found = {group.name: measure(mesh, group) for group in mesh.groups}
    assert found == pytest.approx(SHIPPED[name], rel=0.05 if name == "inclusion" else 0.01)
    boundary = np.vstack([group.members for group in mesh.groups if group.dim < mesh.dim])
    assert as_sets(boundary) == exterior_facets(mesh)
    assert not caplog.records


@pytest.mark.skipif(not LINES, reason="the collection of public meshes is absent")
@pytest.mark.parametrize(
    "row", list(csv.DictReader(LINES, delimiter="\t")), ids=lambda r: r["file"]
)
def test_public_meshes(row):
    mesh = read_mesh(MANIFEST.parent / row["file"])
    curved = re.search(r"curved measure ([\d.]+)", row["special"])
    expected = curved[1] if curved else row["total_measure_straight"]
    assert measure(mesh) == pytest.approx(float(expected), rel=1e-9)
    assert len(mesh.points) == int(row["n_nodes"]) - int(row["n_orphan_nodes"])

    split = re.search(r"\+quad\((\d+)\)", row["cell_type"])
    extra = int(split[1]) if split else 0
    assert len(mesh.cells) == int(row["n_top_cells"]) + extra
    groups = set()
    for dim, listed in re.findall(r"dim(\d).*?: ([^;]*)", row["physical_groups_id=name(count)"]):
        for number, name, count in re.findall(r"(\d+)=?(\w*)\((\d+)\)", listed):
            size = int(count) + extra * (int(dim) == mesh.dim)
            orphan = dim == "0" and row["n_orphan_nodes"] != "0"
            groups.add((int(dim), int(number), name or None, 0 if orphan else size))
    assert {(g.dim, g.number, g.name, len(g.members)) for g in by_label(mesh).values()} == groups
