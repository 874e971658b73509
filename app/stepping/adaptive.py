"""Radau steps for a tolerance on the global error.

An attempt is one integration from t = 0. Its steps are yielded while the estimated global error is
within the tolerance. After that it looks ahead: it runs to the end without yielding, to learn how
large the error gets. A tighter attempt then starts from t = 0, and yields once it has caught up.
So no step is ever taken back.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from app.errors import RunError, log
from app.fractional.exponentials import Rates
from app.history.storage import HistoryStorage
from app.machine.collectives import field_sizes
from app.solver.rounding import ROUNDED, warn_of_cancellation
from app.solver.step import StepSolver
from app.space.problem import Problem
from app.space.scales import is_lost_in_rounding
from app.stepping.control import FINEST, StepControl, Tightening
from app.stepping.estimate import Pair
from app.stepping.propagation import GlobalError
from app.stepping.radau import SAME, RadauSteps, stage_count
from app.stepping.scheme import Reader, Scheme, Snapshot, Step

AIM = 0.25  # the share of the tolerance that a new attempt aims at, so that it is the last
MOST_ATTEMPTS = 5  # limits the work on a problem too sensitive for any steps
FARTHEST = 1e4  # tolerances: beyond this an attempt says nothing more of use
BETWEEN_FRAMES = 5.0  # tolerances that a row just before a frame is allowed
MISSED = 2.0  # tolerances: the estimate is too rough to warn of less


@dataclass
class Attempts:
    """The progress of the attempts to meet the tolerance. Errors are in tolerances."""

    count: int = 1
    unseen: int = 0  # pairs since the last that was yielded
    looking_ahead: bool = False  # this attempt has failed, and runs on to find its worst error
    worst: float = 0.0
    worst_frame: float = 0.0
    worst_before: float = FARTHEST**2  # in the attempt before
    rows_count: bool = True  # whether errors between frames count: not before a blow-up
    last: bool = False  # no further attempt will be made, whatever the error


class AdaptiveRadau(Scheme):
    """Radau steps chosen for `time.tolerance`, restarted if the global error exceeds it."""

    def __init__(
        self,
        problem: Problem,
        initial: np.ndarray,
        rates: Rates,
        storages: Sequence[HistoryStorage],
    ) -> None:
        assert problem.spec.time.tolerance
        self._tolerance, self._rates = problem.spec.time.tolerance, rates
        solver = StepSolver(problem, stage_count(self._tolerance), self._tolerance, fixed=False)
        super().__init__(problem, initial, storages, solver)
        self._attempts, self._warned = Attempts(), False
        self._assemble(initial, Tightening())

    def _assemble(self, initial: np.ndarray, tightening: Tightening) -> None:
        """Put together an attempt from t = 0."""
        stages = stage_count(self._tolerance / tightening.factor)
        self._radau = RadauSteps(self.problem, initial, stages, self._rates, self.storages)
        self._global = GlobalError(self._radau, self.storages)
        self._control = StepControl(self._radau, self.solver, self._global, tightening, self.time)

    def _restart(self, tightening: Tightening) -> None:
        """Replace the attempt by a stricter one, which may have more stages."""
        counts, stages = self.solver.newton.counts, stage_count(self._tolerance / tightening.factor)
        self.close()
        self.solver = StepSolver(self.problem, stages, self._tolerance, fixed=False)
        self.solver.newton.counts = counts
        self._assemble(self._radau.initial, tightening)

    @property
    def position(self) -> tuple[int, int]:
        return self.index, self._attempts.unseen

    def steps(self) -> Iterator[Step]:
        attempts, end = self._attempts, self.problem.spec.time.end
        worst = np.zeros(self.problem.shape[1])  # the fields' errors at the frames
        while self.time < end * (1 - SAME):
            if attempts.looking_ahead:
                self._look_ahead()
            pair = self._control.next_pair()
            behind = pair.until <= self.time * (1 + SAME)
            if not behind and max(self._error_ratios(pair)) > 1 and not attempts.last:
                attempts.looking_ahead = True
                attempts.worst, attempts.worst_frame = (
                    max(self._error_ratios(pair)),
                    self._error_ratios(pair)[0],
                )
            if behind or attempts.looking_ahead:
                self._accept_silently(pair)
                continue
            self._warn_if_missed(pair)
            if self._error_ratios(pair)[0]:
                worst = np.maximum(worst, field_sizes(self.problem.comm, self._global.value))
            self.error, attempts.unseen = self._global.value, 0
            self.inertia_error = partial(pair.inertia_error, self.problem)
            if pair.until >= end * (1 - SAME):
                rounding = self._control.rounding_by(end)
                self.error = self.error + rounding
                warn_of_cancellation(self.problem, rounding, self._control.variation.extremes)
            for until, solved in zip((pair.middle, pair.until), pair.halves):
                step = self._radau.accept(self.index + 1, until, *solved)
                self.index, self.time, self.state = step.index, step.time, step.state
                yield step
        self._warn_of_offset(worst)

    def _accept_silently(self, pair: Pair) -> None:
        """Accept a pair without yielding its steps."""
        for until, solved in zip((pair.middle, pair.until), pair.halves):
            self._radau.accept(0, until, *solved)
        self._attempts.unseen += 1
        doing = "finding how large it gets" if self._attempts.looking_ahead else "starting again"
        self.heartbeat(f"the error outgrew the tolerance; {doing}, t = {pair.until:.4g}")

    def _errors(self) -> np.ndarray:
        """Each field's global error now, in tolerances."""
        sizes = field_sizes(self.problem.comm, self._global.value)
        return sizes / (self._tolerance * self._control.scales)

    def _error_ratios(self, pair: Pair) -> tuple[float, float]:
        """The global error over the allowed one, as (at a frame, between frames); one is 0."""
        errors, frame = self._errors(), self._control.next_frame(pair.begin)
        if pair.until >= frame * (1 - SAME):
            return float(errors.max()), 0.0
        error = float(errors[self.problem.dynamic].max())
        # Soon after a singularity, a large relative error fades faster than this.
        nearness = (pair.age + pair.until - pair.begin) / (pair.age + frame - pair.begin)
        return 0.0, error * nearness**2 / BETWEEN_FRAMES * self._attempts.rows_count

    def _look_ahead(self) -> None:
        """Run to the end to find the worst error, then restart from t = 0, tightened to match."""
        attempts, radau, control = self._attempts, self._radau, self._control
        try:
            end = self.problem.spec.time.end * (1 - SAME)
            while radau.time < end and attempts.worst_frame < FARTHEST:
                frame, row = self._error_ratios(pair := self._control.next_pair())
                attempts.worst = max(attempts.worst, frame, row)
                attempts.worst_frame = max(attempts.worst_frame, frame)
                self._accept_silently(pair)
        except RunError:  # the next attempt reports it, if it fails too
            attempts.worst, attempts.rows_count = attempts.worst_frame, False
        factor = min(attempts.worst, FARTHEST) / AIM if attempts.worst > 1 else 1.0
        total = min(control.tightening.factor * factor, max(self._tolerance / FINEST, 1))
        stages, factor = radau.tableau.stages, total / control.tightening.factor
        # A tighter tolerance does not shorten steps that something else has limited.
        same_order = stage_count(self._tolerance / total) == stages
        refinement = factor ** (1 / (2 * stages - 1)) if same_order else 1.0
        self._restart(Tightening(total, control.ends if factor > 1 else [], refinement))
        stuck = (
            FARTHEST > attempts.worst > attempts.worst_before or total * FINEST >= self._tolerance
        )
        attempts.count, attempts.worst_before = attempts.count + 1, attempts.worst
        attempts.looking_ahead, attempts.last = False, stuck or attempts.count >= MOST_ATTEMPTS
        self.solver.newton.counts["restarts"] += 1

    def _warn_if_missed(self, pair: Pair) -> None:
        if self._attempts.last and not self._warned and self._error_ratios(pair)[0] > MISSED:
            self._warned, errors = True, self._errors()
            log.warning(
                f"time.tolerance is missed from t = {pair.until:.6g} on: the error of "
                f"{self.problem.nodes.fields[errors.argmax()]} is about {errors.max():.2g} "
                f"tolerances there, after {self._attempts.count} attempts with ever shorter steps. "
                "The solution is very sensitive, as in chaos or near a blow-up, or rounding limits "
                "it. End the run earlier, or loosen the tolerance."
            )

    def _warn_of_offset(self, errors: np.ndarray) -> None:
        """Warn of a field whose small variation on a large value is not known to the tolerance."""
        variation = self._control.variation
        spread, size = variation.so_far, np.abs(variation.extremes).max(axis=0)
        missed = errors > ROUNDED * self._tolerance * spread
        missed &= is_lost_in_rounding(spread, size, self._tolerance)
        for i in np.flatnonzero(missed & self.problem.dynamic & (not self._warned))[:1]:
            log.warning(
                f"time.tolerance is missed: {self.problem.nodes.fields[i]} varies by only "
                f"{spread[i]:.2g} about {size[i]:.6g}, and rounding leaves an error of about "
                f"{errors[i]:.1g}. Solve for its difference from that value, or loosen the "
                "tolerance."
            )

    def save(self) -> Snapshot:
        snapshot = super().save()
        for part in (self._radau, self._global, self._control):
            part.save(snapshot)
        snapshot.numbers.update(attempts=asdict(self._attempts), reached=self._radau.time)
        return snapshot

    def restore(self, numbers: dict[str, Any], read: Reader) -> None:
        super().restore(numbers, read)
        self._restart(Tightening(**numbers.get("tightening", {})))
        if "rates" not in numbers:  # Laplace inversion has come this far, and the steps catch up
            return
        self._radau.restore(numbers, read, numbers.get("reached", self.time))
        self._global.restore(numbers, read)
        self._control.restore(numbers)
        self._attempts = Attempts(**numbers.get("attempts", {}))
        self.error = self._global.value if "attempts" in numbers else None

    def close(self) -> None:
        self._control.close()
        super().close()
