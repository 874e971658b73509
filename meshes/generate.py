"""Make the meshes in this folder: `python meshes/generate.py`.

This needs Gmsh, which subdiffx itself does not: `pip install gmsh numpy`, and on Debian or Ubuntu
`apt-get install libglu1-mesa libxcursor1 libxft2 libxinerama1`.
"""

from pathlib import Path

import gmsh

FOLDER = Path(__file__).parent


def disk() -> None:
    """The unit disk, with a finer central spot of radius 0.25."""
    occ = gmsh.model.occ
    whole, spot = occ.addDisk(0, 0, 0, 1, 1), occ.addDisk(0, 0, 0, 0.25, 0.25)
    regions, (_, inner) = occ.fragment([(2, whole)], [(2, spot)])
    occ.synchronize()
    _name(spot=inner, surround=_without(regions, inner), rim=_boundary(regions))
    _mesh(dim=2, order=2, size="0.044 + 0.085 * Max(0, Sqrt(x^2 + y^2) - 0.25)")


def ball() -> None:
    """The unit ball, finer towards its surface, where a release has its boundary layer."""
    volume = [(3, gmsh.model.occ.addSphere(0, 0, 0, 1))]
    gmsh.model.occ.synchronize()
    _name(ball=volume, surface=_boundary(volume))
    _mesh(dim=3, order=2, size="0.33 - 0.13 * Sqrt(x^2 + y^2 + z^2)")


def inclusion() -> None:
    """The unit cube around a ball of radius 0.3."""
    occ = gmsh.model.occ
    cube, sphere = occ.addBox(0, 0, 0, 1, 1, 1), occ.addSphere(0.5, 0.5, 0.5, 0.3)
    regions, (_, inner) = occ.fragment([(3, cube)], [(3, sphere)])
    occ.synchronize()
    inlet, outlet = (
        gmsh.model.getEntitiesInBoundingBox(x - 0.01, -1, -1, x + 0.01, 2, 2, dim=2) for x in (0, 1)
    )
    walls = _without(_boundary(regions), inlet + outlet)
    _name(matrix=_without(regions, inner), inclusion=inner, inlet=inlet, outlet=outlet, walls=walls)
    _mesh(dim=3, order=1, size="0.102")


def aquifer() -> None:
    gmsh.open(str(FOLDER / "aquifer.geo"))
    gmsh.model.mesh.generate(2)


type Entities = list[tuple[int, int]]


def _boundary(entities: Entities) -> Entities:
    return gmsh.model.getBoundary(entities, oriented=False)


def _without(entities: Entities, others: Entities) -> Entities:
    return [entity for entity in entities if entity not in others]


def _name(**groups: Entities) -> None:
    for number, (name, entities) in enumerate(groups.items(), start=1):
        gmsh.model.addPhysicalGroup(entities[0][0], [tag for _, tag in entities], number, name)


def _mesh(*, dim: int, order: int, size: str) -> None:
    field = gmsh.model.mesh.field.add("MathEval")
    gmsh.model.mesh.field.setString(field, "F", size)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)


def _round_coordinates() -> None:
    """Eight decimals are far below the meshes' error, and keep the files small."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    for tag, point in zip(tags, coordinates.reshape(-1, 3)):
        gmsh.model.mesh.setNode(tag, point.round(8), [])


def main() -> None:
    for build in (disk, ball, inclusion, aquifer):
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Verbosity", 2)
        build()
        _round_coordinates()
        # Resolved, since the meshes of the built-in examples are links into the package.
        gmsh.write(str((FOLDER / f"{build.__name__}.msh").resolve()))
        _, (cells,), _ = gmsh.model.mesh.getElements(gmsh.model.getDimension())
        print(f"{build.__name__}.msh: {len(cells)} cells")
        gmsh.finalize()


if __name__ == "__main__":
    main()
