"""The last few increments of uniform steps, to predict the next and to interpolate between."""

from collections.abc import Iterator
from math import comb

import numpy as np

from app.fractional.radau import lagrange

DEPTH = 8  # increments kept: BDF6's error indicator needs seven
# Row q is the q-th backward difference, newest first.
_DIFFERENCES = np.array(
    [[(-1) ** j * comb(q, j) for j in range(DEPTH)] for q in range(DEPTH)], float
)
SAMPLE_NODES = 256  # about this many choose the order of extrapolation, to keep the choice cheap


class Predictor:
    """Extrapolates and interpolates from a ring of the last DEPTH increments."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._ring = np.zeros((shape[1], DEPTH, shape[0]))
        self._count = 0
        self._stride = max(1, shape[0] // SAMPLE_NODES)
        self._sample = self._ring[:, :, :: self._stride].copy()  # apart, to be read in one piece
        # _DIFFERENCES, with the columns in the ring's order, for each position of the newest.
        ages = (np.arange(DEPTH)[:, None] - np.arange(DEPTH)) % DEPTH
        self._differences = [_DIFFERENCES[:, age] for age in ages]
        # Row q extrapolates to order q: the sum of the differences below it.
        self._extrapolations = [each.cumsum(axis=0) - each for each in self._differences]

    def push(self, increment: np.ndarray) -> None:
        self._ring[:, self._count % DEPTH] = increment.T
        self._sample[:, self._count % DEPTH] = increment[:: self._stride].T
        self._count += 1

    def predict(self, out: np.ndarray) -> None:
        """Extrapolate, to the order that would have predicted the last increment best.

        The choice is each rank's own, from a sample of its nodes: it affects only the effort.
        """
        newest = (self._count - 1) % DEPTH
        known = self._differences[newest][: max(1, min(self._count, DEPTH))]
        orders = np.abs(known @ self._sample).max(axis=2, initial=0).argmin(axis=1)
        for i, order in enumerate(orders.tolist()):
            out[:, i] = self._extrapolations[newest][order].dot(self._ring[i])

    def defect(self, order: int) -> np.ndarray:
        """The newest step's truncation error in BDF of this order: ∇ᵏD / (k + 1)."""
        weights = self._differences[(self._count - 1) % DEPTH][order] / (order + 1)
        return (weights @ self._ring).T

    def interpolate(self, state: np.ndarray, back: float, degree: int) -> np.ndarray:
        """The state `back` steps ago, by the polynomial through the last degree + 1 states."""
        degree = min(degree, self._count)
        basis = lagrange(np.arange(degree + 1.0), np.array([back]))[0]
        slots = (self._count - 1 - np.arange(degree)) % DEPTH
        return state - (np.cumsum(basis[::-1])[-2::-1] @ self._ring[:, slots]).T

    def vectors(self) -> Iterator[np.ndarray]:
        return (vector for ring in self._ring for vector in ring)

    def restore(self, vectors: Iterator[np.ndarray], count: int) -> None:
        self._count = count
        for target, vector in zip(self.vectors(), vectors):
            target[:] = vector
        self._sample[:] = self._ring[:, :, :: self._stride]
