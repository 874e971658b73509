"""The scheme that a case asks for, and the histories that it needs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from app.case.schedule import switch_times
from app.case.spec import Spec
from app.errors import log
from app.history.convolution import plan_convolution
from app.history.modes import plan_modes
from app.history.plan import Plan, Shelf
from app.space.equation import StepEquation
from app.space.newton import Newton
from app.space.parallel import on_root
from app.space.problem import Problem
from app.space.snes import check_options
from app.stepping.adaptive import AdaptiveRadau
from app.stepping.bdf import Bdf, starting_corrections
from app.stepping.radau import GradedRadau, graded_grid, memory_rates, stage_count
from app.stepping.scheme import Scheme

type Saved = dict[str, Any] | None  # the numbers of a snapshot to go on from


def stages(spec: Spec) -> int:
    return 1 if spec.time.order else stage_count(spec)


def plan_histories(spec: Spec, budget: int, saved: Saved) -> list[Plan]:
    """One for each field, within `budget` vectors each."""
    time, fields = spec.time, spec.field.values()
    if not time.order:
        rates = memory_rates(spec, saved)
        return [plan_modes(field.alphas, rates, stages(spec), budget) for field in fields]
    assert time.steps
    methods = saved["methods"] if saved else [spec.history.method] * len(fields)
    return [
        plan_convolution(method, field.alphas, time.order, time.steps, budget)
        for method, field in zip(methods, fields)
    ]


def prepare_scheme(
    problem: Problem, initial: np.ndarray, saved: Saved
) -> Callable[[Sequence[Shelf]], Scheme]:
    """What makes the scheme, given its shelves. Bad input is refused now, before those exist."""
    spec = problem.spec
    if spec.solver.petsc:
        _rehearse(problem, initial)
    if spec.time.order:
        corrections = starting_corrections(problem, initial)
        if len(jumps := switch_times(spec, jumps_only=True)):
            log.warning(
                f"The data jump at t = {jumps[0]:.6g}. Uniform steps are only of first order "
                "across a jump, and may miss or inflate a short pulse. Set time.tolerance, and "
                "the steps will land on it."
            )
        return partial(Bdf, problem, initial, corrections)
    rates = memory_rates(spec, saved)
    if spec.time.tolerance:
        return partial(AdaptiveRadau, problem, initial, rates)
    grid = graded_grid(spec, *((saved["index"], saved["time"]) if saved else ()))
    return partial(GradedRadau, problem, initial, rates, grid)


def _rehearse(problem: Problem, initial: np.ndarray) -> None:
    """Set up the solver once, with the user's PETSc options."""
    on_root(problem.comm, lambda: check_options(problem.spec.solver.petsc))
    count, tau = stages(problem.spec), problem.spec.time.end / (problem.spec.time.steps or 100)
    current = [tau**-term.alpha * np.eye(count) for term in problem.terms]
    past = [np.zeros((count, problem.shape[0]))] * len(current)
    newton = Newton(problem, count, 1.0)
    newton.set_up(StepEquation(initial, np.full(count, tau), current, past))
    newton.close()
