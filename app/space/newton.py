"""Solving a step with as little work as its accuracy allows.

The Jacobian and its factor are kept from step to step (`Renewal`), and the last update's residual
is never assembled (`Stopping`). With a good predictor, a step costs one load vector and one solve.
"""

from collections import Counter
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.errors import log
from app.space.equation import StepEquation
from app.space.growth import Excess, Growth
from app.space.parallel import field_sizes, largest, magnitude
from app.space.problem import Problem
from app.space.renewal import Renewal
from app.space.snes import Snes
from app.space.stopping import Stopping
from app.space.system import ScaledSystem

Reason = PETSc.SNES.ConvergedReason
_FAILURES = {
    Reason.DIVERGED_LINEAR_SOLVE: "the linear solver failed",
    -4: "a coefficient became infinite or undefined (NaN)",  # its name varies by release
    Reason.DIVERGED_MAX_IT: "Newton's method did not converge",
    Reason.DIVERGED_LINE_SEARCH: "Newton's line search found no better point",
    Reason.DIVERGED_DTOL: "Newton's method diverged",
}


class Newton:
    """Owns its PETSc objects until `close`. Every method is collective.

    `tolerance` bounds each step's error, relative to each field's magnitude.
    """

    def __init__(self, problem: Problem, stages: int, tolerance: float) -> None:
        self.counts: Counter[str] = Counter()
        self.failure = ""
        self.growth = Growth(problem)
        self.excess = Excess(*np.zeros((3, problem.shape[1])))  # at the last Jacobian
        self._problem, self._system = problem, ScaledSystem(problem, stages)
        self._renewal, self._stopping = Renewal(self._system, self.growth), Stopping(tolerance)
        self._snes: Snes | None = None
        self._symmetric = problem.is_symmetric
        self._work = np.zeros(self._system.shape)
        self._sizes = self._judged = np.zeros(problem.shape[1])
        self._renewals = 0  # within this solve
        self._fresh = self._reported = self._krylov_failed = self._factorise = False

    @property
    def description(self) -> str:
        return self._snes.description if self._snes else ""

    def solve(self, equation: StepEquation, increments: np.ndarray, *, fresh: bool = False) -> bool:
        """Improve the guess in place; its Dirichlet values stay. If False, see `failure`.

        `fresh` renews the Jacobian and its preconditioner at every iteration.
        """
        self._system.set_equation(equation, increments)
        self._judged = np.zeros_like(self._sizes)
        for _ in range(4):
            solved = self._prepare(increments, fresh) and self._iterate(increments, fresh)
            self._renewal.stale |= not solved
            if not solved and self._krylov_failed and self._mend_linear_solver():
                continue
            # With a scale far off, a Krylov method neglects a field, or the line search fails.
            blameless = len(self._sizes) == 1 or not np.isfinite(self._sizes).all()
            if blameless or self._is_scaled() or (solved and self._snes and self._snes.direct):
                break
            self._judged = self._sizes
        if not solved:
            self._stopping.forget()
        return solved

    def set_up(self, equation: StepEquation) -> None:
        """Make the solver and its preconditioner, and solve nothing."""
        self._system.set_equation(equation, rest := np.zeros(self._system.shape))
        self._prepare(rest, fresh=True)

    def damped(self, disturbances: list[np.ndarray]) -> np.ndarray:
        """What a step leaves of a disturbance in each time term: (Σ γM + ∂R/∂U)⁻¹ Σ γM e, about."""
        problem, system = self._problem, self._system
        assert self._snes
        load = np.zeros((1, *problem.shape))
        for term, shift, disturbance in zip(problem.terms, system.shifts, disturbances):
            problem.add_mass(term, shift * disturbance, load[0])
        system.finish(load)
        self._snes.precondition(load)
        return load[0] * system.columns

    def _mend_linear_solver(self) -> bool:
        """After it has failed; False if there is nothing left to try."""
        self._krylov_failed = False
        if self._renewal.blame_lag():
            return True
        if not (self._snes and self._snes.may_factorise):
            return False
        log.warning("Multigrid fails on this problem; a factorisation takes its place.")
        self._close_snes()
        self._snes, self._factorise = None, True
        return True

    def _is_scaled(self) -> bool:
        ratio = self._sizes / self._system.columns
        return bool(np.all((self._sizes < 1e-240) | ((ratio > 1e-3) & (ratio < 1e3))))

    def _prepare(self, increments: np.ndarray, fresh: bool) -> bool:
        """Renew the Jacobian if that pays, or if it must be."""
        problem, system = self._problem, self._system
        factored = bool(self._snes and self._snes.factored)
        due = self._renewal.is_due(increments, self._stopping.rate, factored=factored)
        if not (due or fresh) and self._is_scaled():
            return True
        shifts = system.equation.shifts()
        state, t = system.linearisation(increments)
        self._sizes = field_sizes(problem.comm, state)
        self._sizes = np.maximum(self._sizes, self._judged)
        moved = self._renewal.stale or not self._is_scaled()
        self.excess = self.growth.excess(state, t, shifts)
        definite = self._symmetric and self.excess.is_definite
        if self._snes is None or (self._snes.definite and not definite):
            self._close_snes()
            system.matrix.setOption(PETSc.Mat.Option.SPD, False)
            callbacks = self._residual, self._jacobian, self._judge
            self._snes = Snes(system, *callbacks, definite=definite, factorise=self._factorise)
            moved = True
        whole = moved or fresh or shifts != system.shifts
        return self._renew(increments, self._sizes if whole else None, whole=whole)

    def _renew(self, increments: np.ndarray, sizes: np.ndarray | None, *, whole: bool) -> bool:
        assert self._snes
        if not self._system.assemble(increments, sizes):
            self.failure = "the derivative of a coefficient is infinite or undefined"
            return False
        whole = whole or self._snes.factored or self._renewal.multigrid_is_due
        if whole:
            self._snes.renew_preconditioner()
        self._renewal.note_renewal(increments, preconditioner=whole)
        self.counts.update(jacobians=1, preconditioners=int(whole))
        return True

    def _iterate(self, increments: np.ndarray, fresh: bool) -> bool:
        system, snes, stopping = self._system, self._snes, self._stopping
        assert snes
        self._fresh = fresh or str(snes.user.get("snes_lag_jacobian")) == "1"
        self._renewals = 0
        stopping.begin()
        error = stopping.tolerance * (self._sizes / system.columns).min()
        snes.set_tolerances(error, linear=self._problem.has_constant_jacobian)
        np.divide(increments, system.columns, out=snes.x.array_w.reshape(system.shape))
        reason, iterations, krylov = snes.solve()
        self.counts.update(newton_iterations=iterations, krylov_iterations=krylov)
        # Backtracking calls an update of exactly zero a failure.
        if reason < 0 and not (stopping.done and stopping.updates[-1] == 0):
            self._krylov_failed |= reason == Reason.DIVERGED_LINEAR_SOLVE
            self.failure = _FAILURES.get(reason, f"SNES stopped with reason {reason}")
            return False
        if iterations and not self._reported:
            self._reported = True
            snes.report_unused()
        system.increments(snes.x.array_r.reshape(system.shape), increments)
        self._renewal.wasted += max(0, iterations - 1)
        return True

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        if self._stopping.done:
            f.zeroEntries()  # which ends SNES's iteration
        else:
            shape = self._system.shape
            self._system.residual(x.array_r.reshape(shape), f.array_w.reshape(shape))
            self.counts["residuals"] += 1

    def _jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: Any) -> None:
        system, snes, stopping = self._system, self._snes, self._stopping
        assert snes
        snes.backtrack(not stopping.is_near)
        wanted = stopping.is_slow or (self._fresh and bool(stopping.updates)) or not snes.is_newton
        self._renewals += wanted
        if wanted and not self._problem.has_constant_jacobian:
            self._renew(x.array_r.reshape(system.shape) * system.columns, None, whole=self._fresh)
            if self._renewals > 1:  # so that `_prepare` looks at the growth again
                self._renewal.wasted = np.inf

    def _judge(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Before the line search: is x − step the solution? False, for the step is left alone."""
        update, move = self._measure(x, step)
        if not np.isfinite(self._sizes).all():
            return False
        snes, left = self._snes, 0.0
        assert snes
        if not self._stopping.updates:
            self._renewal.note_move(move)
        if not snes.factored:
            self._renewal.note_krylov(snes.ksp.getIterationNumber())
        if not snes.direct:  # what the Krylov method left, or an unsound preconditioner hid
            residual = snes.ksp.getResidualNorm() / np.sqrt(x.getSize())
            scale = np.max(self._sizes / self._system.columns)
            left = 3 * residual / scale if scale else 0.0
            self._krylov_failed |= residual > 1e3 * max(scale, 1)
        exact = self._problem.has_constant_jacobian and snes.trusted
        self._stopping.judge(update, exact=exact, left=left, renewed=self._renewals > 1)
        return False

    def _measure(self, x: PETSc.Vec, step: PETSc.Vec) -> tuple[float, float]:
        """The update and the whole increment, relative to the new state's sizes, which it keeps."""
        system = self._system
        update = step.array_r.reshape(system.shape)
        state = np.subtract(x.array_r.reshape(system.shape), update, out=self._work)
        local = [_magnitudes(update), _magnitudes(state)]
        state *= system.columns
        state += system.equation.start
        changes, moves, self._sizes = largest(self._problem.comm, [*local, _magnitudes(state)])
        with np.errstate(all="ignore"):
            relative = system.columns / np.maximum(self._sizes, 1e-250)
            return float(np.max(changes * relative)), float(np.max(moves * relative))

    def _close_snes(self) -> None:
        if self._snes:
            self._snes.close()

    def close(self) -> None:
        self._close_snes()
        self._system.matrix.destroy()


def _magnitudes(stages: np.ndarray) -> list[float]:
    return [magnitude(stages[:, :, i]) for i in range(stages.shape[2])]
