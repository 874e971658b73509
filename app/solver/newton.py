"""Newton's method on one step's equations, through SNES.

By default the Jacobian and its factor are kept from step to step (`JacobianLag`), and the last
update's residual is never assembled (`ConvergenceTest`). With a good predictor, a step then costs
one load vector and one solve.

`Newton.solve` calls `_update_jacobian`, then `_iterate`. In each iteration SNES calls back
`_on_residual` and `_on_jacobian`, solves the linear system, and calls `_on_update`, which runs the
convergence test. Once that is met, `_on_residual` returns zero, and so SNES stops.
"""

from collections import Counter
from dataclasses import dataclass
from math import isfinite
from operator import mul
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.errors import log
from app.machine.collectives import field_sizes, largest, magnitude
from app.solver.convergence import ConvergenceTest
from app.solver.equation import StepEquation, ratio
from app.solver.growth import GrowthBounds, ReactionGrowth
from app.solver.lagging import JacobianLag
from app.solver.snes import Snes
from app.solver.system import ScaledSystem
from app.space.problem import Problem

Reason = PETSc.SNES.ConvergedReason
_FAILURES = {
    Reason.DIVERGED_LINEAR_SOLVE: "the linear solver failed",
    -4: "a coefficient became infinite or undefined (NaN)",  # its name varies by release
    Reason.DIVERGED_MAX_IT: "Newton's method did not converge",
    Reason.DIVERGED_LINE_SEARCH: "Newton's line search found no better point",
    Reason.DIVERGED_DTOL: "Newton's method diverged",
}
_STOPPING = {"snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test"}
STAGEWISE_SOLVES = (
    24  # after which one Jacobian for all stages is tried again, at one slow iteration
)
FAR = 0.02  # an update after which the stages' own Jacobians are worth making anew
SCALE_RANGE = 1e3  # how far a field may move from its scale before the system is scaled again
UNFINISHED = 1e-7  # an error that a user's own stopping rule may leave without a warning
UNFINISHED_TOLERANCES = 100  # or this many tolerances, if more: the check is only an estimate
MOST_PASSES = 4  # of one solve: room for two stronger preconditioners and a rescaling
KRYLOV_SAFETY = 3  # a heuristic margin: the preconditioned residual only approximates the error
TINY, NEGLIGIBLE = 1e-250, 1e-240  # a floor against division by 0; a field near it counts as 0


@dataclass(frozen=True)
class Variant:
    """The settings of one Newton solve. The default has a lagged Jacobian and a line search."""

    lagged: bool = True  # else every iteration has a new Jacobian, for each stage its own
    line_search: bool = True
    iterations: int = 40  # at the rate `convergence.SLOW`, rounding is reached in about 27
    strict: float = 0.0  # see `ConvergenceTest.begin`


LAGGED, FULL = Variant(), Variant(lagged=False)


class Newton:
    """Newton's method for a `StepEquation`.

    Owns its PETSc objects until `close`. Every method is collective.

    `tolerance` bounds each step's error, relative to each field's magnitude or its entry in
    `floors`, whichever is larger.
    """

    def __init__(self, problem: Problem, stages: int, tolerance: float) -> None:
        self.may_factorise = True  # where multigrid fails
        self.counts: Counter[str] = Counter()
        self.failure = ""  # why the last solve failed
        self.convergence = ConvergenceTest(tolerance)
        self.growth = ReactionGrowth(problem)
        self.bounds = GrowthBounds(*np.zeros((3, problem.shape[1])))  # at the last Jacobian
        self.sizes = self.floors = np.zeros(problem.shape[1])  # `sizes` are the last iterate's
        self._problem, self._system = problem, ScaledSystem(problem, stages)
        self._lag = JacobianLag(self._system, self.growth)
        self._snes: Snes | None = None
        self._may_warn_of_stop = True  # until the user's stopping rule has had its warning
        self._stagewise = 0  # the number of solves for which each stage still gets its own Jacobian
        self._assembled_for: np.ndarray | None = None  # the stages' times at the last Jacobian
        self._symmetric = problem.is_symmetric
        self._solution, self._work = np.zeros((2, *self._system.shape))
        self._variant, self._new_jacobians, self._krylov_failed = LAGGED, 0, False

    @property
    def description(self) -> str:
        """The linear solver, as "Krylov method + preconditioner"."""
        return self._snes.description if self._snes else ""

    @property
    def drives(self) -> np.ndarray:
        """See `ScaledSystem.drives`."""
        return self._system.drives

    def solve(
        self, equation: StepEquation, increments: np.ndarray, variant: Variant = LAGGED
    ) -> bool:
        """Improve the guess in place; its Dirichlet values stay. If False, see `failure`."""
        self._system.set_equation(equation, increments)
        self._variant, least = variant, self.floors
        for _ in range(MOST_PASSES):
            self._krylov_failed = False
            solved = self._update_jacobian(increments, least) and self._iterate(increments)
            self._lag.stale |= not solved
            if not solved and self._krylov_failed and self._strengthen_preconditioner():
                continue
            if not self._needs_rescaling(solved):
                break
            least = self.sizes
        if not solved:
            self.convergence.forget()
        return solved

    def linearise(self, equation: StepEquation) -> bool:
        """Make the Jacobian and its preconditioner at the step's start, and solve nothing."""
        self._system.set_equation(equation, rest := np.zeros(self._system.shape))
        self._variant, self._lag.stale = LAGGED, True
        return self._update_jacobian(rest, self.floors)

    def response(self, load: np.ndarray) -> np.ndarray:
        """(Σ γM + ∂R/∂U)⁻¹ load, with the last Jacobian and its shifts γ; to a few digits."""
        assert self._snes
        scaled = load[None].copy()
        self._system.finish(scaled)
        self._snes.solve_stage(scaled)
        return scaled[0] * self._system.columns

    @property
    def shifts(self) -> list[Any]:
        """The factors γ of the mass matrices in the last Jacobian."""
        return self._system.shifts

    def diagonal(self) -> np.ndarray:
        """The last Jacobian's diagonal, unscaled, in the shape of a state."""
        system, vector = self._system, self._system.matrices[-1].getDiagonal()
        values = vector.array_r.reshape(self._problem.shape) / (system.rows * system.columns)
        vector.destroy()
        return values

    def damped(self, disturbances: list[np.ndarray]) -> np.ndarray:
        """What a step leaves of a disturbance e in each time term: the response to Σ γM e."""
        problem, load = self._problem, np.zeros(self._problem.shape)
        for term, shift, disturbance in zip(problem.terms, self._system.shifts, disturbances):
            problem.add_mass(term, shift * disturbance, load)
        return self.response(load)

    def _update_jacobian(self, increments: np.ndarray, least: np.ndarray) -> bool:
        """Before iterating, assemble a Jacobian if one is due; False if it is not finite."""
        problem, system = self._problem, self._system
        factored = bool(self._snes and self._snes.factored)
        due = self._lag.is_due(increments, self.convergence.rate, factored=factored)
        self._stagewise = max(self._stagewise - 1, 0)
        if self._variant.lagged and not due and self._is_scaled():
            if self._stagewise and self._assembled_for is not system.equation.times:
                return self._assemble(increments, None, preconditioner=False)
            return True
        shifts = system.equation.shifts()
        state, t = system.linearisation(increments)
        self.sizes = np.maximum(field_sizes(problem.comm, state), least)
        self.bounds = self.growth.bounds(state, t, shifts)
        definite = self._symmetric and self.bounds.is_definite
        if self._snes is None or (self._snes.definite and not definite):
            self._create_snes(definite=definite, factorise=factored)
        anew = self._lag.stale or not self._is_scaled() or ratio(problem, shifts, system.shifts) > 1
        anew = anew or not self._variant.lagged
        finite = self._assemble(increments, self.sizes if anew else None, preconditioner=anew)
        self.sizes = np.maximum(self.sizes, system.drives)
        return finite

    def _create_snes(self, *, definite: bool, factorise: bool) -> None:
        if self._snes:
            self._snes.close()
        self._system.matrix.setOption(PETSc.Mat.Option.SPD, False)
        callbacks = self._on_residual, self._on_jacobian, self._on_update
        self._snes = Snes(self._system, *callbacks, definite=definite, factorise=factorise)
        self._lag.stale = True

    def _assemble(
        self, increments: np.ndarray, sizes: np.ndarray | None, *, preconditioner: bool
    ) -> bool:
        """Assemble the Jacobian, rescaled to `sizes` if given; False if it is not finite."""
        assert self._snes
        system, apart = self._system, not self._variant.lagged
        preconditioner = preconditioner or self._snes.direct or self._lag.preconditioner_is_due
        exact, system.each_stage_apart = apart or self._stagewise > 0, apart
        if not system.assemble(increments, sizes, exact=exact, reshift=preconditioner):
            self.failure = "the derivative of a coefficient is infinite or undefined"
            return False
        self._assembled_for = system.equation.times
        if preconditioner:
            self._snes.renew_preconditioner()
        if self._variant.lagged:
            self._lag.note_jacobian(increments, preconditioner=preconditioner)
        else:  # made for a hard step, and unfit for the next
            self._lag.stale = True
        self.counts.update(jacobians=1, preconditioners=int(preconditioner))
        return True

    def _iterate(self, increments: np.ndarray) -> bool:
        """Have SNES iterate; it calls `_on_residual`, `_on_jacobian` and `_on_update` in turn."""
        system, snes, convergence = self._system, self._snes, self.convergence
        assert snes
        self._new_jacobians = 0
        convergence.begin(self._variant.strict)
        self._set_krylov_tolerances()
        np.divide(increments, system.columns, out=snes.x.array_w.reshape(system.shape))
        reason, iterations, krylov = snes.solve(self._variant.iterations)
        self.counts["newton_iterations"] += iterations
        self.counts["krylov_iterations"] += krylov
        if not convergence.converged:
            if reason < 0:
                self._krylov_failed |= reason == Reason.DIVERGED_LINEAR_SOLVE
                self.failure = _FAILURES.get(reason, f"SNES stopped with reason {reason}")
                return False
            self._solution[:] = snes.x.array_r.reshape(system.shape)
            if self._may_warn_of_stop and not (snes.is_newton and _STOPPING.isdisjoint(snes.user)):
                self._check_user_stop()
        system.increments(self._solution, increments)
        self._lag.wasted += max(0, iterations - 1)
        return True

    def _set_krylov_tolerances(self) -> None:
        """By the last iterate's sizes, which at first are those of another solve."""
        assert self._snes
        if not self._snes.direct:
            error = self.convergence.tolerance * float((self.sizes / self._system.columns).min())
            self._snes.set_tolerances(error, linear=self._problem.has_constant_jacobian)

    def _on_residual(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """SNES's residual function. Gives zero, with no assembly, once the test is met."""
        if self.convergence.converged:
            f.zeroEntries()  # which ends SNES's iteration
        else:
            shape = self._system.shape
            self._system.residual(x.array_r.reshape(shape), f.array_w.reshape(shape))
            self.counts["residuals"] += 1

    def _on_jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: Any) -> None:
        """SNES's Jacobian function. Keeps a lagged matrix unless convergence is slow."""
        system, snes, convergence = self._system, self._snes, self.convergence
        assert snes
        snes.backtrack(self._variant.line_search and not convergence.is_near)
        always = not (self._variant.lagged and snes.may_lag)
        if system.shape[0] > 1:
            snes.expect(convergence.rate)
            # Even a fresh Jacobian is slow if the stages differ much, as where a front moves.
            is_fresh = self._assembled_for is system.equation.times
            if convergence.is_slow and (is_fresh or self._stagewise):
                self._stagewise = STAGEWISE_SOLVES
        is_far = self._stagewise and convergence.updates and convergence.updates[-1] > FAR
        if convergence.is_slow or is_far or (always and convergence.updates) or not snes.is_newton:
            self._new_jacobians += 1
            if not self._problem.has_constant_jacobian:
                increments = x.array_r.reshape(system.shape) * system.columns
                self._assemble(increments, None, preconditioner=always)
                if self._new_jacobians > 1:  # so that the next solve renews `bounds` too
                    self._lag.wasted = np.inf

    def _on_update(self, x: PETSc.Vec, update: PETSc.Vec) -> bool:
        """SNES's line-search pre-check: test whether x − update is the solution.

        The verdict goes to `convergence.converged`. The result is always False, which tells SNES
        that the update was not changed.
        """
        snes, krylov_error = self._snes, 0.0
        assert snes
        change, move = self._measure(x, update)
        if not all(map(isfinite, self.sizes.tolist())):
            return False
        if not self.convergence.updates:
            self._lag.note_move(move)
        if not snes.direct:
            self._lag.note_krylov(*snes.effort, factored=snes.factored)
            # What the Krylov method left, or an unsound preconditioner hid.
            residual = snes.ksp.getResidualNorm() / np.sqrt(x.getSize())
            scale = np.max(self.sizes / self._system.columns)
            krylov_error = KRYLOV_SAFETY * residual / scale if scale else 0.0
            self._krylov_failed |= residual > SCALE_RANGE * max(scale, 1)
        linear = self._problem.has_constant_jacobian and snes.trusted
        renewed = self._new_jacobians > 1
        self.convergence.test(change, linear=linear, krylov_error=krylov_error, renewed=renewed)
        if not self.convergence.converged:
            self._set_krylov_tolerances()
        return False

    def _measure(self, x: PETSc.Vec, update: PETSc.Vec) -> tuple[float, float]:
        """The relative sizes of the update and of the increment. Stores the new iterate."""
        system, change = self._system, update.array_r.reshape(self._system.shape)
        np.subtract(x.array_r.reshape(system.shape), change, out=self._solution)
        state = np.multiply(self._solution, system.columns, out=self._work)
        state += system.equation.start
        local = [_magnitudes(each) for each in (change, self._solution, state)]
        changes, moves, sizes = largest(self._problem.comm, local).tolist()
        sizes = list(map(max, sizes, self.floors.tolist(), system.drives.tolist()))
        self.sizes = np.array(sizes)
        relative = [c / max(size, TINY) for c, size in zip(system.columns.tolist(), sizes)]
        return max(map(mul, changes, relative)), max(map(mul, moves, relative))

    def _check_user_stop(self) -> None:
        """SNES has stopped by a rule from solver.petsc: warn if the step is far from solved."""
        system = self._system
        system.residual(self._solution, self._work)
        errors = [self.response(stage / system.rows) for stage in self._work]
        error = largest(self._problem.comm, _magnitudes(np.array(errors)))
        size = field_sizes(self._problem.comm, system.equation.start)
        size = np.maximum(
            size, field_sizes(self._problem.comm, self._solution[-1] * system.columns)
        )
        if np.any(
            error > max(UNFINISHED, UNFINISHED_TOLERANCES * self.convergence.tolerance) * size
        ):
            self._may_warn_of_stop = False
            log.warning(
                "solver.petsc: these options stop the iteration before a step is solved, so the "
                "results are less accurate than the scheme. Tighten or remove snes_type, "
                "snes_rtol, snes_atol and snes_stol."
            )

    def _is_scaled(self) -> bool:
        """Whether each field's magnitude is within SCALE_RANGE of its scale in the system."""
        return all(
            size < NEGLIGIBLE or 1 / SCALE_RANGE < size / scale < SCALE_RANGE
            for size, scale in zip(self.sizes.tolist(), self._system.columns.tolist())
        )

    def _needs_rescaling(self, solved: bool) -> bool:
        """Whether to solve again with new scales, since bad ones hide a field or fail the solve."""
        if len(self.sizes) == 1 or not np.isfinite(self.sizes).all() or self._is_scaled():
            return False
        return not (solved and self._snes and self._snes.direct)

    def _strengthen_preconditioner(self) -> bool:
        """Stop lagging multigrid, or else factorise; False if neither is left to try."""
        if self._lag.stop_lagging_preconditioner():
            return True
        if not (self.may_factorise and self._snes and self._snes.may_factorise):
            return False
        log.warning("Multigrid fails on this problem; a factorisation takes its place.")
        self._create_snes(definite=self._snes.definite, factorise=True)
        return True

    def close(self) -> None:
        if self._snes:
            self._snes.close()
        self._system.close()


def _magnitudes(stages: np.ndarray) -> list[float]:
    return [magnitude(stages[:, :, i]) for i in range(stages.shape[2])]
