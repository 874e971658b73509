"""A sparse LDLᵀ factor that is laid out for many solves. The arithmetic is in `cholesky.c`.

A solve waits on memory. PETSc's own Cholesky factor reads an index with every entry, and takes
right sides one at a time. Here neighbouring columns share their indices, and one pass serves all of
a step's stages, for little more than the cost of one.
"""

import ctypes
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.machine.collectives import Comm
from app.space.jit import compile_library

PANEL = 4  # columns that share their indices, at most: their sums still fit in registers
NEIGHBOURHOOD = 2048  # panels that may change places: their unknowns stay in cache together
CACHE_LINE = 8  # doubles: a node's stages are aligned so that they never straddle two lines


class PanelCholesky:
    """The context of a PETSc preconditioner of type "python", for up to `stages` right sides.

    The matrix must be symmetric, need no pivoting, and keep its pattern. Every rank factorises it
    whole, in one of PETSc's orderings. Every method is collective.
    """

    def __init__(self, stages: int, ordering: str, comm: Comm) -> None:
        self._width, self._ordering, self._comm = 1 << (stages - 1).bit_length(), ordering, comm
        source = Path(__file__).with_suffix(".c").read_text(encoding="utf-8")
        definitions = f"#define WIDTH {self._width}\n#define PANEL {PANEL}\n"
        self._library = compile_library(definitions + source, comm)
        self._order = np.zeros(0, np.int32)

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise the preconditioner's matrix."""
        matrix = pc.getOperators()[1]
        self._own, self._counts = slice(*matrix.owner_range), np.diff(matrix.owner_ranges)
        whole = matrix.getRedundantMatrix(self._comm.size) if self._comm.size > 1 else matrix
        starts, columns, values = whole.getValuesCSR()
        if not len(self._order):
            self._reorder(whole, starts, columns)
            self._lay_out()
        whole.destroy(), matrix.destroy()
        n, size = len(self._order), self._first[-1]
        factor = self._first, np.zeros(size, np.int32), np.zeros(size), np.zeros(n)
        work = [np.zeros(n, kind) for kind in (np.int64, np.int32, np.int32, float)]
        given = *self._pattern, values[self._entries], self._parent
        self._library.factorise(*_for_c(n, *given, *factor, *work))
        self._library.pack(*_for_c(len(self._panels[0]), *factor, *self._panels))

    def _reorder(self, whole: PETSc.Mat, starts: np.ndarray, columns: np.ndarray) -> None:
        """Choose the order of elimination, and find the matrix's pattern in that order."""
        orders = whole.getOrdering(self._ordering)
        self._order = order = orders[0].getIndices().astype(np.int32)
        for each in orders:
            each.destroy()
        lengths = np.diff(starts)[order]
        offsets = np.append(0, lengths.cumsum(dtype=np.int64))
        self._entries = np.repeat(starts[order] - offsets[:-1], lengths) + np.arange(offsets[-1])
        self._pattern = offsets, np.argsort(order).astype(np.int32)[columns[self._entries]]

    def _lay_out(self) -> None:
        """Find the factor's pattern, and make room for its panels."""
        n = len(self._order)
        self._parent, heights, seen = np.zeros((3, n), np.int32)
        counts = np.zeros(n, np.int64)
        self._library.analyse(*_for_c(n, *self._pattern, self._parent, heights, counts, seen))
        self._first, columns = np.append(0, counts.cumsum()), np.arange(n)
        # A column that has its successor's rows, and the successor besides, may share its panel.
        alike = (self._parent[:-1] == columns[1:]) & (counts[:-1] == counts[1:] + 1)
        places = columns - np.maximum.accumulate(np.where(np.append(False, alike), 0, columns))
        heads = np.flatnonzero(places % PANEL == 0)
        sizes = np.diff(heads, append=n)
        tails = heads + sizes - 1
        # Panels of one height do not wait for each other, and like ones in a row branch alike.
        turn = np.lexsort(
            (counts[tails], sizes, heights[tails], np.arange(len(heads)) // NEIGHBOURHOOD)
        )
        heads, sizes, lengths = heads[turn], sizes[turn], counts[tails[turn]]
        below, packed = np.zeros(lengths.sum(), np.int32), np.zeros(sizes @ (sizes + lengths))
        self._panels = *np.array([heads, sizes, lengths], np.int32), below, packed
        work = np.zeros(n * self._width + CACHE_LINE)
        self._work = work[-work.ctypes.data // work.itemsize % CACHE_LINE :]
        self._arguments = _for_c(n, len(sizes), *self._panels, self._order, self._work)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(x.array_r[None], y.array_w[None])

    def matApply(self, _: PETSc.PC, x: PETSc.Mat, y: PETSc.Mat) -> None:
        self._solve(x.getDenseArray(readonly=True).T, y.getDenseArray().T)

    def _solve(self, given: np.ndarray, out: np.ndarray) -> None:
        """Solve for this rank's rows of some right sides: both arrays are (sides, rows)."""
        assert len(given) <= self._width
        if self._comm.size == 1 and given.flags.c_contiguous and out.flags.c_contiguous:
            self._library.solve(*self._arguments, *_for_c(len(given), given, out))
            return
        vectors = np.empty((len(given), len(self._order)))
        for vector, part in zip(vectors, given):
            self._comm.Allgatherv(part, (vector, self._counts))
        self._library.solve(*self._arguments, *_for_c(len(vectors), vectors, vectors))
        out[:] = vectors[:, self._own]


def _for_c(*arguments: Any) -> list[Any]:
    """Integers as they are, and arrays as pointers, which do not keep them alive."""
    return [a if isinstance(a, int) else ctypes.c_void_p(a.ctypes.data) for a in arguments]
