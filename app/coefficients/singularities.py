"""Where a coefficient stops making sense, on either side of the values that a field starts with.

u/(K + u) has a pole at −K, √u has no value below 0, the diffusion 2u turns negative, and the sink
−u² drives a negative value further down. The solution never goes there, but a predictor, a Newton
update or an undershoot may, and then finds a root that means nothing. Such places are zeros of
some subexpression, so those are the candidates; the coefficient's values around them decide.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from app.case.expression import Expression, evaluate, names
from app.case.syntax import Node

# Distances from a point at which to look. They span every choice of units.
OFFSETS = np.geomspace(1e-30, 1e30, 241)
MOST_ZEROS = 8  # a periodic function has no last one
APPROACH = 10.0 ** -np.arange(1, 11)  # shares of the way that are left to a pole


@dataclass(frozen=True)
class Barrier:
    """A value of a field beyond which a coefficient misleads the solver."""

    level: float
    scale: float  # the distance from it over which the coefficients change character
    key: str
    steep: bool = False  # the slope is infinite there, as that of √u at 0
    restoring: bool = True  # an infinite slope pulls the field back, as that of a sink does
    beyond: str = ""  # why the field cannot pass, or "" if it can


@dataclass(frozen=True)
class Profile:
    """One expression as a function of one field, at some samples of its other variables."""

    key: str
    expression: Expression
    role: str  # "own" if it produces that field, "diffusion" if it must not be negative, or ""
    field: str
    samples: Mapping[Any, Any]  # each (samples, 1)

    def __call__(self, values: Any) -> np.ndarray:
        """The expression at these values of the field, as an array (samples, values)."""
        values = np.atleast_1d(values)
        return np.atleast_2d(self.expression({**self.samples, self.field: values}))


def barriers(profiles: Sequence[Profile], start: float, side: int, size: float) -> list[Barrier]:
    """The barriers below (side = −1) or above (+1) `start`, the nearest first."""
    field = profiles[0].field
    walk = (node for profile in profiles for node in profile.expression.tree.walk())
    parts = [node for node in dict.fromkeys(walk) if names(node) == {field}]
    found: list[Barrier] = []
    last, needed_by = start, np.inf
    with np.errstate(all="ignore"):
        for zero in _zeros(parts, field, start, side, size):
            scale = _scale(parts, field, zero, size)
            here = [b for p in profiles if (b := _singularity(p, zero, side, scale))]
            if pole := next((b for b in here if b.beyond == "has a pole"), None):
                gap = abs(last - zero) or scale
                levels = [] if found or last == zero else [last]
                levels += list(zero - side * gap * APPROACH)
                found += [Barrier(at, abs(at - zero), pole.key) for at in levels]
                return [*found[:-1], replace(found[-1], beyond=f"has a pole at {zero:.6g}")]
            if here:
                worst = max(here, key=lambda barrier: bool(barrier.beyond))
                steep, restoring = (any(b.steep for b in here), any(b.restoring for b in here))
                found.append(replace(worst, steep=steep, restoring=restoring or not steep))
                if worst.beyond:
                    break
            elif relapses := [r for p in profiles if (r := _relapse(p, zero, side, scale))]:
                if side * zero < needed_by < np.inf:  # this one does the same job further out
                    found.pop()
                distance, key = min(relapses)
                found.append(Barrier(zero, scale, key))
                needed_by = side * zero + distance
            last, needed_by = zero, np.inf if here else needed_by
    return found


def _zeros(parts: list[Node], field: str, start: float, side: int, size: float) -> Iterator[float]:
    """The zeros of the subexpressions, outwards from `start` or within rounding of it."""
    inner = start - side * 1e-12 * size - side * 1e-300
    probes = np.concatenate([[inner, 0.0], inner + side * OFFSETS, OFFSETS, -OFFSETS])
    probes = side * np.unique(side * probes[side * probes >= side * inner])
    found = [0.0] if side * inner <= 0 else []
    for part in parts:
        signs = np.sign(evaluate(part, {field: probes}))
        known = np.flatnonzero(np.abs(signs) == 1)
        flips = np.flatnonzero(signs[known[:-1]] != signs[known[1:]])[:MOST_ZEROS]
        near, far, sign = probes[known[flips]], probes[known[flips + 1]], signs[known[flips]]
        keep = np.sign(near) == np.sign(far)  # the others are at 0
        near, far, sign = near[keep], far[keep], sign[keep]
        for _ in range(14 if len(near) else 0):  # each round gains four bits
            grid = np.linspace(near, far, 17)
            changed = np.sign(evaluate(part, {field: grid})) != sign
            changed[-1] = True
            first, each = np.maximum(changed.argmax(axis=0), 1), np.arange(len(near))
            near, far = grid[first - 1, each], grid[first, each]
        found += far.tolist()
    last = np.nan
    for zero in sorted(found, key=lambda value: side * value)[: 4 * MOST_ZEROS]:
        if not abs(zero - last) <= 1e-14 * abs(zero):
            yield (last := zero)


def _scale(parts: list[Node], field: str, zero: float, size: float) -> float:
    """How far from `zero` the first subexpression that does not vanish there changes by half."""
    offsets = OFFSETS[1e-9 * abs(zero) < OFFSETS]
    scale = size or 1.0
    for part in parts:
        values = evaluate(part, {field: zero + np.array([np.append(0, offsets)]).T * [1, -1]})
        changed = np.any(np.abs(values[1:] - values[0]) > np.abs(values[0]) / 2, axis=1)
        underflows = np.all(np.abs(values[1 + changed.argmax()]) < 1e-250) and not values[0].any()
        if changed.any() and not changed[0] and not underflows:
            scale = min(scale, offsets[changed.argmax()])
    return float(scale)


def _singularity(profile: Profile, zero: float, side: int, scale: float) -> Barrier | None:
    """A pole, an infinite slope, the end of the expression's domain, or a change of sign."""
    distances = scale * np.array([1e-3, 1e-4, 1e-5])
    inside, outside = (profile(zero + way * side * distances) for way in (-1, 1))
    # Over a tenth of the distance, |u|^p changes by 10^−p as much: 0.1 if smooth, 1 for log u.
    first, second = np.abs(np.diff(inside)).T
    significant = second > 1e-12 * np.abs(inside[:, 2])
    if np.any(significant & (second > 0.95 * first)):
        return Barrier(zero, scale, profile.key, beyond="has a pole")
    steep = significant & (second > 0.103 * first)
    beyond = ""
    if np.any(np.isfinite(inside[:, 2]) & ~np.isfinite(outside[:, 2])):
        beyond = f"is undefined {'below' if side < 0 else 'above'} {zero:.6g}"
    elif profile.role == "diffusion" and np.any((outside[:, 2] < 0) & (inside[:, 2] >= 0)):
        beyond = f"is negative {'below' if side < 0 else 'above'} {zero:.6g}"
    nudge = side * max(1e-30 * scale, 1e-15 * abs(zero))
    if not (beyond or steep.any()):
        # A sink that shuts off, as −(u > 0) does, holds the field at the jump.
        jump = side * (inside[:, 2] - outside[:, 2])
        smooth = 100 * (second + np.abs(outside[:, 2] - outside[:, 1]))
        holds = (jump > smooth + 1e-9 * np.abs(inside[:, 2])) & (side * outside[:, 2] <= 0)
        if profile.role == "own" and holds.any():
            return Barrier(zero + nudge, scale, profile.key, steep=True)
        return None
    sinks = side * (inside[steep, 0] - inside[steep, 2]) > 0
    restoring = profile.role == "own" and bool(steep.any() and sinks.all())
    level = zero
    if not np.isfinite(profile(zero)).all():  # u log u has a limit at 0, but no value
        level -= nudge
    return Barrier(level, scale, profile.key, bool(steep.any()), restoring, beyond)


def _relapse(profile: Profile, zero: float, side: int, scale: float) -> tuple[float, str] | None:
    """For a reaction that drives the field towards `zero` and stops: where it sets in again."""
    if profile.role != "own":
        return None
    offsets = OFFSETS[(1e-4 * scale < OFFSETS) & (1e12 * scale > OFFSETS)]
    there = profile(zero)
    inside, outside = (side * (profile(zero + way * side * offsets) - there) for way in (-1, 1))
    noise = 1e-12 * np.abs(there)
    nearest = inside[np.arange(len(inside)), (np.abs(inside) > noise).argmax(axis=1)]
    stops = side * there[:, 0] <= 1e-9 * np.abs(inside[:, np.searchsorted(offsets, scale)])
    again = ((nearest > 0) & stops)[:, None] & (outside > noise)
    return (float(offsets[again.any(axis=0).argmax()]), profile.key) if again.any() else None
