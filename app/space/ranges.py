"""The range of each field within which the coefficients are taken as written.

A barrier is a value of a field at which a coefficient has a pole, an infinite slope or a change of
sign; `coefficients/singularities.py` finds them.

Beyond a barrier, reactions and influxes are continued by a chord, and diffusion and velocity
by their last value. That removes the roots that lie past a pole or on the wrong side of 0, and
does not change a solution that stays within the range. If the data do drive a field across, the
barrier gives way to the next, or the step fails where there is no going on.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl

from app.case.expression import COORDINATES, DERIVATIVES, Expression, is_affine
from app.case.spec import Spec
from app.case.syntax import Node
from app.case.values import Coefficient, depends_on, expressions, pieces
from app.coefficients.singularities import Profile, barriers
from app.machine.collectives import extremes, largest, magnitude
from app.space.boundary import BoundaryConditions
from app.space.limit import CHORD, ROUNDING, Limit
from app.space.nodes import Nodes
from app.space.structure import has_maximum_principle

SAMPLES = 32  # of position, time and the other fields, at which coefficients are examined
# Heuristics that tell a crossing from an undershoot: larger ones notice a true crossing later.
UNDERSHOOT = 1e-2  # of a field's span or of its rates: less is put down to the discretisation
NOISE = 1e-9  # likewise, but put down to rounding
HELD = 0.5  # of the chord's pull: a weaker push has not brought the field to where it is
VICINITY = 1e-6  # of a limit's reach or level: NOISE times the rates this far in is their rounding
RESOLUTION = 1e-2  # of a barrier's scale: the least distance that matters where the slope is finite


class Ranges:
    """The limits of all fields, and the coefficients' extension beyond them.

    Every method but `continued` is collective.
    """

    def __init__(self, spec: Spec, nodes: Nodes, conditions: Sequence[BoundaryConditions]) -> None:
        self._spec, self._nodes, self._conditions = spec, nodes, conditions
        self.limits: list[Limit] = []
        self.peaks = np.zeros(len(nodes.fields))  # the largest magnitudes so far
        if any(True for field in nodes.fields for _ in self._nonlinear(field)):
            self._find()
        self.place()

    def _nonlinear(self, field: str) -> Iterator[tuple[str, Any, str, bool]]:
        """For each expression nonlinear in `field`: its key, itself, its role, and if transport."""
        for name, table in self._spec.field.items():
            for key, coefficient in table.coefficients():
                transport = key in ("diffusion", "velocity", "flux")
                for piece in pieces(coefficient).values():
                    matrix = key == "diffusion" and isinstance(piece, tuple)
                    positive = [row[i] for i, row in enumerate(piece)] if matrix else [piece]
                    for each in expressions(piece):
                        uses = Node("name", name=field) in each.tree.walk()  # not just its gradient
                        if uses and (transport or not is_affine(each.tree, [field])):
                            role = (
                                "own"
                                if name == field and table.time_terms and not transport
                                else ""
                            )
                            role = key if key == "diffusion" and each in positive else role
                            yield f"field.{name}.{key}", each, role, transport

    def _find(self) -> None:
        nodes, spec = self._nodes, self._spec
        start = np.column_stack(
            [nodes.sample(f"field.{k}.initial", f.initial, 0.0) for k, f in spec.field.items()]
        )
        for column, conditions in zip(start.T, self._conditions):
            conditions.impose(column, 0.0)
        data = np.column_stack([np.where(np.isfinite(start), start, np.nan), nodes.x])
        local = [np.fmax.reduce(way * data, axis=0, initial=-np.inf) for way in (-1, 1)]
        low, high = np.nan_to_num(largest(nodes.comm, local), neginf=0) * [[-1], [1]]
        self.peaks = np.maximum(-low, high)[: len(nodes.fields)]

        shares = np.random.default_rng(0).random((len(low) + 1, SAMPLES, 1))
        spans = np.where((low == 0) & (high == 0), 1.0, high - low)  # what is empty may fill
        samples = dict(zip([*nodes.fields, *COORDINATES], (low + spans * shares[1:].T).T))
        samples["t"] = spec.time.end * shares[0] ** np.resize([1, 12], (SAMPLES, 1))
        for i, name in enumerate(nodes.fields):
            for transport in (False, True):
                profiles = [
                    Profile(key, expression, role, name, samples | _slopes(expression, transport))
                    for key, expression, role, kind in self._nonlinear(name)
                    if kind == transport
                ]
                for side, edge in ((-1, low[i]), (1, high[i])) if profiles else ():
                    if chain := barriers(profiles, edge, side, self.peaks[i]):
                        self.limits.append(Limit(nodes, i, side, chain, transport))
        self.widen(np.array([low, high])[:, : len(nodes.fields)])

    def widen(self, states: np.ndarray) -> bool:
        """Take these values, with the fields along their last axis, into the limits' spans.

        True if a field has just left its reaction's barrier, and so the chord had no scale.
        """
        limits = [(k, k.barrier.level) for k in self.limits if k.barrier]
        distances = [magnitude(states[..., k.field] - level) for k, level in limits]
        has_left = False
        for (limit, _), span in zip(limits, largest(self._nodes.comm, distances).tolist()):
            has_left |= limit.span == 0 < span and not limit.transport
            limit.span = max(limit.span, span)
        return has_left

    def place(self, smoothing: float = 0.0) -> None:
        """Update the forms. `smoothing` widens the chords to this share of the fields' peaks."""
        for limit in self.limits:
            limit.place(self.peaks[limit.field], smoothing)

    @property
    def resolution(self) -> float:
        """The smallest distance that matters next to a barrier, as a share of its field's peak."""
        shares = [
            CHORD if at.steep else RESOLUTION * at.scale / max(self.peaks[limit.field], at.scale)
            for limit in self.limits
            if (at := limit.barrier)
        ]
        return max(CHORD, min(shares, default=RESOLUTION))

    def save(self) -> dict[str, Any]:
        passed, spans = [k.passed for k in self.limits], [k.span for k in self.limits]
        return {"passed": passed, "spans": spans, "peaks": self.peaks.tolist()}

    def restore(self, saved: dict[str, Any] | None, state: np.ndarray) -> None:
        """Restore what `save` gave. If nothing fits, drop the barriers that `state` has passed."""
        if saved and len(saved["passed"]) == len(self.limits):
            self.peaks = np.array(saved["peaks"])
            for limit, passed in zip(self.limits, saved["passed"]):
                limit.passed = passed
            for limit, span in zip(self.limits, saved.get("spans", ())):
                limit.span = span
        else:
            found = extremes(self._nodes.comm, state)
            self.peaks = np.maximum(self.peaks, np.abs(found).max(axis=0))
            for limit in self.limits:
                farthest = (limit.side * found[:, limit.field]).max() - UNDERSHOOT * self.peaks[
                    limit.field
                ]
                while (at := limit.barrier) and not at.beyond and farthest > limit.side * at.level:
                    limit.passed += 1
        self.widen(state)
        self.place()

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Within this, a solve is only a probe: where it takes the fields is forgotten."""
        peaks, kept = self.peaks, [(limit.passed, limit.span) for limit in self.limits]
        try:
            yield
        finally:
            self.peaks = peaks
            for limit, (passed, span) in zip(self.limits, kept):
                limit.passed, limit.span = passed, span
            self.place()

    def continued(
        self,
        function: Callable[[Mapping[str, Any]], Any],
        fields: Mapping[str, Any],
        used: frozenset[str],
        *,
        transport: bool,
    ) -> Any:
        """Evaluate a coefficient, extended beyond the barriers, at `fields`: arrays or UFL.

        `function` is the coefficient as written, and `used` holds the names that it depends on.
        """
        limits = [k for k in self.limits if k.transport == transport and k.name in used]
        symbolic = not isinstance(next(iter(fields.values())), np.ndarray)
        where = ufl.conditional if symbolic else np.where
        inner = {-1: ufl.max_value, 1: ufl.min_value} if symbolic else {-1: np.fmax, 1: np.fmin}
        ends = [k.constants if symbolic else [c.value for c in k.constants] for k in limits]
        within = dict(fields)
        for limit, (level, near, *_) in zip(limits, ends):
            within[limit.name] = inner[limit.side](within[limit.name], level if transport else near)
        total = inside = function(within)
        for limit, (level, near, second, last, far) in zip([] if transport else limits, ends):
            u = fields[limit.name]
            if limit.mirrors:
                second = inner[limit.side](inner[-limit.side](2 * level - u, last), second)
            there, other = (function(within | {limit.name: at}) for at in (level, second))
            line = there + (inner[limit.side](u, far) - level) * (other - there) / (second - level)
            total = total + where(u < near if limit.side < 0 else u > near, line - inside, 0.0)
        return total

    def sample(self, coefficient: Coefficient, t: float, state: np.ndarray) -> np.ndarray:
        """A reaction or an influx at the owned nodes, continued."""
        nodes = self._nodes
        if all(limit.holds(state) for limit in self.limits):
            return nodes.sample("", coefficient, t, state)

        def at(fields: Mapping[str, Any]) -> np.ndarray:
            columns = np.broadcast_arrays(*fields.values(), state[:, 0])[:-1]
            return nodes.sample("", coefficient, t, np.column_stack(columns))

        with np.errstate(all="ignore"):
            fields = dict(zip(nodes.fields, state.T))
            return self.continued(at, fields, depends_on(coefficient), transport=False)

    def clipped(self, state: np.ndarray, *, transport: bool | None = None) -> np.ndarray:
        """The state within the ranges of the transport, of the reactions, or of both."""
        result = state.copy() if self.limits else state
        for limit in self.limits:
            if limit.barrier and transport in (None, limit.transport):
                column = result[:, limit.field]
                column[limit.side * (column - limit.barrier.level) > 0] = limit.barrier.level
        return result

    def productions(self, field: int) -> Iterator[tuple[Coefficient, Any]]:
        """A field's reaction, then its influxes, each with the owned nodes that it acts on."""
        table, conditions = self._spec.field[self._nodes.fields[field]], self._conditions[field]
        yield table.reaction, slice(None)
        for label, at in conditions.natural_nodes.items():
            yield table.boundary[label].influx, at

    def breached(self, start: np.ndarray, increment: np.ndarray, t: float) -> Limit | None:
        """A limit that the data, and not the discretisation, have driven a field across."""
        if not (limits := [(limit, limit.barrier) for limit in self.limits if limit.barrier]):
            return None
        nodes, state = self._nodes, start + increment
        # Not from the rounded state: steps too short to change that would be accepted for ever.
        past = [k.side * (start[:, k.field] - b.level + increment[:, k.field]) for k, b in limits]
        farthest = largest(self._nodes.comm, [each.max(initial=0) for each in past])
        for (limit, barrier), distance, some in zip(limits, past, farthest):
            if not some:
                continue
            field, held = self._spec.field[limit.name], self.clipped(state)
            fixed = self._conditions[limit.field].dofs
            if not has_maximum_principle(field):  # then only the distance can tell
                undershoot = UNDERSHOOT * limit.span if barrier.beyond else 0.0
                if some > max(NOISE * self.peaks[limit.field], undershoot):
                    return limit
                continue
            rows = [[distance[fixed].max(initial=0), self.peaks[limit.field] * NOISE, 0.0]]
            distance[fixed] = 0
            beside, within, reached = held.copy(), held.copy(), held.copy()
            reached[:, limit.field] = state[:, limit.field]
            beside[:, limit.field] -= limit.side * ROUNDING * abs(barrier.level)
            depth = limit.reach
            if not barrier.beyond:  # any true push counts, however high the field once was
                within += self.peaks
                depth = min(depth, VICINITY * max(depth, abs(barrier.level)))
            within[:, limit.field] = barrier.level - limit.side * depth
            for coefficient, at in self.productions(limit.field):
                rates = np.array(
                    [nodes.sample("", coefficient, t, each) for each in (held, beside, within)]
                )
                if coefficient is field.reaction:
                    rates += nodes.sample("", field.source, t)
                rates = limit.side * np.nan_to_num(rates[:, at], posinf=0, neginf=0)
                # What the level's rounding makes of a steep rate must not end the run.
                pushes = rates[0] - np.abs(rates[1] - rates[0]) * bool(barrier.beyond)
                crossed, pull = distance[at] > 0, 0.0
                if not (barrier.beyond or limit.transport):
                    there, here = (self.sample(coefficient, t, each) for each in (reached, held))
                    pull = magnitude(np.nan_to_num(there - here)[at][crossed])
                rows.append([pushes[crossed].max(initial=0), magnitude(rates), pull])
            push, size, pull = largest(self._nodes.comm, rows).T
            # Another field's undershoot gives a small push, which must not end the run. And a push
            # takes the field only as far as it can hold against the chord: the rest is undershoot.
            least = size * (UNDERSHOOT if barrier.beyond else NOISE)
            if np.any(push > np.maximum(least, HELD * pull)):
                return limit
        return None


def _slopes(expression: Expression, transport: bool) -> dict[Any, float]:
    """Sample values of the gradients. With none, a flux would vanish and show no barrier."""
    return {leaf: 1.0 for leaf in expression.tree.walk() if transport and leaf.op in DERIVATIVES}
