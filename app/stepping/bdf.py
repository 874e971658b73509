"""Wang and Zhou's corrected BDFk convolution quadrature.

With increments Dⁿ = Uⁿ − Uⁿ⁻¹, step n solves

    τ^−α M Σⱼ σⱼ Dⁿ⁻ʲ + R(Uⁿ, tₙ) = −Σⱼ cₙⱼ R(U⁰, tⱼ),

where the right side is zero from step k on, and is −aₙ R(U⁰) when the data do not depend on t.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from app.case.tables import Time
from app.errors import CaseError
from app.fractional.bdf import sampled_correction
from app.history.storage import HistoryStorage
from app.machine.collectives import extremes, largest, magnitude
from app.solver.equation import StepEquation
from app.solver.step import StepSolver
from app.space.problem import Problem
from app.stepping import start
from app.stepping.bdf_memory import BdfMemory
from app.stepping.predictor import Predictor
from app.stepping.scheme import Reader, Scheme, Snapshot, Step
from app.stepping.screening import ErrorIndicator

ITERATION_ERROR = 2e-11  # what Newton's method may leave in a whole run: small beside BDF's error
ROUNDING = 4e-15  # the least tolerance of Newton's method in one step
UNBOUNDED = 1.5  # data that grow by this factor from t = 1e-150 to 1e-300 have no limit at 0

type Corrections = list[tuple[np.ndarray, np.ndarray]]


def starting_corrections(problem: Problem, time: Time, initial: np.ndarray) -> Corrections:
    """For steps 1 … k−1, the load to add, and the matching correction of the boundary values.

    Boundary values act as a source through M ∂^α as well as through R, so their correction goes
    into the history, while the state keeps the true values. Collective.
    """
    if not time.corrected or time.order < 2:
        return []
    assert time.steps

    def sample(t: float) -> tuple[np.ndarray, np.ndarray, float]:
        state = initial + t * problem.initial_rate
        problem.impose(state, t)
        load = -problem.residual(state, t)
        if problem.couplings:
            load.flat[problem.tied] = problem.tied_values(t) - state.flat[problem.tied]
        return load, state - initial, largest(problem.comm, magnitude(load))[0]

    # Just after 0, for data like t > 0; if they still grow towards 0 there, they have no limit.
    later = (j * time.end / time.steps for j in range(1, time.order - 1))
    loads, lifts, sizes = zip(*map(sample, (1e-300, *later)))
    if not np.isfinite(sizes).all() or sizes[0] > UNBOUNDED * sample(1e-150)[2]:
        raise CaseError(
            "time.corrected: the correction needs the equation at t = 0 and in the first steps, "
            "where a coefficient is infinite or undefined for the initial state. If that is "
            "meant, as for a source like t^-0.5, set time.tolerance or time.corrected = false."
        )
    table = sampled_correction(time.order)
    return list(zip(np.tensordot(table, loads, 1), np.tensordot(table, lifts, 1)))


class Bdf(Scheme):
    """Corrected BDFk on uniform steps. `_step` makes one: state it, predict, solve, advance.

    Where the correction would overshoot, the first steps are Radau's: see `start`. A linear problem
    keeps order k despite the overshoot, so there BDF makes its own first steps too, and Radau's are
    only yielded in their place.
    """

    def __init__(
        self,
        problem: Problem,
        time: Time,
        initial: np.ndarray,
        corrections: Corrections,
        storages: Sequence[HistoryStorage],
    ) -> None:
        assert time.steps
        self._end, self._steps, self._order = time.end, time.steps, time.order
        self._tau, self._initial, self._corrections = time.end / time.steps, initial, corrections
        # An error in one step acts like a source, and all of them add up to about N^α times one.
        tolerance = max(ITERATION_ERROR / self._steps ** max(problem.orders), ROUNDING)
        super().__init__(problem, initial, storages, StepSolver(problem, 1, tolerance, fixed=True))
        self._predictor, self._indicator = (
            Predictor(problem.shape),
            ErrorIndicator(problem, initial),
        )
        self.variation = self._indicator.variation
        if not time.corrected:
            self._indicator.delay(self._tau / 2)
        self._memory = BdfMemory(problem, time, initial, storages)
        self._start_stack = ExitStack()  # owns what Radau's steps need
        self._radau_steps = 0  # how many of the first steps are Radau's
        self._moments = np.zeros((2, *problem.shape))  # see `start.radau_start`
        self._increments, self._spare = np.zeros((1, *problem.shape)), np.zeros(problem.shape)

    def steps(self) -> Iterator[Step]:
        first = None
        if self.index == 0 and self._corrections:
            first = self._equation(1)
            if not start.correction_is_sound(self.solver, first, self._increments):
                first, self._radau_steps = None, min(start.LENGTHS[self._order], self._steps)
        if self.index < self._radau_steps:
            yield from self._radau_start()
        if self._radau_steps and not self.problem.is_linear:
            self._corrections = []
            self._memory.add_samples(start.extra_samples(self._moments))
        while self.index < self._steps:
            yield self._step(first)
            first = None

    def _radau_start(self) -> Iterator[Step]:
        problem, counts = self.problem, self.solver.newton.counts
        times = self._end * (np.arange(1, self._radau_steps + 1) / self._steps)
        steps = start.radau_start(
            problem, self._initial, times, self.storages, self._moments, counts, self._start_stack
        )
        for step in islice(steps, self.index, None):
            if problem.is_linear:
                self._step()
                self._indicator.variation.include(extremes(problem.comm, step.state))
            else:
                self._advance(step.state - self.state, None)
            yield step
        self._start_stack.close()

    def _time(self, n: int) -> float:
        return self._end * (n / self._steps)

    def _equation(self, n: int) -> StepEquation:
        """The equations of step n, with the histories' sums and the starting correction."""
        times, (load, jump) = np.array([self._time(n)]), self._correction(n)
        current, past = self._memory.terms(n, times, jump)
        return StepEquation(self.state, times, current, past, load)

    def _step(self, solved: StepEquation | None = None) -> Step:
        """Make the next step. `solved` is its equation, if `_increments` already solves that."""
        increments, n = self._increments, self.index + 1
        if not (equation := solved):
            equation = self._equation(n)
            self._predictor.predict(increments[0])
            self.solver.solve_or_raise(equation, increments)
        self._advance(increments[0], self._correction(n)[1])
        inertia = partial(equation.inertia, self.problem, increments)
        return Step(n, self.time, self.state, self._at, inertia)

    def _advance(self, increment: np.ndarray, jump: np.ndarray | None) -> None:
        """Make a step part of the past, with the `jump` of the boundary values' correction."""
        self.state, self._spare = np.add(self.state, increment, out=self._spare), self.state
        self.index += 1
        self.time = self._time(self.index)
        self._predictor.push(increment)
        self._memory.push(increment if jump is None else increment + jump)

        started = self.index > self._radau_steps + 2 * self._order
        defect = self._predictor.defect(self._order) if started else None
        if self.index > self._radau_steps or not self.problem.is_linear:
            self._indicator.note(self._tau, self.state, increment, defect)
        if self.index == self._steps:
            # Waves keep their errors, and a singular derivative has its largest at the start.
            unseen = any(term.is_wave or term.from_zero for term in self.problem.terms)
            few = self._indicator.is_suspicious(self._steps - self._radau_steps)
            self.needs_check = unseen or few

    def _correction(self, n: int) -> tuple[Any, Any]:
        """Step n's extra load, and the increment of the boundary values' correction."""
        count = len(self._corrections)
        if not count or n > count + 1:
            return None, None
        load, lift = self._corrections[n - 1] if n <= count else (None, 0.0)
        return load, lift - (self._corrections[n - 2][1] if n > 1 else 0.0)

    def _at(self, t: float) -> np.ndarray:
        back = (self.time - t) / self._end * self._steps
        return self._predictor.interpolate(self.state, back, self._order)

    def save(self) -> Snapshot:
        snapshot = super().save()
        self._indicator.save(snapshot)
        snapshot.numbers["radau_steps"] = self._radau_steps
        if self._radau_steps:
            snapshot.vectors["moments"] = (column for each in self._moments for column in each.T)
        snapshot.vectors["recent"] = self._predictor.vectors()
        self._memory.save(snapshot)
        return snapshot

    def restore(self, numbers: dict[str, Any], read: Reader) -> None:
        super().restore(numbers, read)
        self._indicator.restore(numbers)
        self._radau_steps = numbers.get("radau_steps", 0)
        for target, column in zip((c for each in self._moments for c in each.T), read("moments")):
            target[:] = column
        self._predictor.restore(read("recent"), self.index)
        self._memory.restore(numbers, read)

    def close(self) -> None:
        self._start_stack.close()
        super().close()
