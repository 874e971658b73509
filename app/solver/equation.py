"""The equations of one step, in the form that both schemes share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from app.machine.collectives import largest
from app.space.problem import Problem


@dataclass(frozen=True)
class StepEquation:
    """For the increments D (stages, nodes, fields) of a step from `start`, at each stage j:

        Σᵢ Mᵢ (currentᵢ @ D + pastᵢ)ⱼ + R(start + Dⱼ, timesⱼ) = load.

    BDF has one stage. The sum is over the problem's time terms.
    """

    start: np.ndarray
    times: np.ndarray
    current: list[np.ndarray]  # each (stages, stages), and then nodes if the order varies in space
    past: list[np.ndarray]  # each (stages, nodes)
    load: np.ndarray | None = None

    @classmethod
    def euler(
        cls, problem: Problem, state: np.ndarray, t: float, tau: float, stages: int = 1
    ) -> "StepEquation":
        """An implicit Euler step of length τ with no past, at time t, in each of the stages."""
        current = [np.multiply.outer(np.eye(stages), shift) for shift in problem.shifts(tau, t)]
        past = [np.zeros((stages, problem.shape[0]))] * len(current)
        return cls(state, np.full(stages, t), current, past)

    def shifts(self) -> list[Any]:
        """A real number for each `current`, or one a node: its eigenvalues' geometric mean."""
        if len(self.times) == 1:
            return [c[0, 0] for c in self.current]
        return [np.exp(np.linalg.slogdet(c.T)[1] / len(c)) for c in self.current]

    def time_derivative(self, i: int, increments: np.ndarray) -> np.ndarray:
        """Time term i without its mass, at each stage, from the increments of its own field."""
        return product(self.current[i], increments) + self.past[i]

    def anchored(self, problem: Problem, at: np.ndarray, strength: np.ndarray) -> "StepEquation":
        """This equation plus a pseudo-time term: `strength` × each field's inertia × (D − `at`)."""
        pulls = [
            strength[term.field] * shift * (term.field == term.of)
            for term, shift in zip(problem.terms, self.shifts())
        ]
        return replace(
            self,
            current=[c + np.multiply.outer(np.eye(len(c)), p) for c, p in zip(self.current, pulls)],
            past=[
                past - pull * at[:, :, term.of]
                for past, pull, term in zip(self.past, pulls, problem.terms)
            ],
        )

    def inertia(self, problem: Problem, increments: np.ndarray, shares: Any = None) -> np.ndarray:
        """Σ M ∂^α U, Dirichlet rows included: at the step's end, or mixed from these `shares` of
        its stages. Collective."""
        out = np.zeros(problem.shape)
        for i, term in enumerate(problem.terms):
            rates = self.time_derivative(i, increments[:, :, term.of])
            problem.add_mass(term, rates[-1] if shares is None else shares @ rates, out)
        return out


def product(current: np.ndarray, values: np.ndarray) -> np.ndarray:
    """current @ values, for a matrix over the stages or for one at each node."""
    if len(current) == 1:  # a matrix product would take several times as long
        return current[0] * values
    return current @ values if current.ndim == 2 else np.einsum("jkn,kn->jn", current, values)


def ratio(problem: Problem, shifts: list[Any], others: list[Any]) -> float:
    """The largest factor between two sets of shifts, either way. Collective."""
    if all(isinstance(shift, float) for shift in shifts):  # the same on all ranks
        return max((max(a / b, b / a) for a, b in zip(shifts, others) if a != b), default=1.0)
    pairs = ((a, b) for a, b in zip(shifts, others) if np.ndim(a) or a != b)
    found = max(np.max(np.maximum(a / b, b / a), initial=1.0) for a, b in pairs)
    return float(largest(problem.comm, found)[0])
