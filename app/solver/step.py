"""Finding the solution of a step that continues the last state. Start reading at `solve`.

The scheme supplies a predictor, and Newton's method iterates from it. If that fails, full Newton,
pseudo-transient continuation and continuation in the coefficients are the fall-backs.

A barrier is a value of a field at which a coefficient has a pole, an infinite slope or a change of
sign. Beyond it the forms use an extension of the coefficient (`space/ranges.py`). If the data drive
a field across a barrier, the barrier is dropped and the step is solved again.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from app.errors import RunError, log
from app.machine.collectives import field_sizes, largest, magnitude
from app.solver.equation import StepEquation
from app.solver.newton import FULL, LAGGED, Newton, Variant
from app.space.problem import Problem

type Method = Callable[[StepEquation, np.ndarray], bool]

# Of a field's peak. Below it, a nonlinear term's own rounding may exceed what is left of the field.
FADED = 1e-6
NEARBY = 0.1  # of a field's peak: a state this close to a barrier may reach it within a step
# Heuristics of the fall-backs. Each trades the work spent on a hard step against giving up early.
SMOOTHING_RATIO = 10  # by which each stage of continuation narrows the smoothing
UNDAMPED_ITERATIONS = 20  # of Newton's method without a line search, in one such stage
FINAL_ITERATIONS = 100  # in the last stage, which has the true coefficients
STRICT_MARGIN = 10  # by which the last update must be smaller than the smoothing's width
PSEUDO_STEPS = 200  # at most, in pseudo-transient continuation
DAMPING_RISE, DAMPING_FALL = 10, 2  # after a failed pseudo-step, and after a solved one
MOST_DAMPING = 1e4  # more damped pseudo-steps would hardly move
SETTLED = 1e-2  # of the increment: after a smaller pseudo-step, full Newton takes over


class StepSolver:
    """Solves one step's equations by Newton's method, with fall-backs.

    With steps of a `fixed` length every fall-back is tried. Otherwise most are skipped, since the
    caller can shorten the step. Owns `newton` until `close`. Every method is collective.
    """

    def __init__(self, problem: Problem, stages: int, tolerance: float, *, fixed: bool) -> None:
        self.newton = Newton(problem, stages, tolerance)
        self.problem, self._fixed = problem, fixed
        self.least = np.zeros(problem.shape[1])  # the least scale of each field's error
        self._started = self.was_ambiguous = False
        domain = problem.domain
        sizes = domain.mesh.h(domain.dim, domain.cells.entities) if problem.ranges.limits else []
        self._finest = -largest(problem.comm, -np.min(sizes, initial=np.inf))[0]

    def give_up_early(self) -> None:
        """From now on, fail rather than turn to a method that may take far longer."""
        self._fixed, self.newton.may_factorise = False, False

    def solve(self, equation: StepEquation, increments: np.ndarray) -> bool:
        """Turn the predicted increments into the solution. If False, see `newton.failure`."""
        while self._find_root(equation, increments):
            if self.problem.is_linear:
                return True
            if self._update_peaks(equation, increments):
                continue
            ranges, stages = self.problem.ranges, zip(increments, equation.times)
            found = (ranges.breached(equation.start, each, t) for each, t in stages)
            if not ranges.limits or not (limit := next(filter(None, found), None)):
                return True
            assert limit.barrier
            if limit.barrier.beyond:
                self.newton.failure = (
                    f"the data drive {limit.name} to where {limit.barrier.key} "
                    f"{limit.barrier.beyond}"
                )
                return False
            limit.passed += 1
            ranges.place()
        return False

    def solve_or_raise(self, equation: StepEquation, increments: np.ndarray) -> None:
        """Turn the predicted increments into the solution, or raise RunError."""
        if not self.solve(equation, increments):
            advice = "take more steps, or set time.tolerance to have them chosen"
            t, cause = equation.times[-1], self.newton.failure
            raise failure(self.problem, equation.start, t, cause, advice)

    def _find_root(self, equation: StepEquation, increments: np.ndarray) -> bool:
        """Try Newton's method from the predictor, then each fall-back from the last state."""
        problem, newton = self.problem, self.newton
        set_boundary(problem, equation, increments)
        steep = self._is_steep(equation, increments)
        if self._fixed and not self._started:
            newton.bounds = newton.growth.bounds(equation.start, 0.0, equation.shifts())
        # With no predictor to go by, Newton's method may head for an unstable root.
        skip_newton = self.is_ambiguous(equation) and not (self._started or problem.is_linear)
        self._started = True
        variant = _undamped_newton(problem.ranges.resolution) if steep else LAGGED
        if not skip_newton and newton.solve(equation, increments, variant):
            return True
        methods: list[Method] = [self._continuation] if steep else []
        if self._fixed:
            methods += [] if self.is_ambiguous(equation) else [self._full_newton]
            methods += [self._pseudo_transient]
            methods += [self._continuation] if problem.ranges.limits and not steep else []
        newton.counts["retries"] += bool(methods) and not skip_newton
        for method in methods:
            increments[:] = 0
            set_boundary(problem, equation, increments)
            if method(equation, increments):
                return True
        return False

    def _full_newton(self, equation: StepEquation, increments: np.ndarray) -> bool:
        return self.newton.solve(equation, increments, FULL)

    def _continuation(self, equation: StepEquation, increments: np.ndarray) -> bool:
        """Continuation from coefficients that are straight near their barriers to the true ones."""
        ranges, newton = self.problem.ranges, self.newton
        smoothing, solved = 1.0, True
        while smoothing > ranges.resolution and (solved or self._fixed):
            ranges.place(smoothing)
            solved = newton.solve(equation, increments, _undamped_newton(smoothing))
            smoothing /= SMOOTHING_RATIO
        ranges.place()
        last = replace(_undamped_newton(ranges.resolution), iterations=FINAL_ITERATIONS)
        return (solved or self._fixed) and newton.solve(equation, increments, last)

    def _pseudo_transient(self, equation: StepEquation, increments: np.ndarray) -> bool:
        """Pseudo-transient continuation: damped steps, each with one root, to a stable root."""
        problem, newton = self.problem, self.newton
        damping, before = 1.0, 0.0
        for _ in range(PSEUDO_STEPS):
            state, t = equation.start + increments[-1], equation.times[-1]
            ratio = newton.growth.bounds(state, t, equation.shifts()).ratio
            trial = increments.copy()
            anchored = equation.anchored(problem, increments, damping * np.maximum(ratio, 1))
            if not newton.solve(anchored, trial):
                if (damping := DAMPING_RISE * damping) > MOST_DAMPING:
                    return False
                continue
            change, total = largest(problem.comm, [magnitude(trial - increments), magnitude(trial)])
            increments[:] = trial
            if damping == 1 and change <= min(before, SETTLED * total):
                if self._full_newton(equation, trial):
                    increments[:] = trial
                    return True
                break
            damping, before = max(1.0, damping / DAMPING_FALL), change
        newton.failure = "its equations seem to have no solution near the last state"
        return False

    def _is_steep(self, equation: StepEquation, increments: np.ndarray) -> bool:
        """Whether a slope next to a barrier is so large that a lagged Jacobian would mislead."""
        problem, ranges, steep = self.problem, self.problem.ranges, False
        for limit in ranges.limits:
            if not (barrier := limit.barrier):
                continue
            i, t = limit.field, equation.times[-1]
            lowest = equation.start[:, i] + limit.side * np.maximum(
                limit.side * increments[:, :, i], 0
            ).max(axis=0)
            near = limit.side * (barrier.level - lowest) <= NEARBY * ranges.peaks[i]
            if barrier.steep or limit.transport:
                steep |= barrier.steep and near.any()
                continue
            ends = equation.start.copy(), equation.start.copy()
            ends[0][:, i], ends[1][:, i] = barrier.level, barrier.level - limit.side * barrier.scale
            inertia = self.newton.growth.inertia(i, equation.shifts())
            for coefficient, at in ranges.productions(i):
                first, second = (problem.nodes.sample("", coefficient, t, end) for end in ends)
                depth = 1.0 if isinstance(at, slice) else self._finest
                stiff = np.abs(second - first) > inertia * depth * barrier.scale / 2
                steep |= (near & stiff)[at].any()
        return bool(ranges.limits and largest(problem.comm, steep)[0])

    def _update_peaks(self, equation: StepEquation, increments: np.ndarray) -> bool:
        """Update each field's peak, and with it the barriers' chords and the error's scale.

        True if a field has just left zero or a barrier: its chord had no scale, so the
        step must be solved again.
        """
        ranges, sizes = self.problem.ranges, self.newton.sizes
        steep = [limit.field for limit in ranges.limits if limit.barrier and limit.barrier.steep]
        unfit = any(ranges.peaks[i] == 0 < sizes[i] for i in steep)
        if ranges.limits:
            unfit |= ranges.widen(equation.start + increments)
        ranges.peaks = np.maximum(ranges.peaks, sizes)
        ranges.place()
        self.newton.floors = np.maximum(FADED * ranges.peaks, self.least)
        for i in steep:
            self.newton.floors[i] = ranges.peaks[i]
        return unfit

    def is_ambiguous(self, equation: StepEquation) -> bool:
        """Whether a step of fixed length may have several solutions. Warns once for one field."""
        growth, t = self.newton.growth, equation.times[-1]
        for i, margin in enumerate(self.newton.bounds.margin if self._fixed else ()):
            if margin > 0 and margin > growth.damping(i, equation.start, t, margin):
                # In a system, other fields may limit the growth; `Verification` checks that.
                if not self.was_ambiguous and self.problem.shape[1] == 1:
                    log.warning(
                        f"field.{self.problem.nodes.fields[i]}: near t = {t:.3g} the step is too "
                        "long to be sure of a unique solution, for the reaction grows faster "
                        "than one step and diffusion hold it back. Take more steps, or set "
                        "time.tolerance to have them chosen."
                    )
                self.was_ambiguous = True
                return True
        return False

    def close(self) -> None:
        self.newton.close()


def _undamped_newton(resolution: float) -> Variant:
    """Newton's method for a sink that is steep within `resolution` of a barrier.

    Such a sink is concave, so full updates approach the root from one side, and a line search would
    only slow them. Updates that do not converge soon are taken to cycle round a kink.
    """
    return Variant(
        lagged=False,
        line_search=False,
        iterations=UNDAMPED_ITERATIONS,
        strict=resolution / STRICT_MARGIN,
    )


def set_boundary(problem: Problem, equation: StepEquation, increments: np.ndarray) -> None:
    """Give the increments their Dirichlet values."""
    if not any(conditions.moving for conditions in problem.conditions):
        for increment in increments:
            increment.put(problem.fixed, 0)
        return
    for increment, t in zip(increments, equation.times):
        target = equation.start.copy()
        problem.impose(target, t)
        increment.put(problem.fixed, (target - equation.start).take(problem.fixed))


def failure(problem: Problem, state: np.ndarray, t: float, cause: str, advice: str) -> RunError:
    """The error that ends a run at a step that cannot be made. Collective."""
    sizes = field_sizes(problem.comm, state)
    last = ", ".join(f"max |{name}| = {size:.3g}" for name, size in zip(problem.spec.field, sizes))
    doubt = "The options in solver.petsc may be the cause: try without them. "
    return RunError(
        f"The step to t = {t:.9g} failed: {cause}. Before it, {last}. "
        f"{doubt if problem.spec.solver.petsc else ''}If the solution blows up, end the run "
        f"earlier. If not, {advice}, and check that every coefficient is defined for the values "
        "that the fields take (sqrt, log, powers, division)."
    )
