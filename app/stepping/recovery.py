"""Getting a step of fixed length solved when Newton's method alone does not, or says why not."""

import numpy as np

from app.errors import RunError, log
from app.space.equation import StepEquation
from app.space.newton import Newton
from app.space.parallel import field_sizes, largest, magnitude
from app.space.problem import Problem


def set_boundary(problem: Problem, equation: StepEquation, increments: np.ndarray) -> None:
    """Give the increments their Dirichlet values."""
    for increment, t in zip(increments, equation.times):
        if any(conditions.moving for conditions in problem.conditions):
            target = equation.start.copy()
            problem.impose(target, t)
            increment.flat[problem.fixed] = (target - equation.start).flat[problem.fixed]
        else:
            increment.flat[problem.fixed] = 0


def failure(problem: Problem, state: np.ndarray, t: float, cause: str, advice: str) -> RunError:
    sizes = field_sizes(problem.comm, state)
    last = ", ".join(f"max |{name}| = {size:.3g}" for name, size in zip(problem.spec.field, sizes))
    return RunError(
        f"The step to t = {t:.9g} failed: {cause}. Before it, {last}. If the solution blows up, "
        f"end the run earlier. If not, {advice}, and check that every coefficient is defined "
        "for the values that the fields take (sqrt, log, powers, division)."
    )


class Insistent:
    """Tries the guess; then fresh Jacobians from the last state; then continuation. Collective."""

    def __init__(self, problem: Problem, newton: Newton) -> None:
        self._problem, self._newton = problem, newton
        self._started = self._warned = False

    def solve(self, equation: StepEquation, increments: np.ndarray) -> None:
        problem, newton = self._problem, self._newton
        set_boundary(problem, equation, increments)
        if not self._started:
            newton.excess = newton.growth.excess(equation.start, 0.0, equation.shifts())
        # With no guess to go by, Newton's method may head for an unstable root.
        risky = self._is_ambiguous(equation) and not (self._started or problem.is_linear)
        self._started = True
        if not risky and newton.solve(equation, increments):
            return
        newton.counts["retries"] += not risky
        for method in ([] if self._is_ambiguous(equation) else [self._afresh]) + [self._relax]:
            increments[:] = 0
            set_boundary(problem, equation, increments)
            if method(equation, increments):
                return
        advice = "take more steps, or set time.tolerance to have them chosen"
        raise failure(problem, equation.start, equation.times[-1], newton.failure, advice)

    def _is_ambiguous(self, equation: StepEquation) -> bool:
        growth, t = self._newton.growth, equation.times[-1]
        for i, excess in enumerate(self._newton.excess.margin):
            if excess > 0 and excess > growth.damping(i, equation.start, t, excess):
                if not self._warned:
                    log.warning(
                        f"field.{self._problem.nodes.fields[i]}: near t = {t:.3g} the step is too "
                        "long to be sure of a unique solution, for the reaction grows faster "
                        "than one step and diffusion hold it back. Take more steps, or set "
                        "time.tolerance to have them chosen."
                    )
                self._warned = True
                return True
        return False

    def _afresh(self, equation: StepEquation, increments: np.ndarray) -> bool:
        return self._newton.solve(equation, increments, fresh=True)

    def _relax(self, equation: StepEquation, increments: np.ndarray) -> bool:
        """Follow the residual's own flow, in pieces with one solution each, to a stable root."""
        problem, newton = self._problem, self._newton
        caution, before = 1.0, 0.0
        for _ in range(200):
            state, t = equation.start + increments[-1], equation.times[-1]
            ratio = newton.growth.excess(state, t, equation.shifts()).ratio
            trial = increments.copy()
            anchored = equation.anchored(problem, increments, caution * np.maximum(ratio, 1))
            if not newton.solve(anchored, trial):
                if (caution := 10 * caution) > 1e4:
                    return False
                continue
            change, total = largest(problem.comm, [magnitude(trial - increments), magnitude(trial)])
            increments[:] = trial
            if caution == 1 and change <= min(before, 1e-2 * total):
                if self._afresh(equation, trial):
                    increments[:] = trial
                    return True
                break
            caution, before = max(1.0, caution / 2), change
        newton.failure = "its equations seem to have no solution near the last state"
        return False
