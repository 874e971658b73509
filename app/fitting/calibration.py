"""A fit, from its first guess to its report. Start reading at `Calibration.run`."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from app.accuracy.adaptation import adapt
from app.case.loading import Case, spec_of
from app.errors import CaseError, RunError, Stopped, log, quiet
from app.fitting import diagnostics
from app.fitting.descent import Minimum
from app.fitting.intervals import Covariance, profile_intervals
from app.fitting.model import Model
from app.fitting.objective import Objective
from app.fitting.observations import Parameters, observations_of, parameters_of
from app.fitting.ordinary import ordinary_fit
from app.fitting.report import Fit, Uncertainty, report
from app.fitting.ridges import is_better
from app.fitting.search import minimise
from app.machine.collectives import Comm

SEED = 1
START_DECADES = 2  # either side of the first guess, for a parameter whose range is open
RESTARTS = 3  # from a better fit that the intervals or the ordinary model have come upon
AGREEMENT = 1e-3  # in variances: how far the trials' curves may be from those of a run of its own


class Calibration:
    """Under MPI every rank has one, and the ranks share its solves. Every method is collective.

    The constructor finds the faults of the input. `progress` is told what is being done, and may
    raise Stopped.
    """

    def __init__(self, case: Case, comm: Comm, progress: Callable[[str], None]) -> None:
        self._case, self._comm, self._progress, self._stage = case, comm, progress, "first guess"
        self.parameters, self.observations = parameters_of(case), observations_of(spec_of(case))
        model = Model(case, self.parameters, self.observations, self._heartbeat)
        self._objective = objective = Objective(model, self.parameters, self.observations, comm)

        def check() -> None:
            with quiet():
                try:
                    model(self.parameters.start, objective.scales)
                except RunError as error:
                    raise RunError(
                        f"The case cannot be solved at the first guess. {error}"
                    ) from None

        objective.share([check] * comm.size)
        if failure := objective(self.parameters.start).failure:
            raise CaseError(f"At the first guess, {failure} Leave that row out, with data's rows.")

    def _heartbeat(self) -> None:
        objective, text = self._objective, self._stage
        if best := objective.best:
            values = self.parameters.in_words(best.values)
            text += f", solve {objective.solves}: RSS {best.rss:.6g} at {values}"
        self._progress(text)

    def run(self, starts: int = 1) -> tuple[Fit, int]:
        """The fit and 0; or, if it is stopped, the best values so far and the signal."""
        try:
            return self._fit(starts), 0
        except Stopped as stopped:
            return self.so_far(), stopped.signal
        finally:
            self._objective.model.close()

    def so_far(self) -> Fit:
        """The best values that this rank knows of, without errors. Not collective."""
        assert self._objective.best
        return report(self._case, self._objective, self._objective.best, None)

    def _fit(self, starts: int) -> Fit:
        objective, self._stage = self._objective, "fitting"
        self._choose_mesh(self.parameters.start)
        jobs = [partial(self._minimum, start) for start in _starts(self.parameters, starts)]
        found = list(filter(None, objective.share(jobs) if starts > 1 else [jobs[0]()]))
        best = self._confirmed(min(found, key=lambda each: each.trial.rss))
        if note := diagnostics.of_a_gross_misfit(objective, best):
            log.warning(note)
            bounds = np.column_stack([self.parameters.lower, self.parameters.upper])
            nothing = Uncertainty(
                best, Covariance.at(objective, best), bounds, {}, None, [note], (starts, 1)
            )
            return report(self._case, objective, best.trial, nothing)
        for left in range(RESTARTS, -1, -1):
            self._stage, objective.best = "finding the intervals", best.trial
            covariance = Covariance.at(objective, best)
            intervals, ends = profile_intervals(objective, best)
            self._stage = "fitting order 1"
            ordinary = ordinary_fit(objective, self._case, best.trial.values)
            rivals = [objective.best]
            rivals += (
                [ordinary.trial]
                if ordinary and self.parameters.allow(ordinary.trial.values)
                else []
            )
            rival, self._stage = min(rivals, key=lambda trial: trial.rss), "fitting"
            if not left or not is_better(objective, rival, best.trial):
                break
            best = self._confirmed(self._minimum(rival.values) or best)
        self._stage = "checking the mesh and the steps"
        shifts = diagnostics.numerical_shifts(objective, best, covariance)
        notes = [
            *diagnostics.of_parameters(objective, best, covariance, intervals),
            *diagnostics.of_rivals(objective, best, found, intervals),
            *diagnostics.of_residuals(objective, best),
            *diagnostics.of_numerics(objective, best, covariance, shifts),
            *diagnostics.of_far_ends(objective, best, ends),
        ]
        for note in notes:
            log.warning(note)
        reached = sum(
            each.trial.rss < best.trial.rss + objective.variance(best.trial.rss) for each in found
        )
        known = Uncertainty(best, covariance, intervals, shifts, ordinary, notes, (starts, reached))
        return report(self._case, objective, best.trial, known)

    def _minimum(self, start: np.ndarray) -> Minimum | None:
        return minimise(self._objective, start, range(len(start)))

    def _confirmed(self, best: Minimum) -> Minimum:
        """The minimum, checked by a run that reuses nothing. Only that run gives its warnings."""
        objective, values = self._objective, best.trial.values
        is_new = self._choose_mesh(values, last=True)
        run = partial(objective.model.run, objective.model.case_at(values), checked=True)
        (table, _), objective.solves = objective.share([run])[0], objective.solves + 1
        distance = np.sum((self.observations.residuals(table) - best.trial.residuals) ** 2)
        if is_new or distance > AGREEMENT * objective.variance(best.trial.rss):
            objective.model.start_afresh()
            return self._minimum(values) or best
        return best

    def _choose_mesh(self, values: np.ndarray, *, last: bool = False) -> bool:
        """Meet `space.tolerance` at these values, if the case has one."""
        if not spec_of(self._case).space.tolerance:
            return False
        objective, parameters = self._objective, self.parameters
        given = objective.model.case_at(values)
        nudged = objective.model.case_at(values * (1 - 1e-6))
        if (spec_of(given).mesh, spec_of(given).group) != (
            spec_of(nudged).mesh,
            spec_of(nudged).group,
        ):
            raise CaseError(
                "space.tolerance: a mesh that depends on a fitted parameter is not chosen."
            )
        frames = self.observations.model_times[self.observations.model_times > 0]
        settings = {
            "output": {"times": np.unique(frames[np.linspace(0, len(frames) - 1, 20).astype(int)])}
        }
        settings |= {"space.degree": spec_of(self._case).space.degree}  # type: ignore[dict-item]

        def choose() -> tuple[int, object]:
            with quiet(not last):
                choice = adapt(
                    given.replace(settings), MPI.COMM_SELF, self._progress, self._progress
                )
            return spec_of(choice.case).space.degree, choice.mesh

        degree, mesh = objective.share([choose])[0]
        objective.model.close()
        case = self._case.replace({"space.degree": degree})
        objective.model = Model(case, parameters, self.observations, self._heartbeat, mesh)  # type: ignore[arg-type]
        objective.forget()
        return True


def _starts(parameters: Parameters, count: int) -> np.ndarray:
    """The first guess, and then a seeded Latin hypercube: even in a range, or in its logarithm."""
    rng, rows = np.random.default_rng(SEED), np.tile(parameters.start, (count, 1))
    for column, low, high in zip(rows.T, parameters.lower, parameters.upper):
        shares, guess = (
            (rng.permutation(count - 1) + rng.random(count - 1)) / max(count - 1, 1),
            column[0],
        )
        if np.isfinite(high - low) and not 0 < 10 * low < high and abs(guess) > (high - low) / 100:
            column[1:] = low + shares * (high - low)
        elif low > 0 and np.isfinite(high):
            column[1:] = low * (high / low) ** shares
        else:
            size = guess or (1 if high > 0 else -1)
            ends = np.clip(size * 10.0 ** np.array([-START_DECADES, START_DECADES]), low, high)
            column[1:] = ends[0] * (ends[1] / ends[0]) ** shares
    return rows
