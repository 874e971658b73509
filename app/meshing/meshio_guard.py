"""Run one of meshio's readers so that it cannot print, exit or hang, and mend its known faults."""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path
from typing import IO, Any
from unittest import mock

import meshio
import numpy as np
from meshio._helpers import reader_map
from meshio.vtu._vtu import _organize_cells

from app.errors import log
from app.meshing.raw import Unusable

# meshio knows few of Abaqus's element names: one that it knows, for each number of nodes.
_PLANE = {"3": "S3", "4": "S4", "6": "STRI65", "8": "S8R", "9": "S9R5"}
_MED_HEXAHEDRON = [*range(20), 24, 22, 21, 23, 20, 25, 26]


def read_guarded(path: Path, name: str) -> meshio.Mesh:
    # Not meshio.read, which prints the cause of a failure and exits.
    reader = reader_map[name]
    try:
        with (
            mock.patch.object(sys.modules[reader.__module__], "open", _open, create=True),
            mock.patch("meshio._files.open", _open, create=True),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()) as remarks,
            warnings.catch_warnings(action="ignore"),
        ):
            if name == "med":
                mesh = _read_med(path)
            elif name == "vtu":
                mesh = _read_vtu(path)
            else:
                mesh = reader(_abaqus_text(path) if name == "abaqus" else str(path))
    except ImportError as error:
        raise Unusable(f"needs the package {error.name}. Install it with pip.") from error
    except (Exception, SystemExit) as error:
        expected = "gmsh or ansys" if name == "ansys" else name
        raise Unusable(
            f"cannot be read as {expected} ({str(error)[:200] or type(error).__name__}). If it is "
            "cut short or damaged, export it again; if not, save it as Gmsh, XDMF or VTU."
        ) from error
    remark = " ".join(re.sub(r"\x1b\[[\d;]*m", "", remarks.getvalue()).split())
    if "cannot handle" in remark:
        raise Unusable(f"has cells that cannot be read ({remark}). Export standard cells only.")
    if remark:
        log.warning(f"{path}: meshio says: {remark[:300]}")
    return mesh


class _FileThatEnds(io.FileIO):
    """Several readers wait for ever for a line that a truncated file lacks."""

    _empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._empty_reads = 0 if count else self._empty_reads + 1
        if self._empty_reads > 100:
            raise EOFError("it ends too early")
        return count


def _open(file: str, mode: str = "r", **_: Any) -> IO[Any]:
    stream = io.BufferedReader(_FileThatEnds(file))
    return stream if "b" in mode else io.TextIOWrapper(stream, "utf-8", errors="replace")


def _abaqus_text(path: Path) -> io.StringIO:
    """The file with a set of its own on every *ELEMENT line: meshio mixes them up otherwise.

    Such a set's name is followed by a NUL and a number.
    """

    def rewrite(line: re.Match[str]) -> str:
        options = {
            key.upper(): value.strip() for key, value in re.findall(r"(\w+)\s*=([^,]*)", line[0])
        }
        kind = options.get("TYPE", "").upper()
        if plane := re.fullmatch(r"(?:CPS|CPE|DC2D|DS|M3D)([34689])[A-Z]*", kind):
            kind = _PLANE[plane[1]]
        elif solid := re.fullmatch(r"D?(C3D\d+)[A-Z]*", kind):
            kind = solid[1]
        return f"*ELEMENT, TYPE={kind}, ELSET={options.get('ELSET', '')}\0{line.start()}"

    text = path.read_text("utf-8", errors="replace")
    if len(re.findall(r"(?im)^\*node\s*(?:,|$)", text)) > 1:
        raise ValueError("it has several parts or *NODE sections")
    stream = io.StringIO(re.sub(r"(?im)^\*element\s*,.*", rewrite, text))
    stream.name = str(path)  # *INCLUDE is relative to it
    return stream


def _read_vtu(path: Path) -> meshio.Mesh:
    """meshio keeps only a file's last piece, and refuses version 2, which DOLFINx writes."""
    version_2 = re.compile(rb'(<VTKFile[^>]*\sversion=")2\.\d"')
    with path.open("rb") as file:
        recent = version_2.search(file.read(4096))
    with (
        mock.patch("meshio.vtu._vtu._organize_cells", _vtu_pieces),
        tempfile.TemporaryDirectory() as folder,
    ):
        if recent:
            content = version_2.sub(rb'\g<1>1.0"', path.read_bytes(), count=1)
            path = Path(folder, path.name)
            path.write_bytes(content)
        return reader_map["vtu"](str(path))


def _vtu_pieces(*by_piece: list[Any]) -> tuple[list[meshio.CellBlock], dict[str, list[np.ndarray]]]:
    pieces = [_organize_cells([offset], [cells], [data]) for offset, cells, data in zip(*by_piece)]
    names = [name for name in pieces[0][1] if all(name in data for _, data in pieces)]
    return (
        [block for blocks, _ in pieces for block in blocks],
        {name: [part for _, data in pieces for part in data[name]] for name in names},
    )


def _read_med(path: Path) -> meshio.Mesh:
    """meshio fails on accents in names, on families in no group, and on two types of cell."""
    with (
        mock.patch("meshio.med._med._read_families", _med_families),
        mock.patch.dict("meshio.med._med.med_to_meshio_type", QU9="quad9", H27="hexahedron27"),
    ):
        mesh = reader_map["med"](str(path))
    for cells in mesh.cells:
        if cells.type == "hexahedron27":
            cells.data = cells.data[:, _MED_HEXAHEDRON]
    return mesh


def _med_families(families: Any) -> dict[int, list[str]]:
    return {
        int(family.attrs["NUM"]): [
            name.tobytes().partition(b"\0")[0].decode(errors="replace").strip()
            for name in (family["GRO/NOM"][()] if "GRO" in family else [])
        ]
        for family in families.values()
    }
