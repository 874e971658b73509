"""Make the files in this folder as Gmsh saves them. Needs `pip install gmsh numpy`."""

import json
from pathlib import Path

import gmsh

FOLDER = Path(__file__).parent
VARIANTS = {
    "text": {},
    "binary": {"Binary": 1},
    "all": {"SaveAll": 1},
    "parametric": {"SaveParametric": 1},
    "partitioned": {"Binary": 1},
}


def start(**options):
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 1)
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)


def plate():
    """[0, 3] × [0, 1] in two parts that meet at x = 1, periodic from x = 0 to x = 3."""
    geo = gmsh.model.geo
    for x, y in [(0, 0), (1, 0), (3, 0), (3, 1), (1, 1), (0, 1)]:
        geo.addPoint(x, y, 0, 0.7)
    for ends in [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (1, 6), (2, 5)]:
        geo.addLine(*ends)
    for loop in [(1, 7, 5, -6), (2, 3, 4, -7)]:
        geo.addPlaneSurface([geo.addCurveLoop(loop)])
    geo.synchronize()
    gmsh.model.mesh.setPeriodic(1, [3], [6], [1, 0, 0, 3, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
    gmsh.model.addPhysicalGroup(2, [1], 1, "côté gauche")
    gmsh.model.addPhysicalGroup(2, [1, 2], 2)
    gmsh.model.addPhysicalGroup(1, [1, 2], 1, "bottom")
    gmsh.model.addPhysicalGroup(1, [-2, 7], 5)
    gmsh.model.addPhysicalGroup(0, [4], 9, "corner")
    gmsh.model.mesh.generate(2)


def curved(shape):
    """Part of a ring, or that turned about an axis. Returns its measure by Gmsh's Jacobians."""
    geo, dim = gmsh.model.geo, 2 if shape in ("triangle", "quadrilateral") else 3
    layers = {"numElements": [2], "recombine": shape in ("quadrilateral", "hexahedron")}
    line = geo.addLine(geo.addPoint(1, 0, 0), geo.addPoint(2, 0, 0))
    geo.mesh.setTransfiniteCurve(line, 2)
    parts = geo.revolve([(1, line)], 0, 0, 0, 0, 0, 1, 1.5, **layers)
    if dim == 3:
        parts = geo.revolve([parts[1]], -1, 0, 0, 0, 1, 0, 0.6, **layers)
    geo.synchronize()
    gmsh.model.addPhysicalGroup(dim, [parts[1][1]], 1, "body")
    boundary = gmsh.model.getBoundary([parts[1]], oriented=False)
    gmsh.model.addPhysicalGroup(dim - 1, [tag for _, tag in boundary], 2, "skin")
    gmsh.model.mesh.generate(dim)
    (kind,) = gmsh.model.mesh.getElementTypes(dim)
    points, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss8")
    determinants = gmsh.model.mesh.getJacobians(kind, points)[1]
    return (abs(determinants).reshape(-1, len(weights)) @ weights).sum()


def save(*names):
    for name in names:
        gmsh.write(str(FOLDER / name))
    gmsh.finalize()


def main():
    for version in (2.2, 4.1):
        for variant, options in VARIANTS.items():
            start(MshFileVersion=version, **options)
            plate()
            if variant == "partitioned":
                gmsh.model.mesh.partition(3)
            save(f"plate-{version}-{variant}.msh")
    start(MshFileVersion=4.0)
    plate()
    save("plate-4.0-text.msh")
    start()
    plate()
    gmsh.model.removePhysicalGroups([(2, 1), (2, 2)])
    save("outline.msh")

    measures = {}
    for name, shape, incomplete, extensions in [
        ("triangle6", "triangle", 0, "msh vtk inp"),
        ("quadrilateral8", "quadrilateral", 1, "msh"),
        ("quadrilateral9", "quadrilateral", 0, "msh vtk"),
        ("tetrahedron10", "tetrahedron", 0, "msh vtk"),
        ("hexahedron20", "hexahedron", 1, "msh inp"),
        ("hexahedron27", "hexahedron", 0, "msh vtk med"),
    ]:
        start(ElementOrder=2, SecondOrderIncomplete=incomplete)
        measures[name] = curved(shape)
        save(*(f"{name}.{extension}" for extension in extensions.split()))
    (FOLDER / "measures.json").write_text(json.dumps(measures, indent=2) + "\n")
    start(ElementOrder=3)
    curved("triangle")
    save("cubic.msh")


if __name__ == "__main__":
    main()
