"""A step's equations as SNES sees them: scaled, so that units do not matter."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from app.space.equation import StepEquation
from app.space.parallel import field_sizes
from app.space.problem import Problem


class ScaledSystem:
    """The unknown is D over each field's scale, and the Jacobian's diagonal is at most 1.

    `matrix` is the Jacobian of a one-stage step. With more stages it is that of a step with the
    equation's `shifts`, and `StageOperator` makes up the difference. Every method is collective.
    """

    equation: StepEquation
    shifts: list[float]  # those in `matrix`

    def __init__(self, problem: Problem, stages: int) -> None:
        self.problem = problem
        self.shape = (stages, *problem.shape)
        self.fixed = np.s_[:, *np.divmod(problem.fixed.astype(np.intp), problem.shape[1])]
        self.matrix = problem.create_jacobian()
        self.columns, self.rows = np.ones(problem.shape[1]), np.ones(problem.shape[1])
        self._known, self._increments = np.zeros(self.shape), np.zeros(self.shape)
        self._state, self._rate = np.zeros(problem.shape), np.zeros((stages, problem.shape[0]))

    def set_equation(self, equation: StepEquation, guess: np.ndarray) -> None:
        """Sum what does not depend on D, whose rounding then cannot stall the iteration."""
        self._prescribed = guess[self.fixed]
        self.equation, problem = equation, self.problem
        self._known[0] = 0 if equation.load is None else -equation.load
        problem.add_stiffness(equation.start, self._known[0])
        self._known[1:] = self._known[0]
        for known, t in zip(self._known, equation.times):
            problem.add_data(t, known)

    def increments(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        """D from the unknown, whose Dirichlet entries multigrid does not leave exactly alone."""
        np.multiply(x, self.columns, out=out)
        out[self.fixed] = self._prescribed
        return out

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        problem, equation = self.problem, self.equation
        increments = self.increments(x, self._increments)
        out[:] = self._known
        for term, current, past in zip(problem.terms, equation.current, equation.past):
            np.dot(current, increments[:, :, term.field], out=self._rate)
            self._rate += past
            for rate, stage in zip(self._rate, out):
                problem.add_mass(term, rate, stage)
        for increment, t, stage in zip(increments, equation.times, out):
            problem.add_stiffness(increment, stage)
            problem.add_varying(np.add(equation.start, increment, out=self._state), t, stage)
        out *= self.rows
        out[self.fixed] = x[self.fixed] - self._prescribed / self.columns[self.fixed[2]]

    def finish(self, out: np.ndarray) -> None:
        """Scale a residual's rows, and drop those of the Dirichlet nodes."""
        out *= self.rows
        out[self.fixed] = 0

    def linearisation(self, increments: np.ndarray) -> tuple[np.ndarray, float]:
        """The state and time at which one Jacobian serves all stages best."""
        middle = len(increments) // 2
        return self.equation.start + increments[middle], self.equation.times[middle]

    def assemble(self, increments: np.ndarray, sizes: np.ndarray | None) -> bool:
        """Bring `matrix` up to date; False if it is not finite. `sizes` set new scales."""
        problem, matrix = self.problem, self.matrix
        self.shifts = self.equation.shifts()
        problem.jacobian(*self.linearisation(increments), self.shifts, matrix)
        right, left = matrix.createVecs()
        matrix.getDiagonal(left)
        diagonal = left.array_r.reshape(problem.shape)
        peaks = field_sizes(problem.comm, diagonal)
        if finite := bool(np.isfinite(peaks).all()):
            if sizes is not None:
                if not sizes.all():  # a field at rest: judge by what drives it
                    drive = problem.residual(*self.linearisation(increments))
                    drive = field_sizes(problem.comm, drive)
                    sizes = np.where(sizes, sizes, drive / power_of_two(peaks))
                self.columns = power_of_two(np.where(sizes, sizes, sizes.max()))
                self.rows = 1 / (self.columns * power_of_two(peaks))
            left.array_w.reshape(problem.shape)[:] = self.rows
            right.array_w.reshape(problem.shape)[:] = self.columns
            matrix.diagonalScale(left, right)
            matrix.zeroRowsColumnsLocal(problem.fixed)
        left.destroy(), right.destroy()
        return finite


def power_of_two(values: np.ndarray) -> np.ndarray:
    """Near each value, and 1 for 0. Scaling by these loses no digit."""
    return np.ldexp(1.0, np.clip(np.frexp(values)[1], -800, 800))


class StageOperator:
    """The Jacobian of a step with several stages, and its preconditioner, for PETSc.

    The stages decouple only in complex arithmetic. Instead GMRES couples them, and one real
    factor or multigrid hierarchy preconditions each. The eigenvalues left lie on short arcs
    near 1, whatever the mesh, and stay there while τ changes by a modest factor.
    """

    def __init__(self, system: ScaledSystem) -> None:
        self._system = system
        self.inner = PETSc.PC().create(system.problem.comm)
        self.inner.setOperators(system.matrix)
        self._x, self._y = system.matrix.createVecs()

    def _stagewise(self, action: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        stages = self._system.shape[0]
        for source, target in zip(x.array_r.reshape(stages, -1), y.array_w.reshape(stages, -1)):
            self._x.array_w[:] = source
            action(self._x, self._y)
            target += self._y.array_r

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        system, problem = self._system, self._system.problem
        y.zeroEntries()
        values, out = x.array_r.reshape(system.shape).copy(), y.array_w.reshape(system.shape)
        values[system.fixed] = 0
        for term, current, shift in zip(problem.terms, system.equation.current, system.shifts):
            coupling = (current - shift * np.eye(len(current))) * system.columns[term.field]
            for rate, stage in zip(coupling @ values[:, :, term.field], out):
                problem.add_mass(term, rate, stage)
        system.finish(out)
        self._stagewise(system.matrix.mult, x, y)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self._stagewise(self.inner.apply, x, y)

    def close(self) -> None:
        for owned in (self.inner, self._x, self._y):
            owned.destroy()
