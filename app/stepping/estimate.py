"""The local error of a pair of Radau steps, and what it will have faded to by the next frame.

The pair is compared with one step of twice the length. That needs nothing from earlier steps, so
it also works at t = 0 and after a switch, where the solution is singular. They differ in two ways:

- In the end value. Memory forgets a disturbance made soon after a singularity, like age/t.
- In ∫ ∂^α u dt over the pair. That acts as an impulse, whose effect falls only like
  distance^(α−1) / Γ(α); but it is far smaller, since Radau's quadrature has order 2s − 1.
  Diffusion damps it further, by at least as much as it would in one step.

The local error only proposes the steps. The global error decides whether they were short enough.
"""

from dataclasses import dataclass, replace
from math import gamma
from typing import Any

import numpy as np

from app.fractional.radau import Radau
from app.machine.collectives import field_sizes
from app.solver.equation import StepEquation
from app.solver.newton import Newton
from app.space.problem import Problem
from app.space.time_terms import TimeTerm
from app.stepping.radau import SAME, RadauSteps

type Solved = tuple[StepEquation, np.ndarray]  # with its increments

SINGULAR_GAIN = 1.5  # halving a first step divides its error by about 2^(1+α), so by 2.5; less 1
# A heuristic: impulses add up like a random walk, over one in IMPULSE_THINNING of the pairs in the
# last e-folding of time, up to MOST_IMPULSES. Counting more trades extra steps for fewer restarts.
IMPULSE_THINNING, MOST_IMPULSES = 3, 25
SWITCH_SAFETY = 2.0  # at a jump, two rules may differ by half of what either misses
INSIDE_SAFETY = 2.0  # halving gains less in the half that is nearer to a singularity
LANDS = 0.97  # of the way to a frame: so long a pair will be stretched to end on it
COARSE_GAIN_BASE, COARSE_GAIN_DIVISOR = 3, 2  # see `gain`


@dataclass(frozen=True)
class Pair:
    """Two solved steps from `begin` to `until`, and the long one across both."""

    begin: float
    until: float
    age: float  # the time from the last singularity to `begin`
    long: Solved
    halves: tuple[Solved, Solved]

    @property
    def middle(self) -> float:
        return (self.begin + self.until) / 2

    @property
    def end(self) -> np.ndarray:
        equation, increments = self.halves[1]
        return equation.start + increments[-1]

    @property
    def gap(self) -> np.ndarray:
        """The end value of the long step minus that of the two short ones."""
        return self.long[1][-1] - self.halves[0][1][-1] - self.halves[1][1][-1]

    def inertia_error(self, problem: Problem) -> np.ndarray:
        """Of Σ M ∂^α U at the end. Collective.

        As a slope of the stages' polynomial, it has only the order of their number.
        """
        long, short = (each.inertia(problem, found) for each, found in (self.long, self.halves[1]))
        stages = len(self.long[1])
        most = gain(stages, self.until - self.begin, self.age)
        return (long - short) / min(most, 2 ** (stages - 1))


def gain(stages: int, tau: float, age: float) -> float:
    """The long step's difference from the pair, over the pair's own error.

    Away from a singularity, halving gains 2^(stages+1) even in stiff modes. Two or three stages
    are used with steps too long for that asymptotic gain, and get the heuristic 3^stages/2 instead.
    A smaller gain costs steps; a larger one risks understating the error.
    """
    coarse = COARSE_GAIN_BASE**stages / COARSE_GAIN_DIVISOR
    return SINGULAR_GAIN + min(coarse, 2 ** (stages + 1)) * age / (age + tau)


@dataclass(frozen=True)
class Estimate:
    """A pair's differences from its long step, in value and impulse, over the fields' scales."""

    value: float
    impulse: float
    alpha: float  # the largest, whose impulses last the longest
    stages: int
    algebraic: float = 0.0  # the difference in algebraic fields, which lasts for no time
    switch: float = 0.0  # the effect of a switch in a coefficient, which halving does not reduce
    inside: float = 0.0  # the difference of the polynomials, which only a sample within them feels

    def at_frame(self, tau: float, age: float, ahead: float) -> float:
        """The error that a pair of length τ leaves at a frame or sample `ahead` of its start."""
        inside, ahead = INSIDE_SAFETY * self.inside * (ahead < tau * (1 - SAME)), max(ahead, tau)
        value = self.value * (1 if self.alpha > 1 else (age + tau) / (age + ahead))
        value = max(value, self.algebraic * (tau > LANDS * ahead))
        impulses = min(max(1.0, age / tau / IMPULSE_THINNING), MOST_IMPULSES)
        impulses = 1 if self.alpha > 1 else impulses  # each grows, which stands for their sum
        impulse = impulses**0.5 * self.impulse * (tau / ahead) ** (1 - self.alpha)
        switch = SWITCH_SAFETY * self.switch * (tau / ahead) ** (1 - self.alpha)
        return max(max(value, impulse, inside) / gain(self.stages, tau, age), switch)

    def scaled(self, ratio: float) -> "Estimate":
        """What to expect of a pair that is `ratio` times as long."""
        factor = ratio ** (self.stages + 1 + self.alpha)
        switch = self.switch * ratio**self.alpha
        smooth = {key: getattr(self, key) * factor for key in ("value", "impulse", "algebraic")}
        inside = self.inside * ratio ** (self.stages + 1)
        return replace(self, switch=switch, inside=inside, **smooth)


def estimate(
    problem: Problem, newton: Newton, radau: Radau, pair: Pair, defect: Any, scales: np.ndarray
) -> Estimate:
    """Estimate a pair's local error, relative to `scales`. Collective.

    `defect` is the load that the pair has missed at a switch, or None.
    """
    first, second = pair.middle - pair.begin, pair.until - pair.middle
    # A Riemann–Liouville derivative makes up for an impulse in the steps that follow it.
    lasts = not any(term.from_zero for term in problem.terms)
    effects, undamped = [], np.zeros(problem.shape)
    shifts = problem.shifts(first + second, pair.middle)
    for i, (term, shift) in enumerate(zip(problem.terms, shifts)):
        coarse, early, late = (
            radau.a[-1] @ equation.time_derivative(i, increments[:, :, term.of])
            for equation, increments in (pair.long, *pair.halves)
        )
        impulse = first * (early - coarse) + second * (late - coarse)
        effects.append(lasts * impulse / ((first + second) * shift * gamma(max(term.orders))))
        if term.is_wave:  # a wave that the steps would damp away lives on
            undamped += _through_mass(problem, term, effects[-1])
    undamped.flat[problem.fixed] = 0
    switch = np.zeros(problem.shape) if defect is None else newton.response(defect)
    gap, damped, undamped, missed = (
        field_sizes(problem.comm, each) / scales
        for each in (pair.gap, newton.damped(effects), undamped, switch)
    )
    value, impulse, missed = (
        float(each[problem.dynamic].max()) for each in (gap, np.maximum(damped, undamped), missed)
    )
    algebraic = float(gap[~problem.dynamic].max(initial=0))
    return Estimate(value, impulse, max(problem.orders), radau.stages, algebraic, missed)


def interpolation_gap(radau: RadauSteps, pair: Pair, scales: np.ndarray) -> float:
    """How far the long step's polynomial is from the pair's stages, over `scales`. Collective."""
    c, (_, early), (_, late) = radau.tableau.c, *pair.halves
    coarse = radau.collocation(pair.long[1], np.append(c, 1 + c) / 2)
    gaps = np.abs(coarse - np.concatenate([early, early[-1] + late])).max(axis=0)
    return float((field_sizes(radau.problem.comm, gaps) / scales).max())


def _through_mass(problem: Problem, term: TimeTerm, values: np.ndarray) -> np.ndarray:
    """About the values, as the equations feel them: a jolt of a wall and its echo in M cancel."""
    problem.add_mass(term, values, load := np.zeros(problem.shape))
    diagonal = term.mass.getDiagonal()
    sizes = 2 * diagonal.array_r.reshape(problem.shape)  # about a row's sum
    diagonal.destroy()
    return np.divide(load, sizes, out=np.zeros_like(load), where=sizes > 0)
