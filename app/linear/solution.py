"""A linear problem's solution at any time, as a sum over the points of a contour.

With Xⱼ(z)/z the transform of the response to a unit step in input j,

    U(t) = U₀ + Re Σ w Xⱼ(z)/z · ∫₀ᵗ e^(z(t − s)) dgⱼ(s).

Far out the integral tends to −gⱼ′(t)/z, which the contour would cut off. So gⱼ′/(pivot − z) is
taken out of it, and Cauchy's formula gives that part exactly, as one more point at the pivot.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.linear.contour import Contour
from app.linear.piecewise import Piecewise
from app.linear.system import LinearSystem

KEPT_NUMBERS = 2**23  # of the weights for the times last asked: a fit asks for them again


class Convolution:
    """The weights of the responses at given times. They do not depend on the operator."""

    def __init__(self, contour: Contour, inputs: Sequence[Piecewise]) -> None:
        self.contour, self.inputs = contour, tuple(inputs)
        self.points = np.append(contour.points, contour.pivot)
        self._at_edges = [each.filtered_at_edges(contour.points) for each in inputs]
        self._kept: dict[bytes, np.ndarray] = {}

    def weights(self, times: np.ndarray) -> np.ndarray:
        """An array (times after 0, points, inputs)."""
        if (key := times.tobytes()) not in self._kept:
            z, pivot = self.contour.points, self.contour.pivot
            found = np.empty((len(times), len(self.points), len(self.inputs)), complex)
            for j, (each, at_edges) in enumerate(zip(self.inputs, self._at_edges)):
                slopes, filtered = each.slopes(times), each.filtered(z, at_edges, times)
                if slopes.any():
                    filtered += slopes[:, None] / (z - pivot)
                found[:, :-1, j], found[:, -1, j] = (
                    filtered * (self.contour.weights / z),
                    slopes / pivot,
                )
            if sum(each.size for each in self._kept.values()) > KEPT_NUMBERS:
                self._kept.clear()
            self._kept[key] = found
        return self._kept[key]


@dataclass(frozen=True, eq=False)
class Solution:
    """`responses` are (points, inputs, coordinates): in the rows of `basis`, or else this rank's
    unknowns themselves."""

    system: LinearSystem
    convolution: Convolution
    responses: np.ndarray
    basis: np.ndarray | None

    def expanded(self, coordinates: np.ndarray) -> np.ndarray:
        """This rank's unknowns, from coordinates along the last axis."""
        return coordinates if self.basis is None else coordinates @ self.basis

    def states(self, times: np.ndarray) -> np.ndarray:
        """This rank's share of the states at times after 0, as (times, nodes, fields)."""
        changes = self.expanded(_real_rows(self.convolution.weights(times)) @ self._pairs)
        return (self.system.initial + changes).reshape(len(times), -1, self.system.fields)

    def rates(self, times: np.ndarray) -> np.ndarray:
        """Likewise each time term's ∂^α U, as (times, terms, nodes, fields)."""
        weights = self.convolution.weights(times)[:, None] * self._symbols.T[1:, :, None]
        rates = self.expanded(_real_rows(weights) @ self._pairs)
        return rates.reshape(*weights.shape[:2], -1, self.system.fields)

    def ripples(self) -> np.ndarray:
        """The size of what the inputs' last misfits make of the state and of each time term's
        ∂^α U, as (1 + terms, nodes, fields). They are small but fast, and so show in a flux."""
        points, total = self.convolution.contour.points, 0.0
        for j, each in enumerate(self.convolution.inputs):
            k = np.abs(np.log(np.abs(points) / each.last_frequency)).argmin()
            response = self.expanded(_pairs(self.responses[None, k, None, j]))
            total += each.last_gap * np.outer(np.abs(self._symbols[k]), np.hypot(*response))
        return np.reshape(total, (len(self._symbols.T), -1, self.system.fields))

    def functionals(self, weights: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Σ weights · U, plus like sums of each time term's ∂^α U, as (times, functionals).

        `weights` are (functionals, 1 + terms, unknowns), and the system must be on one rank.
        """
        reduced = weights if self.basis is None else weights @ self.basis.T
        parts = self.responses @ reduced.reshape(-1, reduced.shape[2]).T
        parts = parts.reshape(*parts.shape[:2], *weights.shape[:2])
        transfers = np.einsum("kjfq,kq->kjf", parts, self._symbols)
        later, values = times > 0, np.zeros((len(times), len(weights)))
        values[later] = _real_rows(self.convolution.weights(times[later])) @ _pairs(transfers)
        return values + weights[:, 0] @ self.system.initial

    @cached_property
    def _symbols(self) -> np.ndarray:
        return self.system.symbols(self.convolution.points)

    @cached_property
    def _pairs(self) -> np.ndarray:
        return _pairs(self.responses)


def _real_rows(weights: np.ndarray) -> np.ndarray:
    """Weights (…, points, inputs), such that `_real_rows(w) @ _pairs(X)` is Re Σ w X."""
    return (
        np.ascontiguousarray(weights).reshape(-1, weights.shape[-2] * weights.shape[-1]).view(float)
    )


def _pairs(responses: np.ndarray) -> np.ndarray:
    points, inputs, coordinates = responses.shape
    return np.stack([responses.real, -responses.imag], 2).reshape(2 * points * inputs, coordinates)
