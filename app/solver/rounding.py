"""The error that the rounding of a step's equations leaves in their solution.

It is far above a float's own where large terms cancel, as under a huge diffusion or in tiny cells.
"""

import numpy as np

from app.errors import log
from app.machine.collectives import field_sizes, largest
from app.solver.newton import TINY, Newton
from app.space.nodes import NOISE_MEAN
from app.space.problem import Problem

EPSILON = np.finfo(float).eps
MOST_BIAS = 300 * EPSILON  # a larger row sum is no rounding, but a reaction or a boundary's term
ROUNDED = 5.0  # tolerances: the estimate errs on the safe side, and so less is not warned of
NOTABLE = 1e-4  # of a field's magnitude: warned of where there is no tolerance
MOST_TERMS, SETTLED = 12, 1.05  # a series ends early once a term adds less than this factor


def rounding_shares(problem: Problem) -> np.ndarray:
    """Each equation's relative rounding: the matrix's own where that shows, and a product's."""
    bias, pattern = problem.stiffness_bias, EPSILON * problem.nodes.noise()
    return np.where(np.abs(bias) < MOST_BIAS, bias + pattern - NOISE_MEAN * EPSILON, pattern)


def warn_of_cancellation(problem: Problem, rounding: np.ndarray, extremes: np.ndarray) -> None:
    """Warn of a field with these `extremes` whose terms are so large that their rounding shows."""
    time, errors = problem.spec.time, field_sizes(problem.comm, rounding)
    sizes = np.maximum(np.ptp(extremes, axis=0), np.abs(extremes).max(axis=0))
    allowed, lead, last = NOTABLE, "More steps will not help", "or take larger cells there"
    if time.tolerance:
        allowed, lead = ROUNDED * time.tolerance, "time.tolerance may be missed"
        last = "take larger cells there, or loosen the tolerance"
    for i in np.flatnonzero((errors > allowed * sizes) & problem.dynamic)[:1]:
        log.warning(
            f"{lead}: rounding can leave an error of about {errors[i]:.1g} in "
            f"{problem.nodes.fields[i]}, since diffusion across a cell is so much faster than "
            f"anything else. Lower the largest diffusion, {last}."
        )


class RoundingError:
    """Estimates that error with the last Jacobian of `newton`. Every method is collective."""

    def __init__(self, problem: Problem, newton: Newton) -> None:
        self._problem, self._newton = problem, newton
        self._shares = rounding_shares(problem)

    def in_step(self, state: np.ndarray) -> np.ndarray:
        """The error in one step that ends at this state."""
        return self._newton.response(self._newton.diagonal() * state * self._shares)

    def by_time(self, error: np.ndarray, t: float) -> np.ndarray:
        """What the `error` of one step adds up to by the time t.

        That is the response of one step of length t, here summed as a series. Its tail is taken to
        be geometric, which it is once the fast modes have died.
        """
        problem, newton = self._problem, self._newton
        pairs = zip(problem.shifts(t, t), newton.shifts)
        shares = [1 - np.minimum(long / np.maximum(own, TINY), 1) for long, own in pairs]
        most = largest(problem.comm, max(np.max(share, initial=0) for share in shares))
        head, size = np.zeros(problem.shape), field_sizes(problem.comm, error)
        before = np.zeros(len(size))
        for _ in range(MOST_TERMS):
            again = newton.damped([s * error[:, term.of] for s, term in zip(shares, problem.terms)])
            next_size = field_sizes(problem.comm, again)
            ratio = np.minimum(next_size / np.maximum(size, TINY), most)
            total = head + error / np.maximum(1 - ratio, EPSILON)
            if np.all((now := field_sizes(problem.comm, total)) <= SETTLED * before):
                break
            head, size, before = head + error, ratio * size, now
            error = again * (size / np.maximum(next_size, TINY))  # growth is left to other checks
        return total
