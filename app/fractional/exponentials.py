"""Sums of decaying exponentials that stand for a power-law memory.

Both schemes need (sin πα / π) ∫₀^∞ s^(α−1) φ(s) ds, where φ(s) is the past seen through a filter
that forgets at rate s. The trapezoidal rule in log s converges geometrically. Its infinitely many
rates below 1/horizon hardly forget at all: φ is a polynomial there, known from a few of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, expm1, factorial, floor, log, pi, sin

import numpy as np

from app.errors import RunError
from app.fractional.bdf import PARASITIC_TERMS, increment_weights


@dataclass(frozen=True)
class Rates:
    """The rates e^(j·spacing), first ≤ j ≤ last, after `slow` Chebyshev points below them."""

    spacing: float
    first: int
    last: int
    slow: int

    @classmethod
    def covering(cls, horizon: float, fastest: float, accuracy: float) -> "Rates":
        spacing = pi**2 / log(30 / accuracy)
        slow = next(n for n in range(2, 30) if 2 / (4**n * factorial(n)) < accuracy / 10)
        first = floor(-log(horizon) / spacing)
        return cls(spacing, first, max(first, ceil(log(fastest) / spacing)), slow)

    @property
    def values(self) -> np.ndarray:
        lattice = np.exp(self.spacing * np.arange(self.first, self.last + 1))
        return np.concatenate([lattice[0] * self._chebyshev, lattice])

    @property
    def _chebyshev(self) -> np.ndarray:
        return (1 - np.cos(pi * (np.arange(self.slow) + 0.5) / self.slow)) / 2

    def _interpolation(self, x: np.ndarray) -> np.ndarray:
        """From the slow rates to those at `x` times the first rate of the lattice."""
        vander = np.polynomial.chebyshev.chebvander
        known = vander(2 * self._chebyshev - 1, self.slow - 1)
        return np.linalg.solve(known.T, vander(2 * x - 1, self.slow - 1).T).T

    def weights(self, alpha: float) -> np.ndarray:
        """w with Σ w φ(s) ≈ (sin πα / π) ∫ s^(α−1) φ(s) ds; φ = e^(−st) gives t^−α / Γ(1−α)."""
        h = self.spacing
        lattice = self.values[self.slow :] ** alpha
        below = np.exp(-h * np.arange(1, ceil(40 / h)))
        # The rest are zero to rounding, and their weights are a geometric series.
        rest = below[-1] ** alpha / expm1(alpha * h)
        slow = np.append(below**alpha, rest) @ self._interpolation(np.append(below, 0.0))
        sine = sin(pi * min(alpha, 1 - alpha))
        return sine / pi * h * np.concatenate([lattice[0] * slow, lattice])

    def transfer(self, old: "Rates") -> np.ndarray:
        """The matrix that takes φ at the rates of a shorter horizon to φ at these."""
        if old == self:
            return np.eye(len(self.values))
        shared = old.last - old.first + 1
        added = self.values[:-shared] / old.values[old.slow]
        matrix = np.zeros((len(added) + shared, old.slow + shared))
        matrix[: len(added), : old.slow] = old._interpolation(added)
        matrix[len(added) :, old.slow :] = np.eye(shared)
        return matrix


@dataclass(frozen=True)
class Compression:
    """BDF's increment weights as σⱼ = Σ coefficients · e^(−rate · j), for j > `window`."""

    window: int
    rates: Rates | None  # None when every α is 1, and nothing lies beyond the window
    coefficients: np.ndarray  # (alphas, rates)


# Lags after which BDFk's parasitic roots, which no decaying exponential follows, are below 1e-13.
WINDOWS = {1: 32, 2: 32, 3: 32, 4: 64, 5: 80, 6: 160}


def compress(alphas: Sequence[float], order: int, steps: int) -> Compression:
    """Fit the weights of a run of `steps` steps, and check the fit against the true ones."""
    if all(alpha == 1 for alpha in alphas):
        return Compression(order, None, np.zeros((len(alphas), 0)))
    window = WINDOWS[order]
    horizon = max(steps, 2 * window)
    rates = Rates.covering(horizon, fastest=24 / window, accuracy=1e-12)
    s = rates.values
    # On the branch cut ξ = e^s, the jump of δ^α/(1 − ξ) is s^(α−1) times this smooth factor.
    minus_delta = -sum((-np.expm1(s)) ** i / i for i in range(1, order + 1))
    ratio = np.maximum(minus_delta / s, 0)
    coefficients = np.array([rates.weights(a) * ratio**a * s / np.expm1(s) for a in alphas])

    near = np.arange(window + 1, min(PARASITIC_TERMS, horizon))
    lags = np.concatenate([near, np.geomspace(window + 1, horizon, 500).astype(int)])
    for alpha, row in zip(alphas, coefficients):
        true = increment_weights(alpha, order, horizon + 1)[lags]
        error = np.abs(np.exp(-np.outer(lags, s)) @ row - true)
        if np.any(error > 5e-12 * np.abs(true) + 1e-12 * 0.9 ** (lags - window)):
            raise RunError(
                f"The compressed history misses the weights of BDF{order} at alpha = {alpha} by "
                f'{error.max():.1e}. Set history.method = "full".'
            )
    return Compression(window, rates, coefficients)
