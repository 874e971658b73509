"""A function of t as a piecewise polynomial, whose convolution with an exponential is exact."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import factorial

import numpy as np

from app.case.expression import evaluate, names
from app.case.syntax import Node
from app.coefficients.kinks import FADED
from app.coefficients.panels import find_panels
from app.coefficients.signals import RESOLUTION, Signal, with_error
from app.coefficients.switches import find_switches

JUST_AFTER_0 = 1e-300  # where data like (t > 0) have their first value
DEGREE = 7  # a higher one would lose digits in the basis of powers
SHARE = 0.02  # of the tolerance, for the polynomials' misfit; a tenth of it goes to a table's kinks
NEGLIGIBLE = 1e-12  # of a signal's mean size: what ends the tail of a pulse
SHORTEST = 1e-30  # of the run: what ends the halving towards a start like t^0.1
MOST_PIECES = 50_000  # each keeps a number for every point of the contour
NOISE_MARGIN = 8  # over the bound on a value's rounding
_POINTS = (1 - np.cos(np.pi * np.arange(2 * DEGREE + 1) / (2 * DEGREE))) / 2  # even ones are fitted
_POWERS = _POINTS[:, None] ** np.arange(1, DEGREE + 1)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """g(t) = g(aₚ) + Σ cₚₙ θⁿ, with θ from 0 to 1 across the piece that starts at the edge aₚ.

    It is 0 before t = 0, and has a jump at each edge. `misfit` is its relative error, and
    `last_gap` the absolute one in the last piece.
    """

    edges: np.ndarray
    jumps: np.ndarray
    coefficients: np.ndarray  # (pieces, powers from 1)
    misfit: float = 0.0
    last_gap: float = 0.0

    @classmethod
    def unit_step(cls, end: float) -> "Piecewise":
        return cls(np.array([0, end]), np.ones(1), np.zeros((1, 0)))

    @property
    def last_frequency(self) -> float:
        """The slope of the last piece's error at its end, over that error's size."""
        return 4 * DEGREE / float(self.edges[-1] - self.edges[-2])

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each time's piece, and its distance from that piece's start. An edge ends a piece."""
        found = self.edges.searchsorted(times * (1 - 2 * RESOLUTION)) - 1
        pieces = found.clip(0, len(self.jumps) - 1)
        return pieces, times - self.edges[pieces]

    def travel(self, times: np.ndarray) -> np.ndarray:
        """About the total variation up to each time."""
        pieces, lags = self.locate(times)
        return self._travels[pieces] + np.abs(self._terms(pieces, lags)).sum(axis=1).clip(
            max=self._swings[pieces]
        )

    @cached_property
    def _swings(self) -> np.ndarray:
        values = self.coefficients @ _POWERS[:, : self.coefficients.shape[1]].T
        return np.abs(np.diff(values, axis=1)).sum(axis=1)

    @cached_property
    def _travels(self) -> np.ndarray:
        return np.cumsum(np.abs(self.jumps) + self._swings) - self._swings

    def _terms(self, pieces: np.ndarray, lags: np.ndarray) -> np.ndarray:
        shares = lags / (self.edges[pieces + 1] - self.edges[pieces])
        return self.coefficients[pieces] * shares[:, None] ** self._powers

    @property
    def _powers(self) -> np.ndarray:
        return np.arange(1, self.coefficients.shape[1] + 1)

    def slopes(self, times: np.ndarray) -> np.ndarray:
        pieces, lags = self.locate(times)
        return self._terms(pieces, lags) @ self._powers / lags

    def filtered_at_edges(self, z: np.ndarray) -> np.ndarray:
        """∫ e^(z(t − s)) dg(s) just after each edge t, as an array (pieces, z)."""
        lengths, values = np.diff(self.edges)[:-1], np.empty((len(self.jumps), len(z)), complex)
        values[0] = self.jumps[0]
        for start in range(0, len(lengths), size := 512):
            block = slice(start, min(start + size, len(lengths)))
            decays, gains = _advance(np.outer(lengths[block], z), self.coefficients[block])
            for p, (decay, gain) in enumerate(
                zip(decays, gains + self.jumps[1:][block, None]), start
            ):
                values[p + 1] = decay * values[p] + gain
        return values

    def filtered(self, z: np.ndarray, at_edges: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The same at any times after 0, given its values `at_edges`."""
        pieces, lags = self.locate(times)
        decays, gains = _advance(np.outer(lags, z), self._terms(pieces, lags))
        return decays * at_edges[pieces] + gains


def _advance(w: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """e^w, and Σ cₙ ψₙ(w) with ψₙ(w) = ∫₀¹ e^(w(1 − θ)) dθⁿ; each row of w has its own cₙ."""
    degree, decays = coefficients.shape[1], np.zeros_like(w)
    np.exp(w, out=decays, where=w.real > -700)  # underflow is slow
    gains, psi = np.zeros_like(w), decays
    # The recurrence ψₙ = n (ψₙ₋₁ − 1)/w is stable upwards for a large w, and else downwards.
    rows, columns = np.nonzero(np.abs(w) < degree / 2)
    with np.errstate(all="ignore"):
        for n in range(1, degree + 1):
            psi = n * (psi - 1) / w
            gains += coefficients[:, n - 1, None] * psi
    small, total = w[rows, columns], np.zeros(len(rows), complex)
    series = [factorial(degree) / factorial(degree + k) for k in range(14 + degree)]
    psi = np.polynomial.polynomial.polyval(small, series)
    for n in range(degree, 0, -1):
        total, psi = total + coefficients[rows, n - 1] * psi, 1 + small * psi / n
    gains[rows, columns] = total
    return decays, gains


@lru_cache(maxsize=32)
@np.errstate(all="ignore")
def piecewise(tree: Node, end: float, tolerance: float) -> Piecewise:
    """A signal less its value just after 0. Raises ArithmeticError if it cannot be followed."""
    assert names(tree) == {"t"}
    signal, share = Signal("", tree), SHARE * tolerance
    switches, jumps = find_switches((signal,), end, share / 3)
    edges = find_panels(signal, np.concatenate([[0], switches, [end]]))
    while True:
        low, high = edges[:-1], edges[1:]
        times = low[:, None] + np.outer(high - low, _POINTS)
        times[:, 0] = np.maximum(low * (1 + RESOLUTION * np.isin(low, jumps)), JUST_AFTER_0)
        times[:, -1] = high * (1 - RESOLUTION * np.isin(high, [*jumps, end]))
        values, noise = with_error(tree, {"t": times})
        if len(low) > MOST_PIECES or not np.isfinite(values).all():
            raise ArithmeticError("a signal is undefined somewhere, or changes too often")
        changes = values - values[:, :1]
        coefficients = np.linalg.solve(_POWERS[2::2], changes[:, 2::2].T).T
        # The noise of one point, as at the tip of a cusp, must not excuse a whole piece.
        noise = NOISE_MARGIN * np.median(noise, axis=1)
        gaps = np.abs(coefficients @ _POWERS.T - changes).max(axis=1)
        misfits = (gaps - noise) / _scales(values, high - low, tree.holds_table)
        long = high - low > np.maximum(1e3 * RESOLUTION * high, SHORTEST * end)
        if not (split := (misfits > share) & long).any():
            break
        edges = np.union1d(edges, (low + high)[split] / 2)
    bends = np.abs(changes - np.outer(changes[:, -1], _POINTS)).max(axis=1)
    if np.all(bends <= noise + share / 10 * np.ptp(values, axis=1)):
        coefficients = changes[:, -1:] if changes.any() else changes[:, :0]
    before = np.append(evaluate(tree, {"t": JUST_AFTER_0}), values[:-1, -1])
    # Next to a singularity no piece is short enough, and what counts is the area that it misses.
    area = np.abs(values - values[0, 0]).mean(axis=1) @ (high - low)
    missed = (gaps * (high - low))[~long].sum() / (area or 1)
    misfit = misfits[long].max(initial=0) + missed
    return Piecewise(edges, values[:, 0] - before, coefficients, misfit, gaps[-1])


def _scales(values: np.ndarray, lengths: np.ndarray, is_table: bool) -> np.ndarray:
    """For each piece: its own variation, or the signal's so far unless it has decayed."""
    low, high = values.min(axis=1), values.max(axis=1)
    so_far = np.maximum.accumulate(high) - np.minimum.accumulate(low)
    mean = np.average(np.abs(values - values[0, 0]).mean(axis=1), weights=lengths)
    floor = max(FADED * so_far[-1] if is_table else NEGLIGIBLE * mean, 1e-300)
    return np.maximum(np.maximum(high - low, np.minimum(np.maximum(high, -low), so_far)), floor)
