"""Solving a step with as little work as its accuracy allows.

The Jacobian and its factor are kept from step to step, so the iteration converges linearly, at a
rate θ that it measures. An update δ leaves an error of θδ/(1 − θ) (Hairer and Wanner, Solving
Ordinary Differential Equations II, IV.8). When that is small enough, the update is the last, and
its residual is never assembled: with a good predictor a step costs one load vector and one solve.
"""

from collections import Counter
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.errors import log
from app.space.equation import StepEquation
from app.space.growth import Growth
from app.space.parallel import field_sizes, largest, magnitude
from app.space.problem import Problem
from app.space.snes import Snes, rejected
from app.space.softening import Softening
from app.space.system import ScaledSystem

SLOW = 0.25  # a rate at which the Jacobian is renewed at once
NEAR = 1e-4  # a relative update below which no line search is needed
NOISE = 1e-8  # the largest relative update that may be put down to rounding


class Newton:
    """Owns its PETSc objects until `close`. Every method is collective."""

    def __init__(self, problem: Problem, stages: int, tolerance: float) -> None:
        self.counts: Counter[str] = Counter()
        self.tolerance = tolerance  # on each step's error, relative to each field's magnitude
        self.failure = ""
        self.growth = Growth(problem)
        self.excess = np.zeros((problem.shape[1], 3))  # of `growth`, at the last Jacobian
        self._problem, self._softening = problem, Softening(problem, self.growth)
        self._system = ScaledSystem(problem, stages)
        self._snes: Snes | None = None
        self._symmetric = problem.is_symmetric
        self._work = np.zeros(self._system.shape)
        self._sizes = self._judged = np.zeros(problem.shape[1])
        self._rate = 0.5
        self._first_update = np.inf
        self._stale = True
        self._wasted = 0  # iterations beyond one a step, since the last Jacobian
        self._krylov_best, self._krylov_last = np.inf, 0.0  # iterations of a solve
        self._reported = self._krylov_failed = self._factorise = False

    @property
    def description(self) -> str:
        return self._snes.description if self._snes else ""

    def solve(self, equation: StepEquation, increments: np.ndarray, *, fresh: bool = False) -> bool:
        """Improve the guess in place; its Dirichlet values stay. If False, see `failure`.

        `fresh` renews the Jacobian and its preconditioner at every iteration.
        """
        self._system.set_equation(equation, increments)
        self._judged = np.zeros_like(self._sizes)
        for _ in range(3):
            solved = self._prepare(increments, fresh) and self._iterate(increments, fresh)
            self._stale |= not solved
            if not solved and self._krylov_failed and self._snes and self._snes.may_factorise:
                log.warning("Multigrid fails on this problem; a factorisation takes its place.")
                self._close_snes()
                self._snes, self._factorise = None, True
                continue
            # With a scale far off, a Krylov method neglects a field, or the line search fails.
            blameless = len(self._sizes) == 1 or not np.isfinite(self._sizes).all()
            if blameless or self._is_scaled() or (solved and self._snes and self._snes.direct):
                break
            self._judged = self._sizes
        if not solved:
            self._first_update, self._rate = np.inf, 0.5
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

    def _is_scaled(self) -> bool:
        ratio = self._sizes / self._system.columns
        return bool(np.all((self._sizes < 1e-240) | ((ratio > 1e-3) & (ratio < 1e3))))

    def _prepare(self, increments: np.ndarray, fresh: bool) -> bool:
        """Renew the Jacobian if that pays, or if it must be."""
        problem, system = self._problem, self._system
        shifts = system.equation.shifts()
        if not self._stale and self._softening.is_due():
            end = system.equation.start + increments[-1], system.equation.times[-1]
            self._stale = self._softening.has_halved(*end, system.shifts)
        if not (self._stale or fresh):
            change = max(max(a / b, b / a) for a, b in zip(shifts, system.shifts))
            # Ski rental: pay for a Jacobian once as much has been lost for want of one.
            factor = np.sqrt(problem.nodes.total) / 10 if self._snes and self._snes.factored else 0
            price = max(3, factor / len(increments) ** 2)
            pays = self._wasted >= price and self._rate > 3e-3 and not problem.has_constant_jacobian
            if change <= (1 if len(increments) == 1 else 2.5) and not pays and self._is_scaled():
                return True
        state, t = system.linearisation(increments)
        self._sizes = field_sizes(problem.comm, state)
        self._sizes = np.maximum(self._sizes, self._judged)
        moved = self._stale or not self._is_scaled()
        self.excess = self.growth.excess(state, t, shifts)
        definite = self._symmetric and bool(np.all(self.excess[:, [0, 2]] <= 0))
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
        whole = whole or self._snes.factored or self._krylov_last > 2 * self._krylov_best
        if whole:
            self._snes.renew_preconditioner()
            self._krylov_best = np.inf
        self._softening.remember(*self._system.linearisation(increments), self._system.shifts)
        self.counts.update(jacobians=1, preconditioners=int(whole))
        self._stale, self._wasted = False, 0
        return True

    def _iterate(self, increments: np.ndarray, fresh: bool) -> bool:
        problem, system, snes = self._problem, self._system, self._snes
        assert snes
        self._fresh = fresh or str(snes.user.get("snes_lag_jacobian")) == "1"
        self._updates: list[float] = []
        self._done, self._renewals = False, 0
        self._exact = problem.has_constant_jacobian and snes.trusted
        # With a good preconditioner, the preconditioned residual is about the error.
        floor = 0.03 * self.tolerance * np.sqrt(snes.x.getSize())
        rtol = 1e-13 if problem.has_constant_jacobian else 1e-3
        if "pc_type" in snes.user:  # it may be a weak one
            rtol, floor = 1e-6, 0.0
        snes.set_tolerances(rtol, floor * (self._sizes / system.columns).min())
        np.divide(increments, system.columns, out=snes.x.array_w.reshape(system.shape))
        try:
            snes.snes.solve(None, snes.x)
        except PETSc.Error as error:
            if snes.user:
                raise rejected(error) from None
            raise
        iterations = snes.snes.getIterationNumber()
        self.counts.update(
            newton_iterations=iterations, krylov_iterations=snes.snes.getLinearSolveIterations()
        )
        # Backtracking calls an update of exactly zero a failure.
        still = self._updates[-1:] == [0.0] and self._done
        if (reason := snes.snes.getConvergedReason()) < 0 and not still:
            self._krylov_failed |= reason == -3
            self.failure = _FAILURES.get(reason, f"SNES stopped with reason {reason}")
            return False
        if iterations and not self._reported:
            self._reported = True
            snes.report_unused()
        system.increments(snes.x.array_r.reshape(system.shape), increments)
        self._wasted += max(0, iterations - 1)
        return True

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        if self._done:
            f.zeroEntries()
        else:
            shape = self._system.shape
            self._system.residual(x.array_r.reshape(shape), f.array_w.reshape(shape))
            self.counts["residuals"] += 1

    def _jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: Any) -> None:
        system, updates = self._system, self._updates
        assert self._snes
        self._snes.backtrack((updates[-1] if updates else self._first_update) > NEAR)
        slow = len(updates) > 1 and updates[-1] > SLOW * updates[-2]
        wanted = slow or (self._fresh and bool(updates)) or not self._snes.is_newton
        self._renewals += wanted
        if wanted and not self._problem.has_constant_jacobian:
            increments = x.array_r.reshape(system.shape) * system.columns
            self._renew(increments, None, whole=self._fresh)
            self._wasted = 1000 if self._renewals > 1 else 0  # so `_prepare` looks at the growth

    def _judge(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Before the line search: is x − step the solution?"""
        system, updates = self._system, self._updates
        assert self._snes
        update = step.array_r.reshape(system.shape)
        state = np.subtract(x.array_r.reshape(system.shape), update, out=self._work)
        local = [_magnitudes(update), _magnitudes(state)]
        state *= system.columns
        state += system.equation.start
        changes, moves, self._sizes = largest(self._problem.comm, [*local, _magnitudes(state)])
        with np.errstate(all="ignore"):
            relative = system.columns / np.maximum(self._sizes, 1e-250)
            delta, move = float(np.max(changes * relative)), float(np.max(moves * relative))
        if not np.isfinite(self._sizes).all():
            return False
        if updates:
            self._rate = delta / updates[-1] if updates[-1] else 0.0
            rate = min(2 * self._rate, (1 + self._rate) / 2)
        else:
            # The Jacobian ages, so a rate that is not measured is taken to grow.
            rate = self._rate = min(0.5, 1.2 * max(self._rate, 2e-3))
            self._first_update = delta
            self._softening.drift += move
        updates.append(delta)
        error = delta * rate / (1 - rate) if rate < 1 else delta
        error = 0.0 if self._exact else error
        if not self._snes.direct:  # what the Krylov method left, or an unsound preconditioner hid
            left = self._snes.ksp.getResidualNorm() / np.sqrt(x.getSize())
            scale = np.max(self._sizes / system.columns)
            error = max(error, 3 * left / scale if scale else 0.0)
            self._krylov_failed |= left > 1e3 * max(scale, 1)
        self._done = error <= self.tolerance
        if not self._done and rate >= 1 and self._renewals > 1 and delta < NOISE:
            self._accept_noise(delta)
        if not self._snes.factored:
            self._rate_preconditioner()
        return False

    def _accept_noise(self, delta: float) -> None:
        """Fresh Jacobians no longer help: this is as accurate as the problem can be computed."""
        if self.tolerance <= 1e-10 < 2 * delta:
            log.warning(
                f"Rounding, or a coefficient that is not smooth, limits each step to a relative "
                f"accuracy of about {2 * delta:.0e}."
            )
        self.tolerance, self._done = 2 * delta, True

    def _rate_preconditioner(self) -> None:
        assert self._snes
        if (iterations := self._snes.ksp.getIterationNumber()) > 0:
            self._krylov_last = iterations
            if np.isinf(self._krylov_best):
                self._krylov_best = iterations

    def _close_snes(self) -> None:
        if self._snes:
            self._snes.close()

    def close(self) -> None:
        self._close_snes()
        self._system.matrix.destroy()


def _magnitudes(stages: np.ndarray) -> list[float]:
    return [magnitude(stages[:, :, i]) for i in range(stages.shape[2])]


_FAILURES = {
    -3: "the linear solver failed",
    -4: "a coefficient became infinite or undefined (NaN)",
    -5: "Newton's method did not converge",
    -6: "Newton's line search found no better point",
    -9: "Newton's method diverged",
}
