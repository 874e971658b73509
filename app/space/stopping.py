"""When an iteration with a kept Jacobian has gone far enough.

It converges linearly, at a rate θ that it measures. An update δ leaves an error of θδ/(1 − θ)
(Hairer and Wanner, Solving Ordinary Differential Equations II, IV.8). When that is small enough,
the update is the last, and its residual is never assembled.
"""

from math import inf

from app.errors import log

SLOW = 0.25  # a rate at which the Jacobian is renewed at once
NEAR = 1e-4  # an update below which no line search is needed
NOISE = 1e-8  # the largest update that may be put down to rounding


class Stopping:
    """Updates and errors are relative to each field's magnitude, and the same on every rank."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.forget()
        self.begin()

    def forget(self) -> None:
        """After a failure, earlier solves say nothing of the next."""
        self.rate, self._first_update = 0.5, inf

    def begin(self) -> None:
        self.updates: list[float] = []
        self.done = False

    @property
    def is_near(self) -> bool:
        """Before a solve's first update, this goes by that of the solve before."""
        return (self.updates[-1] if self.updates else self._first_update) <= NEAR

    @property
    def is_slow(self) -> bool:
        return len(self.updates) > 1 and self.updates[-1] > SLOW * self.updates[-2]

    def judge(self, update: float, *, exact: bool, left: float, renewed: bool) -> None:
        """Set `done` if this update is the last.

        It is `exact` if the equation is linear, but for the error `left` by the linear solver.
        `renewed` says that fresh Jacobians have been tried.
        """
        rate = self._cautious_rate(update)
        self.updates.append(update)
        error = update * rate / (1 - rate) if rate < 1 else update
        self.done = max(0.0 if exact else error, left) <= self.tolerance
        if not self.done and rate >= 1 and renewed and update < NOISE:
            self._accept_noise(update)

    def _cautious_rate(self, update: float) -> float:
        if self.updates:
            self.rate = update / self.updates[-1] if self.updates[-1] else 0.0
            return min(2 * self.rate, (1 + self.rate) / 2)
        # The Jacobian ages, so a rate that is not measured is taken to grow.
        self.rate, self._first_update = min(0.5, 1.2 * max(self.rate, 2e-3)), update
        return self.rate

    def _accept_noise(self, update: float) -> None:
        """This is as accurate as the problem can be computed."""
        if self.tolerance <= 1e-10 < 2 * update:
            log.warning(
                f"Rounding, or a coefficient that is not smooth, limits each step to a relative "
                f"accuracy of about {2 * update:.0e}."
            )
        self.tolerance, self.done = 2 * update, True
