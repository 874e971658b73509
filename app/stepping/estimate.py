"""The error that a pair of Radau steps will have left by the next frame.

The pair is compared with one step of twice the length. That needs nothing from earlier steps, so
it also works at t = 0 and after a switch, where the solution is singular. They differ in two ways:

- In the end value. Memory forgets such a disturbance, like τ/distance or faster.
- In ∫ ∂^α u dt over the pair. That acts as an impulse, whose effect falls only like
  distance^(α−1) / Γ(α); but it is far smaller, since Radau's quadrature has order 2s − 1.
  Diffusion damps it further, by at least as much as it would in one step.
"""

from dataclasses import dataclass
from math import gamma

import numpy as np

from app.fractional.radau import Radau
from app.space.equation import StepEquation
from app.space.newton import Newton
from app.space.parallel import largest, magnitude
from app.space.problem import Problem

type Solved = tuple[StepEquation, np.ndarray]  # with its increments


@dataclass(frozen=True)
class Estimate:
    """The two differences, as relative errors at the end of the pair."""

    value: float
    impulse: float
    alpha: float  # the largest, whose impulses last the longest
    stages: int

    def at_frame(self, tau: float, age: float, ahead: float) -> float:
        """For a pair of length τ that begins `age` after a singularity, `ahead` of the frame."""
        share = tau / max(ahead, tau)
        # Halving gains little next to a singularity, and 2^(stages+1) or more away from one.
        gain = 1.5 + min(3**self.stages / 2, 2 ** (self.stages + 1)) * age / (age + tau)
        # Impulses add up, the more of them the shorter the pairs are.
        pile = min(max(1.0, age / tau / 3) ** 0.5, 5.0)
        return max(self.value * share, pile * self.impulse * share ** (1 - self.alpha)) / gain

    def scaled(self, ratio: float) -> "Estimate":
        """What to expect of a pair that is `ratio` times as long."""
        factor = ratio ** (self.stages + 1 + self.alpha)
        return Estimate(self.value * factor, self.impulse * factor, self.alpha, self.stages)


def differences(
    problem: Problem,
    newton: Newton,
    radau: Radau,
    halves: tuple[float, float],
    long: Solved,
    pair: list[Solved],
) -> np.ndarray:
    """Rows: the difference in value, in impulse, and the magnitude; for each field. Collective."""
    end = pair[1][0].start + pair[1][1][-1]
    gap = pair[0][1][-1] + pair[1][1][-1] - long[1][-1]
    effects = []
    for i, term in enumerate(problem.terms):
        coarse, early, late = (
            radau.a[-1] @ (equation.current[i] @ increments[:, :, term.field] + equation.past[i])
            for equation, increments in (long, *pair)
        )
        impulse = halves[0] * (early - coarse) + halves[1] * (late - coarse)
        effects.append(impulse * sum(halves) ** (term.alpha - 1) / gamma(term.alpha))
    arrays = gap, newton.damped(effects), end
    return largest(problem.comm, [[magnitude(column) for column in a.T] for a in arrays])
