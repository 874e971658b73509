"""The range of each field so far, which its error is measured against."""

import numpy as np

from app.machine.collectives import extremes
from app.space.problem import Problem
from app.space.scales import NOTHING, ROUNDING, error_scales


class Variation:
    """The least and the greatest value of each field so far. Every method is collective."""

    def __init__(self, problem: Problem, initial: np.ndarray, tolerance: float) -> None:
        self._comm, self._tolerance = problem.comm, tolerance
        self._pinned = np.array([bool(c.fixed) and not c.moving for c in problem.conditions])
        # A wave has not decayed when it passes through 0 between two frames.
        fields = map(problem.terms_of, range(problem.shape[1]))
        self._swings = np.array([any(term.is_wave for term in terms) for terms in fields])
        self.extremes, self._dynamic = extremes(self._comm, initial), problem.dynamic

    @property
    def so_far(self) -> np.ndarray:
        """Each field's range over all nodes and all the states included."""
        return self.extremes[1] - self.extremes[0]

    @property
    def overall(self) -> np.ndarray:
        """Each field's range so far, with a floor that keeps rounding from counting."""
        return self._floored(self.extremes)

    def _floored(self, found: np.ndarray) -> np.ndarray:
        least, most = found
        size = np.maximum(np.abs(least), np.abs(most))
        floor = np.maximum(min(1.0, ROUNDING / self._tolerance) * size, NOTHING)
        return np.where(self._dynamic, np.maximum(most - least, floor), np.inf)  # the rest follow

    def include_each(self, found: np.ndarray) -> np.ndarray:
        """Take in states in turn, given as (states, 2, fields); `overall` after each."""
        least, most = np.concatenate([self.extremes[None], found]).swapaxes(0, 1)
        so_far = np.array([np.fmin.accumulate(least), np.fmax.accumulate(most)])
        self.extremes = so_far[:, -1]
        return self._floored(so_far[:, 1:])

    def include(self, found: np.ndarray) -> None:
        """Take in a state, given by its `extremes`."""
        self.extremes = self._joined(found)

    def _joined(self, found: np.ndarray) -> np.ndarray:
        return np.array([np.fmin(self.extremes, found)[0], np.fmax(self.extremes, found)[1]])

    def scales(self, found: np.ndarray, *, at_frame: bool = True) -> np.ndarray:
        """Each field's error scale at a state with the extremes `found`.

        The scale is the field's variation so far, or less if the field has decayed.
        """
        whole = np.ptp(self._joined(found), axis=0)
        scales = error_scales(found, whole, self._pinned, self._tolerance)
        return np.where(self._swings & (not at_frame), np.maximum(whole, scales), scales)
