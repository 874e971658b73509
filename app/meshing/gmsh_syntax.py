"""The sections, numbers and element types of a Gmsh file, in text or binary."""

import re
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from app.meshing.raw import Unusable, damaged
from app.meshing.records import parse_numbers

type ByteOrder = Literal["<", ">"]

# Gmsh's element types up to order 5, each with its number of nodes.
_TYPES = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 39: 12, 36: 16, 40: 16, 41: 20, 37: 25, 38: 36},
    "tetrahedron": {4: 4, 11: 10, 137: 16, 29: 20, 32: 22, 33: 28, 30: 35, 31: 56},
    "hexahedron": {5: 8, 17: 20, 12: 27, 99: 32, 100: 44, 101: 56, 92: 64, 93: 125, 94: 216},
    "prism": {6: 6, 18: 15, 13: 18, 111: 24, 112: 33, 90: 40, 113: 42, 91: 75, 106: 126},
    "pyramid": {7: 5, 19: 13, 14: 14, 125: 21, 126: 29, 118: 30, 127: 37, 119: 55, 120: 91},
}
_ELEMENTS = {code: (shape, n) for shape, codes in _TYPES.items() for code, n in codes.items()}
_HEADING = re.compile(rb"\$(\w+)[ \t]*\r?\n")


def element_type(code: int) -> tuple[str, int]:
    """The shape and the number of nodes."""
    if code not in _ELEMENTS:
        raise Unusable(
            f"has elements of Gmsh's type {code}: polygons, polyhedra or an order above 5. "
            "Mesh it with standard elements of order 1 or 2."
        )
    return _ELEMENTS[code]


class Numbers:
    """The numbers of one section, read in turn. `size` is None for text."""

    def __init__(self, name: str, body: bytes, order: ByteOrder, size: int | None) -> None:
        self._name, self._order, self._size = name, order, size
        self._at = 0
        if size is None:
            self._data = parse_numbers(body, np.int64 if name == "Elements" else np.float64)
        else:
            self._data = np.frombuffer(body, np.uint8)

    def take(self, count: int, dtype: DTypeLike) -> np.ndarray:
        stored = np.dtype(dtype).newbyteorder(self._order)
        stop = self._at + count * (1 if self._size is None else stored.itemsize)
        if not self._at <= stop <= len(self._data):
            raise damaged(f"${self._name} holds less than it announces")
        part, self._at = self._data[self._at : stop], stop
        return part if self._size is None else part.view(stored)

    def ints(self, count: int) -> list[int]:
        return [int(value) for value in self.take(count, "i4")]

    def sizes(self, count: int) -> np.ndarray:
        return self.take(count, f"u{self._size or 8}").astype(np.int64, copy=False)

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def floats(self, count: int) -> np.ndarray:
        return self.take(count, "f8")

    def counted_ints(self) -> list[int]:
        return self.ints(self.size())

    def remaining_ints(self) -> np.ndarray:
        return self.take((len(self._data) - self._at) // (1 if self._size is None else 4), "i4")

    def tagged_points(self, count: int, extra: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Rows of a tag, x, y, z and `extra` further numbers, as before version 4.1."""
        if self._size is None:
            rows = self.floats(count * (4 + extra)).reshape(count, 4 + extra)
            return rows[:, 0].astype(np.int64), rows[:, 1:4]
        rows = self.take(count, [("tag", "i4"), ("x", "f8", (3 + extra,))])
        return rows["tag"], rows["x"][:, :3]


class GmshFile:
    def __init__(self, content: bytes) -> None:
        self.sections: dict[str, bytes] = {}
        at = 0
        while heading := _HEADING.search(content, at):
            name = heading[1].decode()
            end = content.find(b"$End" + heading[1], heading.end())
            if end < 0:
                raise damaged(f"${name} has no $End{name}")
            self.sections.setdefault(name, content[heading.end() : end])
            at = end + len(f"$End{name}")

        line, _, one = self._body("MeshFormat").partition(b"\n")
        version, binary, size = line.split()
        self.version = float(version)
        if not (2 <= self.version < 3 or self.version in (4.0, 4.1)):
            raise Unusable(f"is in Gmsh's format {self.version:g}. Save it as version 4.1 or 2.2.")
        self.binary = int(binary) == 1
        self._size = int(size) if self.binary else None
        self._order: ByteOrder = ">" if one.startswith(b"\0\0\0\1") else "<"

    def numbers(self, name: str) -> Numbers:
        return Numbers(name, self._body(name), self._order, self._size)

    def counted(self, name: str) -> tuple[int, Numbers]:
        """A section of version 2, whose first line is a count in text, even in a binary file."""
        count, _, body = self._body(name).partition(b"\n")
        return int(count), Numbers(name, body, self._order, self._size)

    def names(self) -> dict[tuple[int, int], str]:
        """The name of each physical group that has one, by dimension and number."""
        body = self.sections.get("PhysicalNames", b"")
        try:
            text = body.decode()
        except UnicodeDecodeError:
            text = body.decode("latin-1")
        lines = re.findall(r'^[ \t]*([0-3])[ \t]+-?(\d+)[ \t]+"(.+)"', text, re.MULTILINE)
        return {(int(dim), int(number)): name for dim, number, name in lines}

    def _body(self, name: str) -> bytes:
        if name not in self.sections:
            raise Unusable(
                f"has no ${name} section: it is cut short, or was saved before meshing. "
                "Generate the mesh and save it again."
            )
        return self.sections[name]
