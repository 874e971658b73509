"""Radau IIA convolution quadrature: one step of any length, and a graded grid of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import numpy as np

from app.case.schedule import frame_times, switch_times
from app.case.spec import Spec
from app.errors import CaseError
from app.fractional.exponentials import Rates
from app.fractional.radau import Radau, lagrange
from app.history.modes import ModalHistory
from app.history.plan import Shelf
from app.space.equation import StepEquation
from app.space.newton import Newton
from app.space.problem import Problem
from app.stepping.recovery import Insistent
from app.stepping.scheme import Scheme, Snapshot, Step, Vectors

GRADING = 4


def stage_count(spec: Spec) -> int:
    """The looser the tolerance, the lower the order that is the cheapest."""
    return 2 + sum((spec.time.tolerance or 0) < bound for bound in (3e-4, 3e-8, 3e-11))


def memory_rates(spec: Spec, saved: dict[str, Any] | None) -> Rates:
    """Rates that span the run: from its end down to 1e-16 of the first time that matters."""
    time, frames = spec.time, frame_times(spec)
    first = min([time.end, *([] if frames is None else frames[:1]), *switch_times(spec)[:1]])
    rates = Rates.covering(time.end, 1e16 / first, max((time.tolerance or 0) / 300, 1e-13))
    if saved is None:
        return rates
    old = Rates(*saved["rates"])
    return replace(old, first=min(old.first, rates.first))


class RadauScheme(Scheme):
    """The steps themselves; a subclass chooses their lengths."""

    def __init__(
        self, problem: Problem, initial: np.ndarray, rates: Rates, shelves: Sequence[Shelf]
    ) -> None:
        spec = problem.spec
        self._radau, self._rates = Radau(stage_count(spec)), rates
        tolerance = max((spec.time.tolerance or 1e-10) / 300, 1e-14)
        super().__init__(problem, initial, shelves, Newton(problem, self._radau.stages, tolerance))
        self._switches = switch_times(spec)
        self._histories = [
            ModalHistory(field.alphas, rates, self._radau, shelf)
            for field, shelf in zip(spec.field.values(), shelves)
        ]
        self._last: tuple[float, np.ndarray] | None = None  # the step before: length, increments

    @property
    def _origin(self) -> float:
        """When the solution was last singular: at the start, or at a switch of the data."""
        return float(self._switches[self._switches <= self.time * (1 + 1e-12)].max(initial=0.0))

    def _equation(
        self, until: float, after: tuple[float, np.ndarray] | None = None
    ) -> StepEquation:
        """Of the step to `until`, from now or from the end and increments of a tentative one."""
        begin, start = (after[0], self.state + after[1][-1]) if after else (self.time, self.state)
        tau = until - begin
        times = begin + tau * self._radau.c
        times[-1] = until * (1 - 2e-15)  # data that switch here still have their old value
        past: list[np.ndarray] = []
        for i, history in enumerate(self._histories):
            pending = (begin - self.time, after[1][:, :, i]) if after else None
            past.extend(history.sums(tau, pending).copy())
        current = [self._radau.current(term.alpha, tau) for term in self.problem.terms]
        return StepEquation(start, times, current, past)

    def _guess(self, equation: StepEquation) -> np.ndarray:
        """A parabola through the last step, in log t while t is short: t^α is smooth in that."""
        origin = self._origin
        if self._last is None or self.time <= origin * (1 + 1e-12):
            return np.zeros((self._radau.stages, *self.problem.shape))
        tau, increments = self._last
        stages = sorted({0, len(increments) // 2, len(increments) - 1})
        known = np.log(self.time - origin - tau * (1 - self._radau.c[stages]))
        basis = lagrange(known, np.log(equation.times - origin))
        return np.tensordot(basis, increments[stages], 1) - increments[-1]

    def _collocation(self, increments: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """The step's polynomial at these fractions of it, less its start."""
        return np.tensordot(lagrange(np.append(0, self._radau.c), fractions)[:, 1:], increments, 1)

    def _accept(self, until: float, equation: StepEquation, increments: np.ndarray) -> Step:
        begin, tau = self.time, until - self.time
        for i, history in enumerate(self._histories):
            history.push(tau, increments[:, :, i])
        self.index, self.time = self.index + 1, until
        self.state = equation.start + increments[-1]
        self._last = tau, increments

        def at(t: float) -> np.ndarray:  # unlike BDF's, this stays valid: studies rely on it
            return equation.start + self._collocation(increments, np.array([t - begin]) / tau)[0]

        inertia = partial(equation.inertia, self.problem, increments)
        return Step(self.index, until, self.state, at, inertia)

    def save(self) -> Snapshot:
        snapshot = super().save()
        snapshot.numbers["rates"] = astuple(self._rates)
        for i, history in enumerate(self._histories):
            snapshot.vectors[f"history-{i}"] = history.vectors()
        return snapshot

    def restore(self, numbers: dict[str, Any], read: Callable[[str], Vectors]) -> None:
        super().restore(numbers, read)
        for i, history in enumerate(self._histories):
            history.restore(read(f"history-{i}"), Rates(*numbers["rates"]))


class GradedRadau(RadauScheme):
    def __init__(
        self,
        problem: Problem,
        initial: np.ndarray,
        rates: Rates,
        grid: np.ndarray,
        shelves: Sequence[Shelf],
    ) -> None:
        super().__init__(problem, initial, rates, shelves)
        self._grid = grid

    def steps(self) -> Iterator[Step]:
        solver = Insistent(self.problem, self.newton)
        for until in self._grid:
            equation = self._equation(until)
            increments = self._guess(equation)
            solver.solve(equation, increments)
            yield self._accept(until, equation, increments)


def graded_grid(spec: Spec, done: int = 0, now: float = 0.0) -> np.ndarray:
    """The ends of the steps after `done`: tₙ = T (n/N)^GRADING, afresh from each switch."""
    assert spec.time.steps
    if done:
        whole = graded_grid(spec)
        if done <= len(whole) and whole[done - 1] == now:
            return whole[done:]
    origins = np.append(0.0, switch_times(spec))
    ends = np.append(origins[1:], spec.time.end)
    origins, ends = origins[ends > now], ends[ends > now]
    low, high = np.maximum(now - origins, 0) ** (1 / GRADING), (ends - origins) ** (1 / GRADING)
    spare = spec.time.steps - done - len(ends)
    if spare < 0:
        raise CaseError(
            f"time.steps: the data switch {len(ends) - 1} time(s), so it takes at least "
            f"{done + len(ends)} steps to end at t = {spec.time.end:g}."
        )
    shares = np.cumsum(high - low)
    counts = 1 + np.diff(np.round(spare * shares / shares[-1]), prepend=0).astype(int)
    grid = []
    for origin, end, a, b, count in zip(origins, ends, low, high, counts):
        inner = origin + np.linspace(a, b, count + 1)[1:-1] ** GRADING
        # Far from 0, the first steps after a switch must still be told apart in floating point.
        grid += [*np.maximum(inner, origin * (1 + 1e-13 * np.arange(1, count))), end]
    return np.array(grid)
