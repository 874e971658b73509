"""The order of convergence that theory expects, for data that are smooth in t."""

from app.space.problem import Problem
from app.stepping.radau import GRADING


def expected_order(problem: Problem, *, in_space: bool, all_steps: bool) -> float:
    spec = problem.spec
    alpha, k = min(spec.alphas), spec.time.order
    if in_space:
        return spec.space.degree + 1
    if all_steps:
        return alpha if k else GRADING * alpha
    if not k:
        return min(GRADING * (1 + alpha), 9 if alpha == 1 else 7 - alpha)
    if not spec.time.corrected:
        return 1
    if not problem.is_linear:
        return min(k, 1 + 2 * alpha)
    return k if problem.has_constant_jacobian else min(k, 2 + alpha)
