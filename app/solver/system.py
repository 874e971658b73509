"""A step's equations as SNES sees them: scaled, so that units do not matter."""

from math import prod
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.case.expression import names
from app.machine.collectives import field_sizes
from app.solver.equation import StepEquation
from app.solver.multigrid import convex_part
from app.space.problem import Problem


class ScaledSystem:
    """A step's residual and Jacobian, scaled by rows and columns.

    The unknown is D over each field's scale, and the Jacobian's diagonal is at most 1.

    `matrix` is the Jacobian of a one-stage step. With more stages it is that of a step with the
    equation's `shifts`, and `StageOperator` makes up the difference. `matrices` has each stage's:
    `matrix` throughout, unless they were assembled stage by stage. Every method is collective.
    """

    equation: StepEquation
    shifts: list[Any]  # those in `matrix`

    def __init__(self, problem: Problem, stages: int) -> None:
        self.problem = problem
        self.shape = (stages, *problem.shape)
        self.fixed = np.s_[:, *np.divmod(problem.fixed.astype(np.intp), problem.shape[1])]
        self.tied = np.s_[:, *np.divmod(problem.tied.astype(np.intp), problem.shape[1])]
        # `fixed` in flattened stages, (stages, unknowns): several times quicker to use.
        self._flat_fixed = np.add.outer(prod(problem.shape) * np.arange(stages), problem.fixed)
        self.matrix = problem.create_jacobian()
        self.effects, self.gradients = np.zeros((2, 0, *problem.shape))  # see `Problem.coupling`
        # For an algebraic field, the size of the terms that make it. They may cancel, but its
        # error goes by them.
        self.drives = np.zeros(problem.shape[1])
        self.matrices = [self.matrix] * stages
        self.preconditioning = self.matrix  # what a preconditioner is made of; see `stabilise`
        # Algebraic fields that only an integral may hold, so that the sparse part may be singular.
        held = {name for leaf in problem.couplings for name in names(leaf)}
        self._floating = ~problem.dynamic & np.isin(problem.nodes.fields, list(held))
        self._is_convex = False
        self.each_stage_apart = False  # whether each has a preconditioner of its own matrix
        self._own: list[PETSc.Mat] = []  # a matrix for each stage, once those are needed
        self.columns, self.rows = np.ones(problem.shape[1]), np.ones(problem.shape[1])
        self._known, self._increments = np.zeros(self.shape), np.zeros(self.shape)
        self._state, self._base = np.zeros((2, *problem.shape))
        self._is_at_base = False  # see `set_equation`

    def stabilise(self, wanted: bool) -> None:
        """Have multigrid made of a matrix whose algebraic fields drive no growth, or not."""
        self._is_convex, wanted = wanted, wanted or self._floating.any()
        if wanted and self.preconditioning is self.matrix:
            self.preconditioning = self.problem.create_jacobian()
        elif not wanted and self.preconditioning is not self.matrix:
            self.preconditioning.destroy()
            self.preconditioning = self.matrix

    def set_equation(self, equation: StepEquation, guess: np.ndarray) -> None:
        """Take a new equation, whose first residual must be asked for at `guess`.

        The terms without D are summed once, so that their rounding stays fixed. K acts there on
        start + base, and in each residual on D − base. A single stage has its guess for a base, so
        its first residual, often its only one, needs no second product.
        """
        self._prescribed = guess.take(self._flat_fixed)
        self.equation, problem = equation, self.problem
        self._is_at_base = len(guess) == 1
        if self._is_at_base:
            self._base[:] = guess[0]
        self._known[0] = 0 if equation.load is None else -equation.load
        problem.add_stiffness(np.add(equation.start, self._base, out=self._state), self._known[0])
        self._known[1:] = self._known[0]
        for known, t in zip(self._known, equation.times):
            problem.add_data(t, known)

    def increments(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        """D from the scaled unknown. Dirichlet entries are reset, as multigrid perturbs them."""
        np.multiply(x, self.columns, out=out)
        out.put(self._flat_fixed, self._prescribed)
        return out

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        problem, equation = self.problem, self.equation
        increments = self.increments(x, self._increments)
        out[:] = self._known
        for i, term in enumerate(problem.terms):
            for rate, stage in zip(equation.time_derivative(i, increments[:, :, term.of]), out):
                problem.add_mass(term, rate, stage)
        for increment, t, stage in zip(increments, equation.times, out):
            if not self._is_at_base:  # else `_state` is still as `set_equation` left it
                problem.add_stiffness(np.subtract(increment, self._base, out=self._state), stage)
                np.add(equation.start, increment, out=self._state)
            self._is_at_base = False
            problem.add_varying(self._state, t, stage)
            stage *= self.rows
            if problem.couplings:
                load = 0 if equation.load is None else equation.load.flat[problem.tied]
                misfit = self._state.flat[problem.tied] - problem.tied_values(t) - load
                stage.flat[problem.tied] = misfit / self.columns[self.tied[2]]
        fixed = self._flat_fixed
        out.put(fixed, x.take(fixed) - self._prescribed / self.columns.take(self.fixed[2]))

    def finish(self, out: np.ndarray) -> None:
        """Scale a residual's rows, and drop those of the Dirichlet nodes."""
        out *= self.rows
        out[self.fixed] = out[self.tied] = 0

    def linearisation(self, increments: np.ndarray) -> tuple[np.ndarray, float]:
        """The state and time at which one Jacobian serves all stages best."""
        middle = len(increments) // 2
        return self.equation.start + increments[middle], self.equation.times[middle]

    def assemble(
        self, increments: np.ndarray, sizes: np.ndarray | None, *, exact: bool, reshift: bool
    ) -> bool:
        """Bring the matrices up to date; False if one is not finite.

        `sizes` set new scales. If `exact`, each stage gets a Jacobian at its own state. Unless
        `reshift`, the shifts stay those that the preconditioner was made for.
        """
        problem, equation, stages = self.problem, self.equation, len(increments)
        if reshift:
            self.shifts = equation.shifts()
        if exact and not self._own:
            middle = stages // 2
            self._own = [
                self.matrix if j == middle else problem.create_jacobian() for j in range(stages)
            ]
        self.matrices = self._own if exact else [self.matrix] * stages
        todo = [(j, self.matrices[j]) for j in (range(stages) if exact else [stages // 2])]
        right, left = self.matrix.createVecs()
        peaks = np.zeros(problem.shape[1])
        for j, matrix in todo:
            problem.jacobian(equation.start + increments[j], equation.times[j], self.shifts, matrix)
            matrix.getDiagonal(left)
            diagonal = left.array_r.reshape(problem.shape)
            peaks = np.maximum(peaks, field_sizes(problem.comm, diagonal))
        if finite := bool(np.isfinite(peaks).all()):
            if sizes is not None:
                if not problem.dynamic.all():
                    sizes = self._with_drives(sizes, peaks)
                if not sizes.all():  # a field at rest: judge by what drives it
                    drive = problem.residual(*self.linearisation(increments))
                    drive = field_sizes(problem.comm, drive)
                    sizes = np.where(sizes, sizes, drive / power_of_two(peaks))
                self.columns = power_of_two(np.where(sizes, sizes, sizes.max()))
                self.rows = 1 / (self.columns * power_of_two(peaks))
            left.array_w.reshape(problem.shape)[:] = self.rows
            right.array_w.reshape(problem.shape)[:] = self.columns
            for _, matrix in todo:
                matrix.diagonalScale(left, right)
                matrix.zeroRowsColumnsLocal(problem.fixed)
                if problem.couplings:
                    matrix.zeroRowsLocal(problem.tied)
            if reshift and self.preconditioning is not self.matrix:
                self._precondition(left)
            if problem.couplings:
                self._couple(*self.linearisation(increments))
        left.destroy(), right.destroy()
        return finite

    def _precondition(self, work: PETSc.Vec) -> None:
        """Make `preconditioning` from the matrix."""
        problem, out = self.problem, self.preconditioning
        if self._is_convex:
            convex_part(problem, self.matrix, out)
        else:
            self.matrix.copy(out, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self._floating.any():  # a shift of about the least eigenvalue but 0
            out.getDiagonal(work)
            shift = problem.nodes.total ** (-2 / problem.domain.dim)
            work.array_w.reshape(problem.shape)[:] *= 1 + shift * self._floating
            out.setDiagonal(work)
            out.assemble()

    def _with_drives(self, sizes: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """Find `drives` from the unscaled matrix; the sizes, raised to them."""
        problem, (x, y) = self.problem, self.matrix.createVecs()
        pattern, self.drives = problem.nodes.noise(), np.zeros(len(sizes))
        for i in np.flatnonzero(~problem.dynamic):
            others = np.maximum(sizes, self.drives) * (np.arange(len(sizes)) != i)
            x.array_w[:] = (pattern * others).ravel()
            self.matrix.mult(x, y)
            drive = field_sizes(problem.comm, y.array_r.reshape(problem.shape))[i]
            self.drives[i] = drive / peaks[i] if peaks[i] and np.isfinite(drive) else 0.0
        x.destroy(), y.destroy()
        return np.maximum(sizes, self.drives)

    def _couple(self, state: np.ndarray, t: float) -> None:
        """Bring the Jacobian's part of low rank up to date, scaled like the matrix."""
        effects, gradients = self.problem.coupling(state, t)
        tied = effects[self.tied] / self.columns[self.tied[2]]
        self.finish(effects)
        effects[self.tied], gradients[self.fixed] = tied, 0
        self.effects, self.gradients = effects, gradients * self.columns

    def close(self) -> None:
        if self.preconditioning is not self.matrix:
            self.preconditioning.destroy()
        for matrix in self._own or [self.matrix]:
            matrix.destroy()


def power_of_two(values: np.ndarray) -> np.ndarray:
    """A power of two near each value, and 1 for 0. Scaling by a power of two is exact."""
    return np.ldexp(1.0, np.clip(np.frexp(values)[1], -800, 800))
