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

PANEL = 4  # columns that share their indices in `cholesky.c`: wider panels store too many zeros
CACHE_LINE = 8  # doubles


class PanelCholesky:
    """The context of a PETSc preconditioner of type "python", for up to `stages` right sides.

    The matrix must be symmetric, need no pivoting, and keep its pattern. Every rank factorises it
    whole, in one of PETSc's orderings. Every method is collective.
    """

    def __init__(self, stages: int, ordering: str, comm: Comm) -> None:
        self._width, self._ordering, self._comm = 1 << (stages - 1).bit_length(), ordering, comm
        source = Path(__file__).with_suffix(".c").read_text(encoding="utf-8")
        self._library = compile_library(f"#define WIDTH {self._width}\n{source}", comm)
        self._order = np.zeros(0, np.int32)

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise the preconditioner's matrix."""
        matrix = pc.getOperators()[1]
        self._own, self._counts = slice(*matrix.owner_range), np.diff(matrix.owner_ranges)
        whole = matrix.getRedundantMatrix(self._comm.size) if self._comm.size > 1 else matrix
        starts, columns, values = whole.getValuesCSR()
        if not len(self._order):
            orders = whole.getOrdering(self._ordering)
            self._lay_out(orders[0].getIndices().astype(np.int32), starts, columns)
            for each in orders:
                each.destroy()
        whole.destroy(), matrix.destroy()
        n, size = len(self._order), self._first[-1]
        factor = self._first, np.zeros(size, np.int32), np.zeros(size)
        work = [np.zeros(n, kind) for kind in (np.int64, np.int32, np.int32, float)]
        given = *self._pattern, values[self._entries], self._parent
        self._library.factorise(*_for_c(n, *given, *factor, self._inverse_pivots, *work))
        self._library.pack(*_for_c(len(self._panels[0]), *factor, *self._panels))

    def _lay_out(self, order: np.ndarray, starts: np.ndarray, columns: np.ndarray) -> None:
        """Find the factor's pattern for an order of elimination, and make room for its panels."""
        n = len(order)
        self._analyse(order, starts, columns)
        # A postorder has the same fill, and there neighbouring columns have most rows in common.
        places, room = np.zeros((2, n), np.int32)
        self._library.postorder(*_for_c(n, self._parent, places, room))
        blocks = self._analyse(order[np.argsort(places)], starts, columns)
        below = np.zeros(PANEL * blocks.sum(), np.int32)
        self._panels = blocks, below, _aligned(PANEL**2 * (len(blocks) + blocks.sum()))
        self._inverse_pivots = _aligned(PANEL * len(blocks))
        self._work = _aligned(PANEL * len(blocks) * self._width)
        arrays = *self._panels, self._inverse_pivots, self._order, self._work
        self._arguments = _for_c(n, len(blocks), *arrays)

    def _analyse(self, order: np.ndarray, starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Adopt an order of elimination; the number of each panel's blocks below the diagonal."""
        self._order, n, panels = order, len(order), -(-len(order) // PANEL)
        lengths = np.diff(starts)[order]
        offsets = np.append(0, lengths.cumsum(dtype=np.int64))
        self._entries = np.repeat(starts[order] - offsets[:-1], lengths) + np.arange(offsets[-1])
        self._pattern = offsets, np.argsort(order).astype(np.int32)[columns[self._entries]]
        self._parent, rows, *work = (np.zeros(size, np.int32) for size in (n, panels) * 2)
        counts = np.zeros(PANEL * panels, np.int64)
        self._library.analyse(*_for_c(n, *self._pattern, self._parent, counts, rows, *work))
        self._first = np.append(0, counts.cumsum())
        return -(-rows // PANEL)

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


def _aligned(size: int) -> np.ndarray:
    """Zeros that begin at a cache line, so that no vector register's load straddles two."""
    zeros = np.zeros(size + CACHE_LINE)
    return zeros[-zeros.ctypes.data // zeros.itemsize % CACHE_LINE :][:size]
