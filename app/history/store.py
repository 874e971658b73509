"""A rank's share of many vectors, as the rows of a matrix in memory or in an HDF5 file."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import product
from pathlib import Path

import h5py
import numpy as np

from app.machine.whole_file import WholeFile

# Products go by tiles, so that their temporaries are small. NumPy is slow on narrow tiles.
TILE_COLUMNS = 2**14
PRODUCT_ENTRIES, LEAST_COLUMNS = 2**16, 2048  # of a product with many rows, if that is wide enough
BAND_ENTRIES = 2**15  # of a tile that is passed over several times, and so must stay in cache
BAND_ROWS = 8  # of that tile, at least: with fewer, BLAS spends its time on copying


def accumulate(out: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> None:
    """out += weights @ rows."""
    width = min(max(PRODUCT_ENTRIES // max(len(out), 1), LEAST_COLUMNS), TILE_COLUMNS)
    for start in range(0, out.shape[1], width):
        columns = slice(start, start + width)
        out[:, columns] += weights @ rows[:, columns]


class Store:
    """Rows in memory, all zero at first."""

    def __init__(self, rows: int, size: int) -> None:
        self.rows, self.size = rows, size
        self._data = np.zeros((rows, size))

    def read(self, start: int, out: np.ndarray) -> None:
        out[:] = self._data[start : start + len(out)]

    def write(self, start: int, rows: np.ndarray) -> None:
        self._data[start : start + len(rows)] = rows

    def slabs(self, stop: int, *, changing: bool = False) -> Iterator[tuple[slice, np.ndarray]]:
        """Rows 0 … stop − 1, as many at a time as there is room for."""
        yield slice(0, stop), self._data[:stop]

    def each(self, rows: Iterable[int]) -> Iterator[np.ndarray]:
        """The given rows, one at a time, each valid until the next."""
        vector = np.empty((1, self.size))
        for row in rows:
            self.read(row, vector)
            yield vector[0]

    def accumulate(self, out: np.ndarray, weights: np.ndarray) -> None:
        """out += weights @ (the leading rows)."""
        for rows, slab in self.slabs(weights.shape[1]):
            accumulate(out, weights[:, rows], slab)

    def advance(self, change: np.ndarray, gain: np.ndarray, new: np.ndarray) -> None:
        """rows += change · rows + gain @ new. A change near 0 has digits that 1 + change lacks."""
        width = min(max(self.size, 1), BAND_ENTRIES // BAND_ROWS)
        height = BAND_ENTRIES // width
        for rows, slab in self.slabs(self.rows, changing=True):
            changes, gains = change[rows, None], gain[rows]
            for left, top in product(range(0, self.size, width), range(0, len(slab), height)):
                band, columns = slice(top, top + height), slice(left, left + width)
                tile, update = slab[band, columns], gains[band] @ new[:, columns]
                update += changes[band] * tile
                tile += update

    def close(self) -> None:
        self._data = np.empty((0, 0))


class DiskStore(Store):
    """Rows in a scratch file, read through `buffer`, which several stores may share."""

    def __init__(self, rows: int, buffer: np.ndarray, directory: Path) -> None:
        self.rows, self.size = rows, buffer.shape[1]
        self._buffer = buffer
        with ExitStack() as stack:
            # The file has no name, so the system reclaims it even after kill -9.
            scratch = stack.enter_context(tempfile.TemporaryFile(dir=directory, buffering=0))
            file = stack.enter_context(h5py.File(WholeFile(scratch), "w"))
            self._dataset = file.create_dataset("rows", (rows, self.size), "f8")
            if hasattr(os, "posix_fallocate"):  # a full disk shows now, not hours from now
                os.posix_fallocate(scratch.fileno(), 0, 8 * rows * self.size + 8192)
            self._stack = stack.pop_all()

    def read(self, start: int, out: np.ndarray) -> None:
        if out.size:
            self._dataset.read_direct(out, np.s_[start : start + len(out)])

    def write(self, start: int, rows: np.ndarray) -> None:
        if rows.size:
            self._dataset.write_direct(rows, dest_sel=np.s_[start : start + len(rows)])

    def slabs(self, stop: int, *, changing: bool = False) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, stop, len(self._buffer)):
            slab = self._buffer[: stop - start]
            self.read(start, slab)
            yield slice(start, start + len(slab)), slab
            if changing:
                self.write(start, slab)

    def close(self) -> None:
        self._stack.close()
