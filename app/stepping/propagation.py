"""The global error of Radau's steps: each local error, carried through the equation to now.

The error has a value and, like the solution, a past. A pair's long step is solved once more, from
the state and the past with their errors added. The difference is what the equation has made of the
old error, whether it fades, grows or turns; the pair's local error is then added to it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from app.fractional.exponentials import Rates
from app.history.past import Past
from app.history.storage import HistoryStorage
from app.machine.collectives import field_sizes
from app.solver.step import StepSolver
from app.stepping.estimate import Pair, gain
from app.stepping.radau import RadauSteps
from app.stepping.scheme import Reader, Snapshot

# The share of Newton's tolerance that is assumed left in a step, since its test is cautious. A
# heuristic: a larger share restarts sensitive runs sooner; a smaller may understate their error.
ITERATION_ERROR = 0.03
ROUNDING = np.finfo(float).eps


class GlobalError:
    """An estimate of the global error, advanced along with the solution.

    `value` is the computed state minus the true one. Every method is collective.
    """

    def __init__(self, radau: RadauSteps, storages: Sequence[HistoryStorage]) -> None:
        self._radau, problem = radau, radau.problem
        self.value = np.zeros(problem.shape)
        self._pattern = problem.nodes.noise()
        self._histories = [
            Past(kernels, radau.rates, radau.tableau, storage)
            for kernels, storage in zip(problem.kernels, storages)
        ]

    def advance(
        self, pair: Pair, solver: StepSolver, defect: Any, scale: np.ndarray, slack: float
    ) -> bool:
        """Carry the error across a pair that is about to be accepted; False if a solve fails.

        `defect` is the load that the pair missed at a switch, or None. The old error is brought to
        the size `scale` in some field, where it acts linearly but stands well above the error of
        Newton's method, whose tolerance is loosened by `slack`.
        """
        radau, (equation, increments) = self._radau, pair.long
        tau = pair.until - pair.begin
        carried = np.zeros_like(increments)
        comm = radau.problem.comm
        sizes = field_sizes(comm, self.value)
        if defect is not None:
            sizes += field_sizes(comm, solver.newton.response(defect))
        if (size := np.max((sizes / scale)[radau.problem.dynamic])) > 1e-200:
            share = 1 / size
            errors = radau.time_terms(self._histories, tau, equation.times)[1]
            past = [own + share * error for own, error in zip(equation.past, errors)]
            start = equation.start + share * self.value
            load = None if defect is None else share * defect
            disturbed = replace(equation, start=start, past=past, load=load)
            carried = increments.copy()
            with solver.newton.convergence.loosened(slack), radau.problem.ranges.unchanged():
                if not solver.solve(disturbed, carried):
                    return False
            # A field that has never moved has no error, whatever the scaled one has set off.
            carried = (
                (carried - increments) / share * (field_sizes(comm, pair.end - radau.initial) > 0)
            )
        local = 1 / gain(radau.tableau.stages, tau, pair.age)
        self.value = self.value + carried[-1] + local * pair.gap + self._noise(pair, solver)
        (_, early), (_, late) = pair.halves
        for i, history, own in zip(radau.acts_on, self._histories, radau.histories):
            history.push(tau, carried[:, :, i])
            halves = (
                (pair.middle - pair.begin, early[:, :, i]),
                (pair.until - pair.middle, late[:, :, i]),
            )
            history.add_difference(local, own, (tau, increments[:, :, i]), halves)
        return True

    def _noise(self, pair: Pair, solver: StepSolver) -> np.ndarray:
        """The error that rounding and Newton's method add in a pair, where the state moves."""
        comm, end, change = self._radau.problem.comm, pair.end, pair.long[1][-1]
        moves = field_sizes(comm, change)
        left = ITERATION_ERROR * solver.newton.convergence.tolerance * field_sizes(comm, end)
        iteration = change * np.minimum(left / np.maximum(moves, 1e-300), ITERATION_ERROR)
        return iteration + ROUNDING * end * self._pattern * (end != self._radau.initial)

    def save(self, snapshot: Snapshot) -> None:
        snapshot.vectors["error"] = iter(self.value.T)
        for i, history in enumerate(self._histories):
            snapshot.vectors[f"error-history-{i}"] = history.vectors()

    def restore(self, numbers: dict[str, Any], read: Reader) -> None:
        """Restore the error. Format 1 stores none, so there it starts again from zero."""
        if columns := list(read("error")):
            self.value = np.column_stack(columns)
            for i, history in enumerate(self._histories):
                history.restore(read(f"error-history-{i}"), Rates(*numbers["rates"]), 0.0)
