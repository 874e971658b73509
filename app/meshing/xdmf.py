"""XDMF. meshio reads only one grid, and DOLFINx's own HDF5 may lack the gzip filter."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from app.errors import log
from app.meshing import reference
from app.meshing.data import Points
from app.meshing.raw import VTK, Block, RawMesh, Unusable, damaged, in_basix_order
from app.meshing.records import parse_numbers, split_records
from app.meshing.tags import CellData, with_tags

_SHAPES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
# The codes of a Mixed topology. Those below 4 are followed by their number of nodes.
_MIXED = {
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}
_COUNTED = {(1, 1): "point", (2, 2): "interval", (3, 3): "triangle", (3, 4): "quadrilateral"}


def read_xdmf(path: Path) -> RawMesh:
    document = _Document(path)
    geometries: list[Points] = []
    blocks: list[Block] = []
    cell_data: list[CellData] = []
    for grid, collection in _grids(document.root.findall("Domain/Grid"), ""):
        topology, geometry = document.child(grid, "Topology"), document.child(grid, "Geometry")
        if topology is None or (geometry is None and not geometries):
            continue
        _check_unstructured(topology)
        points = geometries[0] if geometry is None else _points(document, geometry)
        offset = 0
        if not geometries:
            geometries.append(points)
        elif not np.array_equal(points, geometries[0], equal_nan=True):
            if collection != "spatial":
                log.warning(f"{path}: the grid '{grid.get('Name')}' is another mesh, and left out.")
                continue
            offset = sum(map(len, geometries))
            geometries.append(points)
        parts = list(_elements(document, topology))
        # A time series holds results, not tags.
        arrays = {} if collection == "temporal" else _cell_arrays(document, grid)
        count = sum(len(nodes) for _, nodes, _ in parts)
        for shape, nodes, ordinals in parts:
            blocks.append(Block(shape, in_basix_order(shape, nodes, VTK) + offset))
            cell_data.append({k: v[ordinals] for k, v in arrays.items() if len(v) == count})
    if not geometries:
        raise Unusable("has no grid with both a Topology and a Geometry. Export the mesh itself.")
    return RawMesh(np.concatenate(geometries), with_tags(blocks, cell_data))


class _Document:
    """The XML tree, with its references followed and its arrays loaded."""

    def __init__(self, path: Path) -> None:
        self._folder = path.parent
        try:
            self.root = ElementTree.parse(path).getroot()
        except ElementTree.ParseError as error:
            raise damaged(f"its XML is not well formed: {error}") from None

    def child(self, parent: Element, tag: str) -> Element | None:
        for element in parent:
            if element.tag == tag:
                return self._follow(element)
            if element.tag.endswith("}include") and not element.get("href"):
                pointer = element.get("xpointer", "").removeprefix("xpointer(").removesuffix(")")
                for target in self._find(pointer):
                    if target.tag == tag:
                        return self._follow(target)
        return None

    def array(self, item: Element | None) -> np.ndarray:
        if item is None:
            raise damaged("a DataItem is missing")
        item = self._follow(item)
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        if item.get("ItemType", "Uniform") != "Uniform":
            raise Unusable(f"has {item.get('ItemType')} data. Export it with plain arrays.")
        if storage == "HDF":
            return self._dataset(text)
        shape = [int(n) for n in item.get("Dimensions", "-1").split()]
        kind = item.get("NumberType", item.get("DataType", "Float")).lower()
        if storage == "XML":
            values = parse_numbers(text, np.float64)
        else:
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            code = {"float": "f", "uint": "u", "uchar": "u"}.get(kind, "i")
            size = 1 if "char" in kind else item.get("Precision", "4")
            values = np.fromfile(
                self._beside(text), f"{order}{code}{size}", offset=int(item.get("Seek", 0))
            )[: np.prod(shape)]
        if shape != [-1] and values.size != np.prod(shape):
            raise damaged(f"a DataItem has {values.size} numbers for Dimensions {shape}")
        return values.reshape(shape)

    def _dataset(self, address: str) -> np.ndarray:
        name, _, inside = address.rpartition(":")
        try:
            with h5py.File(self._beside(name), "r", locking=False) as file:
                return file[inside][()]
        except (OSError, KeyError) as error:
            raise Unusable(
                f"keeps its data in {name}, where {inside} cannot be read ({error}). "
                "Copy or export both files again."
            ) from None

    def _beside(self, name: str) -> Path:
        # The second is for files that were moved after their full path had been written down.
        for candidate in (self._folder / name, self._folder / Path(name).name):
            if candidate.is_file():
                return candidate
        raise Unusable(f"keeps its data in {name}, which is missing. Put it in the same folder.")

    def _follow(self, element: Element) -> Element:
        seen = []
        while target := element.get("Reference"):
            seen.append(element)
            pointer = (element.text or "").strip() if target == "XML" else target
            found = [other for other in self._find(pointer) if other not in seen]
            if not found:
                raise damaged(f"the reference {pointer} leads nowhere")
            element = found[0]
        return element

    def _find(self, pointer: str) -> list[Element]:
        # ElementTree knows no axes, and counts positions before it applies other predicates.
        pointer = re.sub(r"\[self::.*?\]|(?<=\])\[1\]", "", pointer)
        return self.root.findall("." + pointer.removeprefix("/Xdmf")) if "/" in pointer else []


def _grids(grids: list[Element], collection: str) -> Iterator[tuple[Element, str]]:
    """Each plain grid with the kind of collection it is in. Of a time series, the first."""
    for grid in grids:
        if not (inner := grid.findall("Grid")):
            yield grid, collection
        elif grid.get("CollectionType", "").lower() == "temporal":
            yield from _grids(inner[:1], "temporal")
        else:
            yield from _grids(inner, "spatial")


def _kind(element: Element, default: str = "") -> str:
    return element.get(f"{element.tag}Type", element.get("Type", default)).lower()


def _check_unstructured(topology: Element) -> None:
    if not _kind(topology).startswith(("mixed", *_SHAPES)):
        raise Unusable(
            f"has a topology of type '{_kind(topology)}'. Export it as an unstructured grid of "
            "triangles, quadrilaterals, tetrahedra or hexahedra."
        )


def _points(document: _Document, geometry: Element) -> Points:
    kind = _kind(geometry, "xyz")
    if "_" in kind:
        return np.column_stack([document.array(i).ravel() for i in geometry.findall("DataItem")])
    points = document.array(document.child(geometry, "DataItem"))
    return points if points.ndim == 2 and points.shape[1] <= 3 else points.reshape(-1, len(kind))


def _cell_arrays(document: _Document, grid: Element) -> CellData:
    arrays = {}
    for attribute in grid.findall("Attribute"):
        if attribute.get("Center") == "Cell":
            values = document.array(document.child(attribute, "DataItem")).ravel()
            # DOLFINx does not declare its tags as integers, so go by the values.
            if values.dtype.kind != "f":
                arrays[attribute.get("Name", "tags")] = values
            elif (np.abs(values) < 2**53).all() and (values == values.round()).all():
                arrays[attribute.get("Name", "tags")] = values.astype(np.int64)
    return arrays


def _elements(
    document: _Document, topology: Element
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each kind of element: its shape, its nodes, and its positions among the grid's cells."""
    kind, base = _kind(topology), int(topology.get("BaseOffset", 0))
    data = document.array(document.child(topology, "DataItem")).astype(np.int64)
    if kind == "mixed":
        for shape, nodes, ordinals in _mixed(data.ravel()):
            yield shape, nodes - base, ordinals
        return
    shape = next(shape for start, shape in _SHAPES.items() if kind.startswith(start))
    if data.ndim != 2:
        width = topology.get("NodesPerElement") or kind.partition("_")[2]
        data = data.reshape(-1, int(width or reference.vertex_count(shape)))
    yield shape, data - base, np.arange(len(data))


def _mixed(data: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    def describe(at: int) -> tuple[slice, int]:
        code, count = data[at : at + 2].tolist()
        if code in _MIXED:
            return slice(0, 1), 1 + _MIXED[code][1]
        if (code, count) in _COUNTED:
            return slice(0, 2), 2 + count
        raise Unusable(
            f"has polygons, polyhedra or other cells (type {code}) that cannot be used. "
            "Split them into triangles or tetrahedra."
        )

    for header, records, ordinals in split_records(data, describe):
        shape = _MIXED[header[0]][0] if len(header) == 1 else _COUNTED[header[0], header[1]]
        yield shape, records[:, len(header) :], ordinals
