"""A rough, cheap indicator of whether a given number of steps is enough.

A local error moves the solution along its own path by some time, and those shifts add up. Their
sum times the greatest speed overstates most errors, so it only decides on a second run.
"""

from typing import Any

import numpy as np

from app.machine.collectives import SIGNS, largest, reach
from app.space.problem import Problem
from app.stepping.scheme import Snapshot
from app.stepping.variation import Variation

SUSPICIOUS = 5e-3  # an error, as a share of a field's variation
FEW_STEPS = 40  # with fewer, the start is too much of the run for its local errors to be left out
AT_REST = 1e-3  # of the variation, over the whole run: a slower field has no path to shift along
NEGLIGIBLE = 1e-4  # the tolerance of `Variation`: below 1e-8 of its size, a field does not vary
BATCH = 64  # steps that are summed at once, with one exchange between the ranks


class ErrorIndicator:
    """Sums fixed steps' local errors, to decide on a second run. Every method is collective."""

    def __init__(self, problem: Problem, initial: np.ndarray) -> None:
        self._problem = problem
        self.variation = Variation(problem, initial, NEGLIGIBLE)
        self._shift, self._speeds = 0.0, np.zeros(problem.shape[1])
        self._taus: list[float] = []  # of the steps that wait to be summed; 0 at a start
        self._reaches: list[tuple[float, float]] = []  # this rank's, of their fields

    def note(self, tau: float, state: np.ndarray, increment: np.ndarray, defect: Any) -> None:
        """Take in a step of length τ, and an estimate of its local error or None at a start.

        `variation` may lag behind the steps until `is_suspicious` or `save` is called.
        """
        self._taus.append(0.0 if defect is None else tau)
        for each in (state, increment, increment if defect is None else defect):
            self._reaches.extend(map(reach, each.T))
        if len(self._taus) == BATCH:
            self._sum_waiting()

    def _sum_waiting(self) -> None:
        if not self._taus:
            return
        taus = np.array(self._taus)
        reaches = largest(self._problem.comm, self._reaches).reshape(len(taus), 3, -1, 2)
        self._taus, self._reaches = [], []
        overall = self.variation.include_each((reaches[:, 0] * SIGNS).swapaxes(1, 2))
        counts = taus > 0
        sizes, taus = reaches[counts, 1:].max(axis=3), taus[counts]
        move, error = (sizes / overall[counts, None]).max(axis=2).T
        least = AT_REST * taus / self._problem.spec.time.end
        self._shift += float(taus @ (error / np.max([move, error, least], axis=0)))
        self._speeds = np.vstack([self._speeds, sizes[:, 0] / taus[:, None]]).max(axis=0)

    def delay(self, time: float) -> None:
        """Add a shift in time that no local error shows."""
        self._shift += time

    def is_suspicious(self, steps: int) -> bool:
        """Whether a run of this many steps calls for a check."""
        self._sum_waiting()
        errors = self._shift * self._speeds / self.variation.overall
        return steps < FEW_STEPS or bool(errors.max() > SUSPICIOUS)

    def save(self, snapshot: Snapshot) -> None:
        self._sum_waiting()
        arrays = self._speeds, self.variation.extremes
        snapshot.numbers["screen"] = [self._shift, *(each.tolist() for each in arrays)]

    def restore(self, numbers: dict[str, Any]) -> None:
        if "screen" in numbers:
            self._shift = numbers["screen"][0]
            self._speeds, self.variation.extremes = map(np.array, numbers["screen"][1:])
