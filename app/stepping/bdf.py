"""Wang and Zhou's corrected BDFk convolution quadrature.

With increments Dⁿ = Uⁿ − Uⁿ⁻¹, step n solves

    τ^−α M Σⱼ σⱼ Dⁿ⁻ʲ + R(Uⁿ, tₙ) = −Σⱼ cₙⱼ R(U⁰, tⱼ),

where the right side is zero from step k on, and is −aₙ R(U⁰) when the data do not depend on t.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np

from app.errors import CaseError
from app.fractional.bdf import increment_weights, sampled_correction
from app.fractional.exponentials import Rates
from app.history.convolution import CompressedHistory, FullHistory
from app.history.plan import Shelf
from app.space.equation import StepEquation
from app.space.newton import Newton
from app.space.parallel import largest, magnitude
from app.space.problem import Problem
from app.stepping.recent import Recent
from app.stepping.recovery import Insistent
from app.stepping.scheme import Scheme, Snapshot, Step, Vectors

type Corrections = list[tuple[np.ndarray, np.ndarray]]


def starting_corrections(problem: Problem, initial: np.ndarray) -> Corrections:
    """For steps 1 … k−1, the load to add, and the like correction of the boundary values.

    Boundary values act as a source through M ∂^α as well as through R, so their correction goes
    into the history, while the state keeps the true values. Collective.
    """
    time = problem.spec.time
    if not time.corrected or time.order < 2:
        return []
    assert time.steps

    def sample(t: float) -> tuple[np.ndarray, np.ndarray, float]:
        state = initial.copy()
        problem.impose(state, t)
        load = -problem.residual(state, t)
        return load, state - initial, largest(problem.comm, magnitude(load))[0]

    # Just after 0, for data like t > 0; if they still grow towards 0 there, they have no limit.
    later = (j * time.end / time.steps for j in range(1, time.order - 1))
    loads, lifts, sizes = zip(*map(sample, (1e-300, *later)))
    if not np.isfinite(sizes).all() or sizes[0] > 1.5 * sample(1e-150)[2]:
        raise CaseError(
            "time.corrected: the correction needs the equation at t = 0 and in the first steps, "
            "where a coefficient is infinite or undefined for the initial state. If that is "
            "meant, as for a source like t^-0.5, set time.tolerance or time.corrected = false."
        )
    table = sampled_correction(time.order)
    return list(zip(np.tensordot(table, loads, 1), np.tensordot(table, lifts, 1)))


class Bdf(Scheme):
    def __init__(
        self,
        problem: Problem,
        initial: np.ndarray,
        corrections: Corrections,
        shelves: Sequence[Shelf],
    ) -> None:
        spec = problem.spec
        assert spec.time.steps
        self._end, self._steps, self._order = spec.time.end, spec.time.steps, spec.time.order
        self._corrections = corrections
        # An error in one step acts like a source, and all of them add up to about N^α times one.
        tolerance = max(2e-11 / self._steps ** max(spec.alphas), 4e-15)
        super().__init__(problem, initial, shelves, Newton(problem, 1, tolerance))
        self._recent = Recent(problem.shape)
        self._histories = [
            (FullHistory if shelf.plan.method == "full" else CompressedHistory)(
                field.alphas, self._order, self._steps, shelf
            )
            for field, shelf in zip(spec.field.values(), shelves)
        ]

    def steps(self) -> Iterator[Step]:
        problem, tau = self.problem, self._end / self._steps
        solver = Insistent(problem, self.newton)
        scales = [tau**-term.alpha for term in problem.terms]
        leading = [increment_weights(term.alpha, self._order, 1)[0] for term in problem.terms]
        current = [np.array([[scale * weight]]) for scale, weight in zip(scales, leading)]
        past = [np.zeros((1, problem.shape[0])) for _ in problem.terms]
        sums = [
            partial(history.sums, term)
            for history, field in zip(self._histories, problem.spec.field.values())
            for term in range(len(field.alphas))
        ]
        increments, spare = np.zeros((1, *problem.shape)), np.zeros(problem.shape)
        for n in range(self.index + 1, self._steps + 1):
            t = self._end * (n / self._steps)
            load, jump = self._correction(n)
            for term, fill, out, scale, weight in zip(problem.terms, sums, past, scales, leading):
                fill(out[0])
                if jump is not None:
                    out += weight * jump[:, term.field]
                out *= scale
            equation = StepEquation(self.state, np.array([t]), current, past, load)
            self._recent.predict(increments[0])
            solver.solve(equation, increments)

            self.state, spare = np.add(self.state, increments[0], out=spare), self.state
            self.index, self.time = n, t
            self._recent.push(increments[0])
            remembered = increments[0] if jump is None else increments[0] + jump
            for history, column in zip(self._histories, remembered.T):
                history.push(column)
            yield Step(n, t, self.state, self._at, partial(equation.inertia, problem, increments))

    def _correction(self, n: int) -> tuple[Any, Any]:
        """Step n's extra load, and the increment of the boundary values' correction."""
        count = len(self._corrections)
        if not count or n > count + 1:
            return None, None
        load, lift = self._corrections[n - 1] if n <= count else (None, 0.0)
        return load, lift - (self._corrections[n - 2][1] if n > 1 else 0.0)

    def _at(self, t: float) -> np.ndarray:
        back = (self.time - t) / self._end * self._steps
        return self._recent.interpolate(self.state, back, self._order)

    def save(self) -> Snapshot:
        snapshot = super().save()
        snapshot.vectors["recent"] = self._recent.vectors()
        for i, history in enumerate(self._histories):
            if isinstance(history, FullHistory):
                snapshot.growing[f"increments-{i}"] = history.increments
            else:
                snapshot.vectors[f"history-{i}"] = history.vectors()
                snapshot.numbers[f"rates-{i}"] = history.rates and astuple(history.rates)
        return snapshot

    def restore(self, numbers: dict[str, Any], read: Callable[[str], Vectors]) -> None:
        super().restore(numbers, read)
        self._recent.restore(read("recent"), self.index)
        for i, history in enumerate(self._histories):
            if isinstance(history, FullHistory):
                history.restore(read(f"increments-{i}"), self.index)
            else:
                rates = numbers[f"rates-{i}"]
                history.restore(read(f"history-{i}"), rates and Rates(*rates))
