"""The scheme that a case asks for, and the histories that it needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from app.case.spec import Spec
from app.history.convolution import plan_convolution
from app.history.modes import plan_modes
from app.history.plan import Plan, Shelf
from app.space.problem import Problem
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


def check_start(problem: Problem, initial: np.ndarray, saved: Saved) -> None:
    """Raise now what the scheme would raise of bad input, before any file is touched."""
    time = problem.spec.time
    if time.order:
        starting_corrections(problem, initial)
    elif time.steps:
        graded_grid(problem.spec, *((saved["index"], saved["time"]) if saved else ()))


def create_scheme(
    problem: Problem, initial: np.ndarray, shelves: Sequence[Shelf], saved: Saved
) -> Scheme:
    time = problem.spec.time
    if time.order:
        return Bdf(problem, initial, shelves)
    kind = AdaptiveRadau if time.tolerance else GradedRadau
    return kind(problem, initial, shelves, memory_rates(problem.spec, saved))
