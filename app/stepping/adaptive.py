"""Radau steps chosen for a tolerance.

Each pair of steps is checked against one step of twice the length. That needs nothing from
earlier steps, so it also works at t = 0 and after a switch, where the solution is singular.
Lengths are controlled in log t, since a subdiffusive solution is smooth in that.
"""

from collections.abc import Callable, Iterator, Sequence
from math import ceil, expm1, inf, log, log1p
from typing import Any

import numpy as np

from app.case.schedule import frame_times
from app.fractional.exponentials import Rates
from app.history.plan import Shelf
from app.space.equation import StepEquation
from app.space.parallel import largest, magnitude
from app.space.problem import Problem
from app.stepping.radau import RadauScheme
from app.stepping.recovery import failure, set_boundary
from app.stepping.scheme import Snapshot, Step, Vectors

TARGET = 0.5  # the share of the tolerance that a pair aims at
LONGEST = log(20)  # a pair's length in log t
FLOOR = 1e-6  # a field that has decayed further, from its peak, is followed no closer

type Solved = tuple[float, StepEquation, np.ndarray]


class AdaptiveRadau(RadauScheme):
    def __init__(
        self, problem: Problem, initial: np.ndarray, shelves: Sequence[Shelf], rates: Rates
    ) -> None:
        super().__init__(problem, initial, shelves, rates)
        spec, frames = problem.spec, frame_times(problem.spec)
        assert spec.time.tolerance and frames is not None
        self._tolerance, self._alpha = spec.time.tolerance, max(spec.alphas)
        self._frames = np.union1d(frames, [spec.time.end])
        self._stops = np.union1d(self._frames, self._switches)
        self._shortest = 100 / rates.values[-1]
        self._peaks = largest(problem.comm, [magnitude(column) for column in initial.T])
        self._tau = self._stops[0] * min(1.0, 30 * self._tolerance ** (1 / (1 + self._alpha)))

    def steps(self) -> Iterator[Step]:
        while self.time < self._stops[-1] * (1 - 1e-12):
            floor = max(self._shortest, 1e-11 * self.time)
            until = self._landing(max(self._tau, floor))
            tau, age = until - self.time, self._age()
            pair, error = self._try(until)
            weighted = error * self._weight(tau, age)
            if weighted <= 1 or (pair and not age and tau < 2 * floor):
                self._tau = self._next(tau, age, error)
                for solved in pair:
                    yield self._accept(*solved)
                continue
            self.newton.counts["rejected_steps"] += 1
            if tau < 2 * floor:
                cause = "even the shortest step misses the tolerance" if pair else ""
                advice = "loosen time.tolerance"
                raise failure(self.problem, self.state, until, cause or self.newton.failure, advice)
            if not age:  # at a singularity the error falls slowly
                self._tau = tau * (max(1e-4, (TARGET / weighted) ** (1 / 1.5)) if pair else 0.03)
            else:
                shrink = max(0.2, (TARGET / weighted) ** (1 / self._order)) if pair else 0.3
                self._tau = age * expm1(min(shrink, 0.8) * log1p(tau / age))

    @property
    def _order(self) -> int:
        return self._radau.stages + 1

    def _age(self) -> float:
        """The time since the last singularity; 0 right at it."""
        age = self.time - self._origin
        return age if age > 1e-12 * self.time else 0.0

    def _after(self, times: np.ndarray, t: float) -> float:
        return float(times[min(np.searchsorted(times, t * (1 + 1e-12)), len(times) - 1)])

    def _landing(self, tau: float) -> float:
        """The end of a pair of about this length that leaves no sliver before the next stop."""
        stop, age = self._after(self._stops, self.time), self._age()
        left = stop - self.time
        if left <= 1.05 * tau:
            near = self._switches[np.abs(self._switches - stop) < 1e-12 * stop]
            return float(near[0]) if len(near) else stop
        if not age:
            return self.time + min(tau, left / 2)
        pairs = ceil(log1p(left / age) / log1p(tau / age))
        return self.time + age * expm1(log1p(left / age) / pairs)

    def _try(self, until: float) -> tuple[list[Solved], float]:
        """Two steps to `until`, and how far one step ends from them, in tolerances."""
        c, middle = self._radau.c, (self.time + until) / 2
        long = self._equation(until)
        coarse = self._guess(long)
        if not self._solve(long, coarse):
            return [], inf
        first, early = self._equation(middle), self._collocation(coarse, c / 2)
        if not self._solve(first, early):
            return [], inf
        second = self._equation(until, after=(middle, early))
        late = self._collocation(coarse, (1 + c) / 2) - early[-1]
        if not self._solve(second, late):
            return [], inf
        arrays = early[-1] + late[-1] - coarse[-1], second.start + late[-1]
        gaps, sizes = largest(self.problem.comm, [[magnitude(f) for f in a.T] for a in arrays])
        scales = np.maximum(sizes, np.maximum(FLOOR * self._peaks, 1e-250))
        # A field that starts from rest will be far larger by the time that it is looked at.
        growth = (self._after(self._frames, self.time) - self.time) / (until - self.time)
        scales[self._peaks == 0] *= max(growth, 1) ** self._alpha
        error = float(np.max(gaps / scales)) / self._tolerance
        if error * self._weight(until - self.time, self._age()) <= 1:
            self._peaks = np.maximum(self._peaks, sizes)
        return [(middle, first, early), (until, second, late)], error

    def _solve(self, equation: StepEquation, increments: np.ndarray) -> bool:
        set_boundary(self.problem, equation, increments)
        return self.newton.solve(equation, increments)

    def _weight(self, tau: float, age: float, begin: float | None = None) -> float:
        """The error that a pair leaves at the next frame, over its distance from the long step."""
        begin = self.time if begin is None else begin
        ahead = max(self._after(self._frames, begin) - begin, tau)
        # Memory makes a disturbance fade, like (τ/distance)^(1−α) at the least.
        fading = (tau / ahead) ** (1 - self._alpha)
        # Halving gains little next to a singularity, and much away from one.
        gain = 1 + 2 ** (self._radau.stages - 2) * age / (age + tau)
        return max(fading / gain, 30 * self._tolerance)

    def _next(self, tau: float, age: float, error: float) -> float:
        """The longest pair after this one that should meet the target."""
        begin, later = self.time + tau, age + tau
        if not age:
            return 2 * tau
        length = log1p(tau / age)
        # A pair that was cut short to land on a frame tells little of a longer one.
        candidate = min(LONGEST, 2.5 * max(length, log1p(self._tau / age) / 2.5))
        while candidate > 0.3 * length:
            expected = error * (candidate / length) ** self._order
            if expected * self._weight(later * expm1(candidate), later, begin) <= TARGET:
                break
            candidate *= 0.95
        return later * expm1(candidate)

    def save(self) -> Snapshot:
        snapshot = super().save()
        snapshot.numbers.update(tau=self._tau, peaks=self._peaks.tolist())
        return snapshot

    def restore(self, numbers: dict[str, Any], read: Callable[[str], Vectors]) -> None:
        super().restore(numbers, read)
        self._tau, self._peaks = numbers["tau"], np.array(numbers["peaks"])
