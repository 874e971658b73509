"""The times that matter to a run: its frames, and where its data switch."""

import numpy as np

from app.case.expression import JUMPS, KINKS, evaluate, names
from app.case.spec import Spec
from app.case.syntax import COMPARISONS, Node
from app.case.values import expressions


def frame_times(spec: Spec) -> np.ndarray | None:
    """When states are saved after t = 0; None for every step."""
    output, time = spec.output, spec.time
    if output.times is not None:
        return np.unique([min(t, time.end) for t in output.times if t > 0] or [time.end])
    assert output.frames is not None
    if output.spacing == "log":
        first = output.first or time.end / (time.steps if time.order and time.steps else 1e6)
        return np.unique(np.geomspace(time.end, min(first, time.end), output.frames))
    if time.steps and time.steps < output.frames:
        return None
    return time.end * (np.arange(1, output.frames + 1) / output.frames)


def switch_times(spec: Spec, *, jumps_only: bool = False) -> np.ndarray:
    """The times in (0, end) where a coefficient jumps, has a kink, or peaks like exp(−(t − a)²).

    Each is the first floating-point time with the new behaviour.
    """
    end = spec.time.end
    samples = np.union1d(np.linspace(0, end, 20001), np.geomspace(1e-14 * end, end, 2001))
    found = jumps = np.zeros(0)
    nodes = (n for _, c in spec.coefficients() for e in expressions(c) for n in e.tree.walk())
    # Inner switches come first and become samples, which exposes a pulse like abs(t − a) < w.
    for node in dict.fromkeys(nodes):
        if (label := _branch(node)) and names(label) == {"t"}:
            changes = _changes(label, np.union1d(samples, found))
            found = np.union1d(found, changes)
            jumps = np.union1d(jumps, changes) if node.op in JUMPS else jumps
    found = jumps if jumps_only else found
    found = found[(found > 1e-14 * end) & (found < end * (1 - 1e-12))]
    return found[np.diff(found, prepend=0) > 1e-12 * found]


def _branch(node: Node) -> Node | None:
    """An expression that is constant while `node` stays on one smooth branch."""
    if node.op in (*COMPARISONS, "min", "max"):
        return Node(">", node.args)
    if node.op in ("floor", "ceil"):
        return node
    if node.op == "mod":
        return Node("floor", (Node("/", node.args),))
    if node.op in (*JUMPS, *KINKS, "sqrt", "^"):
        return Node(">", (node.args[0], Node("number")))
    return None


def _changes(label: Node, samples: np.ndarray) -> np.ndarray:
    values = np.nan_to_num(evaluate(label, {"t": samples}))
    where = np.flatnonzero(values[:-1] != values[1:])
    low, high = samples[where], samples[where + 1]
    for _ in range(64):
        middle = (low + high) / 2
        same = np.nan_to_num(evaluate(label, {"t": middle})) == values[where]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high
