"""Walking along a ridge, which may be flat only where the fit stands.

At early times a release curve shows only M·√κ, say. Decades further along that ridge the curve
begins to level off: there may lie a better minimum, and there the intervals of M and κ end.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from app.fitting.descent import CREEPING, RIDGE, Minimum, descend
from app.fitting.intervals import INNER, INVOLVED, quantile
from app.fitting.objective import Objective, Trial

STRIDES = (1, 1, 1, 1, 2)  # in decades
HALVINGS = 3  # of a stride that crosses a bound, or the ridge's end
BUDGET = 20  # solves of one walk, for each parameter: a bent ridge needs a fit at every stride
STEEPEST = 3  # decades in one parameter for each in the leading one: more is a jump, not a ridge
ENTANGLED = 0.1  # of the largest singular value: weaker directions mix several parameters
PROBE, STRAIGHTER = 0.5, 0.03  # a relative move, and how much less it must change the curves
BETTER = 5 * CREEPING  # in variances: a gain that is worth a new descent
NUDGE = 7e-4  # a relative move over which a curve is straight, but for its noise
NOISE_MARGIN = 4  # about five deviations of what that noise does to the sum of squares


def walk_ridges(objective: Objective, minimum: Minimum) -> tuple[Trial, Minimum]:
    """The best trial on the minimum's ridges, and the minimum with its `shoulders`. Collective."""
    jobs = [
        partial(_walk, objective, minimum, side * direction)
        for direction in _directions(objective, minimum)
        if not _is_of_a_sum(objective, minimum.trial, direction)
        for side in (1, -1)
    ]
    walks = objective.share(jobs)
    best = min([minimum.trial, *(trial for trial, _ in walks)], key=lambda trial: trial.rss)
    return best, replace(minimum, shoulders=tuple(end for _, end in walks if end))


def _directions(objective: Objective, minimum: Minimum) -> Iterator[np.ndarray]:
    """The changes of log p along which the data leave the values' very sizes unknown."""
    values, free = minimum.trial.values, minimum.free
    matrix = objective.observations.weighted(minimum.slopes) * values[free]
    if (felt := (norms := np.linalg.norm(matrix, axis=0)) > 0).sum() < 2:
        return
    _, singular, right = np.linalg.svd(matrix[:, felt] / norms[felt], full_matrices=False)
    scatter = np.sqrt(objective.variance(minimum.trial.rss))
    for size, ridge in zip(singular, right / norms[felt]):
        is_loose = size < min(scatter * np.sort(np.abs(ridge))[-2], ENTANGLED * singular[0])
        if is_loose or size <= RIDGE * singular[0]:
            (direction := np.zeros(len(values)))[np.array(free)[felt]] = ridge
            yield direction / np.abs(direction).max()


def _is_of_a_sum(objective: Objective, trial: Trial, direction: np.ndarray) -> bool:
    """Whether a ridge is straight in the values, and not in their logarithms. It has no decades."""
    rows = trial.values * np.array([1 + PROBE * direction, np.exp(PROBE * direction)])
    if not all(map(objective.parameters.allow, rows)):
        return False
    straight, curved = (
        np.linalg.norm(t.residuals - trial.residuals) for t in objective.each([*rows])
    )
    return bool(straight < STRAIGHTER * curved)


def is_better(objective: Objective, trial: Trial, other: Trial) -> bool:
    """Whether a trial's gain is worth a descent, and beyond the model's roughness. Collective.

    Far along a ridge, a curve like M·(1 − u) is mostly rounding, and some of that fits the data.
    """
    gain, variance = other.rss - trial.rss, objective.variance(trial.rss)
    if not gain > BETTER * variance:
        return False
    values, bounds = trial.values, objective.parameters
    nudge = NUDGE * np.abs(values)
    nudge *= (bounds.lower < values - nudge) & (values + nudge < bounds.upper)
    ends = objective.each([values + nudge, values - nudge])
    bend = np.linalg.norm(sum(each.residuals - trial.residuals for each in ends))
    return not np.isfinite(bend) or bool(gain > NOISE_MARGIN * np.sqrt(variance) * bend)


def _walk(
    objective: Objective, minimum: Minimum, direction: np.ndarray
) -> tuple[Trial, Minimum | None]:
    """A clearly better trial or else the minimum's; and the last point before the ridge ends."""
    best = inside = minimum.trial
    variance, lead = objective.variance(best.rss), int(np.abs(direction).argmax())
    limit = best.rss + quantile(objective.freedom) ** 2 * variance
    others = [i for i in minimum.free if i != lead]

    def step(decades: float) -> Trial | None:
        """The best fit so much further on; None beyond the bounds, or a change of sign."""
        if not objective.parameters.allow(guess := inside.values * 10 ** (decades * direction)):
            return None
        if abs((trial := objective(guess)).rss - inside.rss) < CREEPING * variance:
            return trial
        found = descend(objective, guess, others, INNER)
        keeps_signs = found and np.all(
            (found[0].trial.values * guess >= 0) | (np.abs(direction) < INVOLVED)
        )
        return found[0].trial if found and keeps_signs else None

    strides, has_ended, halvings = list[float](STRIDES), False, 0
    last_solve = objective.solves + BUDGET * len(minimum.free)
    while strides and halvings <= HALVINGS and objective.solves < last_solve:
        trial = step(stride := strides.pop(0))
        if trial and is_better(objective, trial, best):
            return trial, None
        if trial and trial.rss < limit:
            with np.errstate(all="ignore"):  # the chord shows the way better than the Jacobian did
                chord = np.log10(trial.values / inside.values) / stride
            inside, direction = trial, np.where(np.abs(chord) < STEEPEST, chord, direction)
        if halvings or trial is not inside:
            has_ended |= bool(trial) and trial is not inside
            strides, halvings = [stride / 2], halvings + 1
    if not has_ended or inside is best:
        return best, None
    slopes = objective.slopes(inside.values, minimum.free)
    scales = np.minimum(minimum.scales, np.where(direction, np.abs(inside.values), np.inf))
    return best, Minimum(inside, minimum.free, slopes, scales, 0.0)
