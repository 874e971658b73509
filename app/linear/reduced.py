"""The transformed equations of a large problem, projected onto a rational Krylov space.

The space grows by the residual at the contour's worst point, solved with the real operator at a
nearby shift. That same vector estimates the error. With one kernel this is shift-and-invert
Arnoldi; with several, or with a basis and shifts that are kept from another system, it is
Davidson's method.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from math import log10

import numpy as np
from petsc4py import PETSc

from app.errors import Heartbeat
from app.linear.shifted import ShiftedSolver, SolverOptions
from app.linear.system import LinearSystem
from app.machine.collectives import field_sizes

# From the responses at some points: the weights (times, points, inputs) and scales (times, fields).
type Judge = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

MOST_VECTORS = 300  # the dense solves grow with its cube
MOST_SHIFTS = 4  # each keeps a factor or a multigrid hierarchy
SKETCH = 6  # random rows that compare the residuals at all points
WATCHED_POINTS = 48  # of the contour: the error is smooth along it
DEPENDENT = 1e-12  # what orthogonalisation must leave of a new vector
FIRST_SHIFT = 10  # the highest symbol that matters over the first shift's, at most
NEW_SHIFT_RATIO = 8  # a point nearer than this to a shift gains little from one of its own
SHIFT_PRICE = 50  # in vectors
SETTLED = 0.1  # a relative error below which the fields' scales no longer change much
NEWEST = 4  # vectors of each field that show where the error lies: one alone has zeros
GROWTH = 6  # a round lengthens a Krylov sequence by one vector in this many of the basis


class ReducedBasis:
    """An orthonormal basis, each vector within one field so that units do not matter.

    It serves every system with one pattern. Owns PETSc objects until `close`. Every method is
    collective.
    """

    def __init__(
        self, system: LinearSystem, options: SolverOptions, most: int, heartbeat: Heartbeat
    ) -> None:
        self._options, self._heartbeat, self.size = options, heartbeat, 0
        self._vectors = np.zeros((min(most, MOST_VECTORS), len(system.initial)))
        self._fields = np.zeros(len(self._vectors), int)  # that of each vector
        self._solvers: list[ShiftedSolver] = []
        self._free = np.ones(len(system.initial))
        self._free[system.fixed] = 0
        self._stack, self._system = ExitStack(), system
        self.counts: Counter[str] = Counter()

    @property
    def description(self) -> str:
        return self._solvers[0].description if self._solvers else ""

    def bind(self, system: LinearSystem) -> None:
        """Project this system onto the basis."""
        self._stack.close()
        self._system, self._matrices = system, [system.matrix(each) for each in system.matrices]
        self._x, self._y = self._matrices[0].createVecs()
        for owned in (*self._matrices, self._x, self._y):
            self._stack.callback(owned.destroy)
        self._lifts = np.zeros(system.loads.shape)
        self._lifts[:, system.fixed] = system.lifts
        self._lifts[0, system.fixed] -= system.initial[system.fixed]
        # The right side of each input, as a factor of each symbol.
        self._sides = -np.array([self._products(each, self._lifts) for each in self._matrices])
        self._sides[0] += system.loads
        self._sides[0, 0] -= self._products(self._matrices[0], system.initial[None])[0]
        self._sides *= self._free
        diagonals = np.abs(system.diagonals())
        self._masses = system.comm.allreduce(diagonals[1:].sum(axis=1))
        rng = np.random.default_rng(system.comm.rank)
        sizes = diagonals[0] if diagonals[0].all() else diagonals.sum(axis=0)
        self._sketch = (
            rng.standard_normal((SKETCH, len(sizes))) * self._free / np.where(sizes, sizes, 1)
        )
        self._sketched = np.array(
            [self._products(m, self._sketch, transpose=True) for m in self._matrices]
        )
        self._projected = np.zeros((len(self._matrices), *[len(self._vectors)] * 2))
        self._project(0)

    def _products(
        self, matrix: PETSc.Mat, rows: np.ndarray, *, transpose: bool = False
    ) -> np.ndarray:
        found = np.empty(rows.shape)
        for row, out in zip(rows, found):
            self._x.array_w[:] = row
            (matrix.multTranspose if transpose else matrix.mult)(self._x, self._y)
            out[:] = self._y.array_r
        return found

    def _inner(self, rows: np.ndarray, first: int = 0) -> np.ndarray:
        """The products of these vectors with the basis from `first` on, along a new last axis."""
        return self._system.comm.allreduce(rows @ self._vectors[first : self.size].T)

    def _project(self, first: int) -> None:
        """Bring the projected matrices up to date for the vectors from `first` on."""
        new, size = self._vectors[first : self.size], self.size
        for matrix, projected in zip(self._matrices, self._projected):
            projected[:size, first:size] = self._inner(self._products(matrix, new)).T
            if first and self._system.is_symmetric:
                projected[first:size, :first] = projected[:first, first:size].T
            elif first:
                rows = self._inner(self._products(matrix, new, transpose=True))
                projected[first:size, :size] = rows

    @property
    def basis(self) -> np.ndarray:
        """The vectors, and after them the inputs' Dirichlet values."""
        return np.vstack([self._vectors[: self.size], self._lifts])

    def error_shape(self) -> np.ndarray:
        """Where the error lies, as (nodes, fields): where the newest vectors have corrected it."""
        newest = self._vectors[: self.size][-NEWEST * self._system.fields :]
        return np.linalg.norm(newest, axis=0).reshape(-1, self._system.fields)

    def responses(self, z: np.ndarray) -> np.ndarray:
        """As `Banded.responses`, but in the coordinates of `basis`."""
        inputs = len(self._lifts)
        found = self._solved(self._system.symbols(z), np.zeros((0, self.size)))
        return np.concatenate([found, np.broadcast_to(np.eye(inputs), (len(z), inputs, inputs))], 2)

    def response(self, z: float, load: np.ndarray) -> np.ndarray:
        """The solution in the basis for another load, with 0 on the Dirichlet nodes."""
        found = self._solved(self._system.symbols(np.array([z])), self._inner(load[None]))
        return found[0, -1].real @ self._vectors[: self.size]

    def _solved(self, symbols: np.ndarray, further: np.ndarray) -> np.ndarray:
        """The solutions (points, sides, coordinates) for the inputs, and for `further` sides."""
        sides = np.tensordot(symbols, self._inner(self._sides), 1)
        sides = np.concatenate([sides, np.broadcast_to(further, (len(sides), *further.shape))], 1)
        projected = self._projected[:, : self.size, : self.size]
        for start in range(0, len(sides), count := 16):
            block = slice(start, start + count)
            operators = np.tensordot(symbols[block], projected, 1)
            try:
                sides[block] = np.linalg.solve(operators, sides[block].mT).mT
            except np.linalg.LinAlgError:
                sides[block] = np.nan
        return sides

    def grow(
        self, z: np.ndarray, judge: Judge, aim: float, highest: float, most: int
    ) -> np.ndarray:
        """Add vectors until the relative error is below `aim`, or there are about `most`.

        `highest` is the largest |z| that matters. Returns the absolute errors (times, fields).
        """
        stride = -(-len(z) // WATCHED_POINTS)
        watched = np.append(np.arange(0, len(z) - 1, stride), len(z) - 1)
        levels = self._level(np.abs(z[watched]))
        if not self._solvers:
            low, high = levels[0], self._level(np.array([highest]))[0]
            wanted = max((low + high) / 2, high - log10(FIRST_SHIFT))
            self._add_shift(abs(z[watched][np.abs(levels - wanted).argmin()]))
        weights, scales = judge(self.responses(z))
        weights = np.add.reduceat(
            weights, watched, axis=1
        )  # a point stands for those up to the next
        record: list[tuple[int, float]] = []
        while True:
            if record and record[-1][1] > SETTLED:
                scales = judge(self.responses(z))[1]  # the solution is still taking shape
            errors, leads = self._estimate(z[watched], levels, weights, scales, aim)
            if not (error := float(np.max(errors / scales))) > aim or self.size >= most:
                return errors
            record.append((self.size, error))
            first = self.size
            for solver, vector, _ in leads:
                self._extend(
                    solver, vector, 1 + first // (GROWTH * len(leads) * self._system.fields)
                )
            self._project(first)
            if self.size == first:
                return errors
            self._consider_shift(record, aim, leads[0][2])

    def _level(self, sizes: np.ndarray) -> np.ndarray:
        """The logarithm of the time terms' weight at these real points."""
        return np.log10(np.abs(self._system.symbols(sizes)[:, 1:]) @ self._masses)

    def _estimate(
        self, z: np.ndarray, levels: np.ndarray, weights: np.ndarray, scales: np.ndarray, aim: float
    ) -> tuple[np.ndarray, list[tuple[ShiftedSolver, np.ndarray, float]]]:
        """The errors (times, fields); and the vectors that would cut them most, the best first,
        each with its solver and its point's size."""
        system, inputs = self._system, len(self._lifts)
        symbols, vectors = system.symbols(z), self._vectors[: self.size]
        # How much larger the operator's inverse is than a shifted one's, on a random vector.
        probe = np.random.default_rng(0).standard_normal(self.size)
        units = scales.max(axis=0)[self._fields[: self.size]]
        further = np.array(
            [self._inner(each.product(units * probe @ vectors)) for each in self._solvers]
        )
        solved = self._solved(symbols, further)
        gains = np.maximum(np.linalg.norm(solved[:, inputs:] / units, axis=2), 1)
        left = system.comm.allreduce(self._sides @ self._sketch.T)
        sketches = (
            np.tensordot(symbols, left, 1)
            - solved[:, :inputs] @ np.tensordot(symbols, self._inner(self._sketched), 1).mT
        )
        nearest = np.abs(
            levels[:, None] - self._level(np.array([s.shift for s in self._solvers]))
        ).argmin(axis=1)
        norms = np.linalg.norm(sketches, axis=2)
        sizes = norms * gains[np.arange(len(z)), nearest, None]
        urgency = (weights / (scales / scales.max(axis=0)).min(axis=1)[:, None, None]).max(axis=0)
        errors, leads = np.zeros(scales.shape), []
        for i, j in np.ndindex(len(self._solvers), inputs):
            own = sizes[:, j] * (nearest == i)
            if not np.any(own * urgency[:, j]):
                continue
            k = int(np.argmax(own * urgency[:, j]))
            vector = self._correction(self._solvers[i], symbols[k], j, solved[k, j])
            size = field_sizes(system.comm, vector.reshape(-1, system.fields))
            part = np.outer(weights[:, :, j] @ own / norms[k, j], size)
            errors += part
            leads.append((float(np.max(part / scales)), self._solvers[i], vector, abs(z[k])))
        leads.sort(key=lambda lead: -lead[0])
        least = max(aim / len(leads), leads[0][0] / 100) if leads else 0.0
        return errors, [lead[1:] for lead in leads if lead[0] >= min(least, leads[0][0])]

    def _correction(
        self, solver: ShiftedSolver, symbols: np.ndarray, j: int, coordinates: np.ndarray
    ) -> np.ndarray:
        """The shifted solve with the residual, turned so that its real part is the largest."""
        parts = np.array([coordinates.real, coordinates.imag]) @ self._vectors[: self.size]
        products = np.array([[1, 1j] @ self._products(each, parts) for each in self._matrices])
        residual = symbols @ (self._sides[:, j] - products) * self._free
        phase = np.angle(self._system.comm.allreduce(residual @ residual)) / 2
        return self._solve(solver, (residual * np.exp(-1j * phase)).real)

    def _solve(self, solver: ShiftedSolver, load: np.ndarray) -> np.ndarray:
        self._heartbeat(f"Laplace inversion: {self.size} vectors")
        self.counts["krylov_iterations"] += 1
        return solver.solve(load)

    def _extend(self, solver: ShiftedSolver, vector: np.ndarray, more: int) -> None:
        """Add a vector, and `more` of the Krylov sequence that it starts."""
        factors = self._system.symbols(np.array([solver.shift]))[0, 1:]
        for _ in range(more):
            size, vector = self.size, self._add(vector)
            if self.size == size:
                return
            load = factors @ [self._products(each, vector[None])[0] for each in self._matrices[1:]]
            vector = self._solve(solver, load)
        self._add(vector)

    def _add(self, vector: np.ndarray) -> np.ndarray:
        """Add what is new in each field's part of a vector, and return the sum of those parts."""
        fields, comm = self._system.fields, self._system.comm

        def norms(values: np.ndarray) -> np.ndarray:
            return np.sqrt(comm.allreduce((values.reshape(-1, fields) ** 2).sum(axis=0)))

        vector = vector / (field_sizes(comm, vector[:, None])[0] or 1)
        before = norms(vector)
        for _ in range(2):  # Gram and Schmidt's method needs a second pass
            vector = vector - self._inner(vector) @ self._vectors[: self.size]
        for i, norm in enumerate(norms(vector)):
            if norm > DEPENDENT * before[i] and self.size < len(self._vectors):
                self._vectors[self.size, i::fields] = vector[i::fields] / norm
                self._fields[self.size], self.size = i, self.size + 1
            else:
                vector[i::fields] = 0
        return vector

    def _consider_shift(self, record: list[tuple[int, float]], aim: float, size: float) -> None:
        """Make a solver at this point if, at the present rate, the basis would cost more."""
        if len(record) < 5 or len(self._solvers) == MOST_SHIFTS:
            return
        (then, before), (now, error) = record[-4], record[-1]
        needed = (now - then) * log10(error / aim) / max(log10(before / error), 1e-9)
        levels = self._level(np.array([size, *(each.shift for each in self._solvers)]))
        if needed > SHIFT_PRICE and np.abs(levels[1:] - levels[0]).min() > log10(NEW_SHIFT_RATIO):
            self._add_shift(size)
            del record[:-1]

    def _add_shift(self, shift: float) -> None:
        self._solvers.append(ShiftedSolver(self._system, shift, self._options))
        self.counts["preconditioners"] += 1

    def clear(self) -> None:
        """Drop the vectors, and keep the shifts."""
        self._vectors[: self.size], self.size = 0, 0

    def close(self) -> None:
        self._stack.close()
        for solver in self._solvers:
            solver.close()
        self._solvers = []
