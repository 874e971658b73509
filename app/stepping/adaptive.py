"""Radau steps, in pairs whose lengths are chosen for a tolerance at the frames.

Lengths are controlled in the logarithm of the time since the last singularity, since a
subdiffusive solution is smooth in that.
"""

from collections.abc import Callable, Iterator, Sequence
from math import ceil, expm1, log, log1p
from typing import Any

import numpy as np

from app.case.schedule import frame_times
from app.fractional.exponentials import Rates
from app.history.plan import Shelf
from app.space.equation import StepEquation
from app.space.parallel import field_sizes
from app.space.problem import Problem
from app.stepping.estimate import Estimate, Solved, differences
from app.stepping.radau import RadauScheme
from app.stepping.recovery import failure, set_boundary
from app.stepping.scheme import Snapshot, Step, Vectors

TARGET = 0.5  # the share of the tolerance that a pair aims at
LONGEST = log(20)  # a pair's length in log t
ROUGHEST = 0.03  # a relative error that no pair may make, however soon it would fade
FLOOR = 1e-6  # a field that has decayed further, from its peak, is followed no closer
SAME = 1e-12  # times closer than this, relatively, are one


class AdaptiveRadau(RadauScheme):
    def __init__(
        self, problem: Problem, initial: np.ndarray, rates: Rates, shelves: Sequence[Shelf]
    ) -> None:
        super().__init__(problem, initial, rates, shelves)
        spec, frames = problem.spec, frame_times(problem.spec)
        assert spec.time.tolerance and frames is not None
        self._tolerance, self._alpha = spec.time.tolerance, max(spec.alphas)
        self._frames = np.union1d(frames, [spec.time.end])
        self._stops = np.union1d(self._frames, self._switches)
        self._shortest = 100 / rates.values[-1]
        self._peaks = field_sizes(problem.comm, initial)
        self._tau = self._stops[0] * min(1.0, 30 * self._tolerance ** (1 / (1 + self._alpha)))

    def steps(self) -> Iterator[Step]:
        while self.time < self._stops[-1] * (1 - SAME):
            floor = max(self._shortest, 10 * SAME * self.time)
            until = self._landing(max(self._tau, floor))
            tau, age, middle = until - self.time, self._age(), (self.time + until) / 2
            if not (tried := self._try(middle, until)):
                self._tau = age * expm1(0.3 * log1p(tau / age)) if age else 0.03 * tau
                cause = self.newton.failure
            else:
                pair, estimate, sizes = tried
                misfit = self._misfit(estimate, self.time, tau, age)
                # Next to a singularity the relative error may not fall at all.
                if misfit <= 1 or (tau < 2 * floor and age < 100 * floor):
                    self._peaks = np.maximum(self._peaks, sizes)
                    self._tau = self._longest(estimate, tau, age, until) if age else 2 * tau
                    yield self._accept(middle, *pair[0])
                    yield self._accept(until, *pair[1])
                    continue
                if age:
                    self._tau = self._longest(estimate, tau, age, self.time)
                else:
                    self._tau = tau * max(1e-4, (TARGET / misfit) ** (1 / (1 + self._alpha)))
                cause = "even the shortest step misses the tolerance"
            self.newton.counts["rejected_steps"] += 1
            if tau < 2 * floor:
                raise failure(self.problem, self.state, until, cause, "loosen time.tolerance")

    def _age(self) -> float:
        """The time since the last singularity; 0 right at it."""
        age = self.time - self._origin
        return age if age > SAME * self.time else 0.0

    def _landing(self, tau: float) -> float:
        """The end of a pair of about this length that leaves no sliver before the next stop."""
        stop, age = _after(self._stops, self.time), self._age()
        left = stop - self.time
        if left <= 1.02 * tau:
            near = self._switches[np.abs(self._switches - stop) < SAME * stop]
            return float(near[0]) if len(near) else stop
        if not age:
            return self.time + min(tau, left / 2)
        pairs = ceil(log1p(left / age) / log1p(tau / age))
        return self.time + age * expm1(log1p(left / age) / pairs)

    def _try(self, middle: float, until: float) -> tuple[list[Solved], Estimate, np.ndarray] | None:
        """The pair, its estimate and the fields' magnitudes; None if Newton's method fails."""
        c, tau = self._radau.c, until - self.time
        long = self._equation(until)
        if not self._solve(long, coarse := self._guess(long)):
            return None
        first = self._equation(middle)
        if not self._solve(first, early := self._collocation(coarse, c / 2)):
            return None
        second = self._equation(until, after=(middle, early))
        if not self._solve(second, late := self._collocation(coarse, (1 + c) / 2) - early[-1]):
            return None
        pair = [(first, early), (second, late)]
        halves = middle - self.time, until - middle
        value, impulse, sizes = differences(
            self.problem, self.newton, self._radau, halves, (long, coarse), pair
        )
        scales = np.maximum(sizes, np.maximum(FLOOR * self._peaks, 1e-250))
        # A field that starts from rest will be far larger by the time that it is looked at.
        ahead = _after(self._frames, self.time) - self.time
        scales[self._peaks == 0] *= max(ahead / tau, 1) ** self._alpha
        errors = float(np.max(value / scales)), float(np.max(impulse / scales))
        return pair, Estimate(*errors, self._alpha, self._radau.stages), sizes

    def _solve(self, equation: StepEquation, increments: np.ndarray) -> bool:
        set_boundary(self.problem, equation, increments)
        return self.newton.solve(equation, increments)

    def _misfit(self, estimate: Estimate, begin: float, tau: float, age: float) -> float:
        """At most 1 for a pair that will do."""
        at_frame = estimate.at_frame(tau, age, _after(self._frames, begin) - begin)
        return max(at_frame / self._tolerance, estimate.value / ROUGHEST)

    def _longest(self, estimate: Estimate, tau: float, age: float, begin: float) -> float:
        """The longest pair from `begin` that should meet the target, going by the last try."""
        length, later = log1p(tau / age), age + begin - self.time
        # One that was cut short, to land on a frame, is no reason to go on so short.
        candidate = min(LONGEST, max(2.5 * length, log1p(self._tau / age)))
        while candidate > 0.2 * length:
            expected = estimate.scaled(candidate / length)
            if self._misfit(expected, begin, later * expm1(candidate), later) <= TARGET:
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


def _after(times: np.ndarray, t: float) -> float:
    return float(times[min(int(np.searchsorted(times, t * (1 + SAME))), len(times) - 1)])
