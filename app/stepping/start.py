"""A safe start for BDF, where its explicit correction would overshoot.

The correction adds a multiple of R(U⁰) to the first steps. In a mode that is slow on the scale of
a step, that mends the quadrature of t^α. A mode that has relaxed within the step is thrown past its
equilibrium instead. Then Radau makes the first steps, for it needs no correction.

BDF sums samples of the solution, where the memory wants its integral. The difference over the
start is kept as two extra samples, which give the sum the integral's first two moments.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from app.history.past import plan_past
from app.history.storage import HistoryStorage
from app.machine.collectives import extremes, field_sizes, largest
from app.solver.equation import StepEquation
from app.solver.step import StepSolver
from app.space.problem import Problem
from app.stepping.radau import RadauSteps, covering
from app.stepping.scheme import Step

# Steps after which BDFk's parasitic roots have taken an overshoot down to about a thousandth.
LENGTHS = {2: 8, 3: 10, 4: 14, 5: 24, 6: 50}
# The share of the first increment that has relaxed: 1 at a jump, ½ at a kink, less if smooth.
STIFF = 0.6
HARMLESS = 1e-4  # a first increment below this share of the field's variation
FIRST_STEP = (1 / 64, 1 / 12, 1 / 3)  # is split here, to resolve t^α to about 1e-4
GRADING, MOST_SPLITS = 4, 16  # and further towards 0, while a reaction is too fast for that
STAGES = 3  # of Radau: order 5, at a modest cost for the few steps of the start
FASTEST_RATE, KERNEL_ERROR = 1e6, 1e-7  # of the modes: both are far beyond what these steps resolve
ITERATION_ERROR = 1e-12  # so that the ranks agree as closely as they do in BDF's own steps
# Gregory's weights for the end of an integral, less those of a plain sum; the last sample first.
GREGORY = np.array([-965, 462, -336, 146, -27]) / 1440


def correction_is_sound(solver: StepSolver, first: StepEquation, increments: np.ndarray) -> bool:
    """Whether BDF's corrected first step is free of overshoot. Collective.

    If so, `increments` holds the solution of that step.

    The step must be mild both for the equation as linearised at its start, and along its chord.
    """
    problem, newton, t = solver.problem, solver.newton, first.times[0]
    if not newton.linearise(first):
        return False
    if solver.is_ambiguous(first):  # no start mends steps that long, and that has been said
        return solver.solve(first, increments)
    residual, jacobians = problem.residual(first.start, t), newton.counts["jacobians"]
    method, linear = newton.description, newton.response(-residual)
    kept = newton.damped([linear[:, term.of] for term in problem.terms])
    if _is_stiff(problem, first.start, linear, linear - kept) or not solver.solve(
        first, increments
    ):
        return False
    if newton.description != method:  # multigrid has failed, so its responses meant nothing
        return correction_is_sound(solver, first, increments)
    if problem.is_linear:
        return True
    # A Jacobian from the step's end, where a sink may be steep, would make any relaxing look small.
    if newton.counts["jacobians"] > jacobians and not newton.linearise(first):
        return False
    end = first.start + increments[0]
    relaxed = newton.response(problem.residual(end, t) - residual)
    beyond = end - problem.ranges.clipped(end)
    return not any(
        _is_stiff(problem, first.start, increments[0], each) for each in (relaxed, beyond)
    )


def _is_stiff(problem: Problem, start: np.ndarray, increment: np.ndarray, part: np.ndarray) -> bool:
    """Whether `part` is most of an increment that matters. Collective."""
    stiff = largest(problem.comm, (part * np.sign(increment)).max(axis=0, initial=0))
    moves, (low, high) = field_sizes(problem.comm, increment), extremes(problem.comm, start)
    matters = moves > np.maximum(HARMLESS * (high - low), 1e-9 * np.maximum(-low, high))
    return bool(np.any(matters & problem.dynamic & (stiff > STIFF * moves)))


def _splits(solver: StepSolver, initial: np.ndarray, tau: float) -> list[float]:
    """The times at which the first step is split. Collective.

    Radau damps a stiff linear mode, but a nonlinear one can throw its stages out of range.
    """
    problem, growth = solver.problem, solver.newton.growth
    splits = [tau * share for share in FIRST_STEP]
    for i, field in enumerate(() if problem.is_linear else problem.spec.field.values()):
        rate = np.abs(np.nan_to_num(problem.ranges.sample(field.reaction, splits[0], initial)))
        slope = np.abs(growth.slope(i, field.reaction, initial, splits[0]))
        while problem.dynamic[i] and len(splits) < len(FIRST_STEP) + MOST_SPLITS:
            inertia = growth.inertia(i, problem.shifts(splits[0], splits[0]))
            moves = [rate / np.where(inertia > 0, inertia + each, np.inf) for each in (0, slope)]
            explicit, implicit = largest(problem.comm, [each.max(initial=0) for each in moves])
            if implicit >= (1 - STIFF) * explicit:
                break
            splits.insert(0, splits[0] / GRADING)
    return splits


def radau_start(
    problem: Problem,
    initial: np.ndarray,
    times: np.ndarray,
    storages: Sequence[HistoryStorage],
    moments: np.ndarray,
    counts: dict[str, int],
    stack: ExitStack,
) -> Iterator[Step]:
    """Yield Radau steps to the uniform `times`. Collective.

    `moments` is filled with ∫ (1, n)·(U − U⁰) dn minus its sum over the steps, for n = t/τ. The
    solver's work is added to `counts`, and `stack` closes the solver and the storages.
    """
    tau, count = times[0], len(times)
    solver = StepSolver(problem, STAGES, ITERATION_ERROR, fixed=True)
    splits = _splits(solver, initial, tau)
    rates = covering(problem, times[-1], FASTEST_RATE * FIRST_STEP[0] / splits[0], KERNEL_ERROR)
    own = [
        storage.sibling(plan_past(kernels, rates, STAGES, storage.budget))
        for kernels, storage in zip(problem.kernels, storages)
    ]
    radau = RadauSteps(problem, initial, STAGES, rates, own)
    weights = np.ones(count)
    weights[: -len(GREGORY) - 1 : -1] += GREGORY[:count]
    moments[:] = 0
    stack.callback(solver.close)
    for storage in own:
        stack.callback(storage.close)
    for n, t in enumerate(times, 1):
        parts: list[Step] = []
        for until in [*splits * (n == 1), t]:
            equation, length = radau.equation(until), (until - radau.time) / tau
            solver.solve_or_raise(equation, increments := radau.predict(until))
            powers = length * radau.tableau.a[-1] * (equation.times / tau) ** [[0], [1]]
            moments += np.tensordot(powers, equation.start - initial + increments, 1)
            parts.append(radau.accept(n, until, equation, increments))
        moments -= weights[n - 1] * np.multiply.outer([1, n], radau.state - initial)

        def at(time: float, parts: list[Step] = parts) -> np.ndarray:
            return next((part for part in parts if time <= part.time), parts[-1]).at(time)

        for key, value in solver.newton.counts.items():
            counts[key] += value
        solver.newton.counts.clear()
        yield replace(parts[-1], at=at)


def extra_samples(moments: np.ndarray) -> np.ndarray:
    """What to add to the samples of steps 1 and 2, to make up for these moments."""
    return np.array([2 * moments[0] - moments[1], moments[1] - moments[0]])
