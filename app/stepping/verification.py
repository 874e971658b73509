"""Whether a given number of steps was enough, found after the run.

A run that `ErrorIndicator` flags is made again with half the steps. If the two differ much,
either may be at fault, and a run with twice the steps decides.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from app.case.schedule import frame_times
from app.errors import CaseError, Heartbeat, RunError, log, quiet
from app.machine.collectives import extremes, field_sizes
from app.solver.equation import StepEquation
from app.solver.rounding import RoundingError, warn_of_cancellation
from app.stepping.order import expected_order
from app.stepping.scheme import Scheme, Step
from app.stepping.selection import stages
from app.stepping.stability import Stability
from app.stepping.thresholds import Thresholds

type Rerun = Callable[[int], AbstractContextManager[Scheme]]  # makes the scheme with these steps

TOO_LARGE = 0.04  # an error, as a share of a field's variation, that gets a warning
UNRESOLVED = 0.2  # runs that differ by this share are too far from the limit to estimate an error
MOST_LOOKS = 3  # for growing modes, where they are dear
MOMENTS = 5  # of a step that meets a switch, at which the reactions' slopes are sampled
MOST_TIMES = 20  # at which the runs are compared
START, START_STEPS = 0.1, 16  # a share of the run, or BDF's steps: before, the order is only α
RADAU_E_FOLDINGS = 4.5  # that a step of five stages follows; one of BDF follows about 1
SAFE_ORDER = 2  # a higher one is not counted on, for the coarser run may not have reached it
# BDFk is A(θ)-stable, and so stable for every decaying mode if α(π − θ) ≤ π/2.
STABLE_UP_TO = {k: 90 / (180 - theta) for k, theta in {3: 86.0, 4: 73.3, 5: 51.8, 6: 17.8}.items()}


class Verification:
    """Checks a fixed-step run against a second run. Every method is collective."""

    def __init__(self, scheme: Scheme) -> None:
        """Only times after the scheme's present time are compared."""
        self._scheme, self._problem = scheme, scheme.problem
        problem, time = scheme.problem, scheme.problem.spec.time
        assert time.steps
        frames = frame_times(problem.spec)
        times = np.linspace(0, time.end, 5)
        times = np.union1d(times, np.linspace(0, time.end, 21) if frames is None else frames)
        self._span = time.order if time.is_bdf else 1  # the steps that one formula reaches across
        start = min(START, START_STEPS / time.steps) if time.is_bdf else START
        times = times[times >= time.end * min(1.0, max(start, 2 / time.steps))]
        chosen = np.unique(np.linspace(len(times) - 1, 0, MOST_TIMES).astype(int))
        self._times: list[float] = times[chosen].tolist()
        self._kept: dict[float, tuple[np.ndarray, float]] = {}  # the state and the step, by time
        self._last, self._thresholds = scheme.time, Thresholds(problem)
        self._inertia: Callable[[], np.ndarray] | None = None  # of the last step
        self._before = scheme.state.copy() if self._thresholds else None
        self._jumped = False  # if a coefficient has jumped, two runs may agree by chance
        self._missed = np.zeros(problem.shape[1]), 0.0, ""  # the largest hidden effect: when, whose
        self._steepest: tuple[float, dict[float, tuple[np.ndarray, float]]] = 0.0, {}

    def note(self, step: Step) -> None:
        for t in self._within(self._last, step.time):
            self._kept[t] = step.at(t), step.time - self._last
        if self._before is not None and self._scheme.solver.newton.description:
            self._look_between(step)
        self._last, self._inertia = step.time, step.inertia

    def _look_between(self, step: Step) -> None:
        """Record the effect of any narrow band of a coefficient that the step passed over."""
        times = np.linspace(self._last, step.time, 2 if self._problem.spec.time.is_bdf else 5)
        states = np.array([self._before, *map(step.at, times[1:-1]), step.state])
        self._before = states[-1]
        seen = self._thresholds.look(times, states)
        self._jumped |= seen.switching and self._thresholds.may_jump
        if seen.switching and self._problem.is_pointwise:
            self._keep_steepest(states[0], step)
        if seen.hidden is not None:
            effect = self._scheme.solver.newton.response(seen.hidden / (step.time - self._last))
            sizes = field_sizes(self._problem.comm, effect)
            if sizes.max() > self._missed[0].max():
                self._missed = sizes, step.time, seen.key

    def _keep_steepest(self, before: np.ndarray, step: Step) -> None:
        """At a switch, a reaction may be steep for a moment only, even within a step."""
        growth, tau = self._scheme.solver.newton.growth, step.time - self._last
        shifts = self._problem.shifts(tau, step.time)
        shares = np.linspace(0, 1, MOMENTS).tolist()
        moments = [(self._last + s * tau, before + s * (step.state - before)) for s in shares]
        # Other fields may have thrown the switch late in the step, before this one could answer.
        for own in np.eye(before.shape[1], dtype=bool):
            moments.append((step.time, np.where(own, before, step.state)))
        for t, state in moments:
            if (ratio := growth.bounds(state, t, shifts).ratio.max()) > self._steepest[0]:
                self._steepest = ratio, {t: (state, tau)}

    def _within(self, begin: float, until: float) -> list[float]:
        return [t for t in self._times if begin * (1 + 1e-12) <= t < until * (1 + 1e-12)]

    def rounding(self) -> np.ndarray:
        """The error that rounding has left in the last state, which a second run shares.

        Warns of a large one.
        """
        scheme, problem, time = self._scheme, self._problem, self._problem.spec.time
        assert time.steps and scheme.variation
        newton, tau = scheme.solver.newton, time.end / time.steps
        if not newton.description:  # a finished run was resumed
            last = StepEquation.euler(problem, scheme.state, time.end, tau, stages(problem.spec))
            if not newton.linearise(last):
                return np.zeros(problem.shape)
        estimate = RoundingError(problem, newton)
        error = estimate.by_time(estimate.in_step(scheme.state), time.end)
        scheme.variation.include(extremes(problem.comm, scheme.state))
        warn_of_cancellation(problem, error, scheme.variation.extremes)
        return error

    def error(self, initial: np.ndarray, rerun: Rerun) -> np.ndarray | None:
        """The errors of the last step's state and inertia, if known. Warns of a large error."""
        scheme, time = self._scheme, self._problem.spec.time
        assert time.steps and scheme.variation
        self._kept.setdefault(time.end, (scheme.state, time.end / time.steps))
        variation = scheme.variation.overall
        if has_missed := np.any(self._missed[0] > TOO_LARGE * variation):
            log.warning(
                f"{self._missed[2]} has a peak or a band in a field, which the step to t = "
                f"{self._missed[1]:.6g} passes over. Take more steps, or set time.tolerance."
            )
        was_warned = scheme.solver.was_ambiguous and len(variation) == 1
        is_in_doubt = was_warned or self._misses_growth(scheme, initial, variation) or has_missed
        found = self._by_second_run(rerun, variation)
        return None if is_in_doubt else found  # both runs may be on one false branch

    def _by_second_run(self, rerun: Rerun, variation: np.ndarray) -> np.ndarray | None:
        scheme, time = self._scheme, self._problem.spec.time
        assert time.steps
        if not (scheme.needs_check or scheme.solver.was_ambiguous or self._jumped):
            return None
        gain = 2 ** min(expected_order(self._problem).value, 1 if self._jumped else SAFE_ORDER)
        if time.steps >= 4 * self._span and not self._jumped:
            try:
                differences, last = self._compare(rerun, time.steps // 2, scheme.heartbeat)
                if np.max(differences / variation) <= TOO_LARGE:
                    return -last / (gain - 1)
            except (CaseError, RunError):
                pass
        try:
            differences, last = self._compare(rerun, 2 * time.steps, scheme.heartbeat)
        except (CaseError, RunError) as error:
            log.warning(f"time.steps: the result is in doubt, for twice the steps fail. {error}")
            return None
        if np.max(differences / variation) > TOO_LARGE:
            self._warn(differences * gain / (gain - 1), variation)
            if np.max(differences / variation) > UNRESOLVED:
                return None
        return last * gain / (gain - 1)

    def _compare(
        self, rerun: Rerun, steps: int, heartbeat: Heartbeat
    ) -> tuple[np.ndarray, np.ndarray]:
        """This run minus one with `steps` steps: the sizes by time and field, and the
        differences of the last state and of its inertia."""
        sizes, before = [], 0.0
        with quiet(), rerun(steps) as other:
            if steps < (self._problem.spec.time.steps or 0):  # twice the steps decide, if it fails
                other.solver.give_up_early()
            for step in other.steps():
                for t in self._within(before, step.time):
                    if t in self._kept:
                        difference = self._kept[t][0] - step.at(t)
                        sizes.append(field_sizes(self._problem.comm, difference))
                before = step.time
                heartbeat(f"checking the error: step {step.index} of {steps}")
            inertia = self._inertia() - step.inertia() if self._inertia else 0 * difference
        return np.array(sizes), np.array([difference, inertia])

    def _warn(self, errors: np.ndarray, variation: np.ndarray) -> None:
        problem, order = self._problem, self._span
        shares = errors / np.maximum(variation, errors.max(axis=0))
        when, i = np.unravel_index(shares.argmax(), shares.shape)
        unstable, alpha = "", max(problem.orders)
        if alpha > STABLE_UP_TO.get(order, 2) * (2 if problem.is_symmetric else 1):
            unstable = (
                f" BDF{order} may be unstable at this step, as it can be with advection or "
                'oscillations; "bdf2" and "radau" never are.'
            )
        log.warning(
            f"time.steps: the error of {problem.nodes.fields[i]} is about {errors[when, i]:.2g} at "
            f"t = {sorted(self._kept)[when]:.6g}, or {shares[when, i]:.0%} of its variation, going "
            f"by a run with twice the steps.{unstable} Take more steps, or set time.tolerance."
        )

    def _misses_growth(self, scheme: Scheme, initial: np.ndarray, variation: np.ndarray) -> bool:
        """Warn of a mode that the steps damp or reverse, which a second run may miss too."""
        problem, time = self._problem, self._problem.spec.time
        assert time.steps
        if not problem.may_grow:
            return False
        e_foldings = 1.0 if time.is_bdf else RADAU_E_FOLDINGS
        stability = Stability(problem, scheme.solver.newton.growth, e_foldings)
        moving = scheme.state != initial
        first = {0.0: (initial, time.end / time.steps)} if time.is_bdf else {}
        looks = list((first | self._kept | self._steepest[1]).items())
        if not problem.is_pointwise:  # with no bound to spare them, each takes a dozen solves
            looks = looks[:: max(1, (len(looks) + 1) // MOST_LOOKS)]
        misses = False
        for t, (state, tau) in looks:
            scheme.heartbeat(f"looking for growing modes at t = {t:.4g}")
            if misses := tau > (limit := stability.limit(state, t, tau, moving, variation)):
                log.warning(
                    f"time.steps: near t = {t:.3g} a mode grows or turns faster than the steps can "
                    f"follow, and they may damp it away. It needs steps below {limit:.2g}: take "
                    "more, or set time.tolerance to have them chosen."
                )
                break
        stability.close()
        return misses
