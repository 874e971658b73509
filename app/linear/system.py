"""A linear problem with a fixed operator, as arrays:  Σ Mᵢ ∂^αᵢ U + K U = Σ gⱼ(t) loadⱼ.

On the Dirichlet nodes U = Σ gⱼ(t) liftⱼ. The first gⱼ is 1, and the others are the `signals`, each
less its value just after t = 0.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.case.calculus import ONE, times
from app.case.expression import evaluate, names
from app.case.separation import Product, separated
from app.case.spec import Spec
from app.case.syntax import Node
from app.case.values import expressions
from app.fractional.kernels import Kernel
from app.linear.growth import GrowthRates
from app.linear.piecewise import JUST_AFTER_0, piecewise
from app.machine.collectives import Comm
from app.space.problem import Problem

MOST_SIGNALS = 16  # each adds a right side to every solve
INDEPENDENT = 1e-7  # a signal that others match more closely than this is taken for their sum
MISMATCH = 1e-9  # of the data: what the signals may fail to explain at a further time


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """This rank's rows. Vectors are flattened states, and all matrices share one pattern."""

    comm: Comm
    fields: int
    starts: np.ndarray  # the pattern, as compressed rows with global columns
    columns: np.ndarray
    fixed: np.ndarray
    pinned: np.ndarray  # see `error_scales`
    is_symmetric: bool
    kernels: Sequence[Kernel]
    signals: tuple[Node, ...]
    matrices: np.ndarray  # the entries of K, then of each mass
    initial: np.ndarray
    loads: np.ndarray  # (1 + signals, unknowns)
    lifts: np.ndarray  # (1 + signals, fixed)
    growth: GrowthRates

    def symbols(self, z: np.ndarray) -> np.ndarray:
        """The factors (points, matrices) of the matrices in the transformed operator."""
        return np.column_stack([np.ones_like(z), *(kernel.symbol(z) for kernel in self.kernels)])

    def diagonals(self) -> np.ndarray:
        """The diagonal of K, then of each mass, as (matrices, unknowns). Collective."""
        sizes = self.comm.allgather(len(self.initial))
        rows = np.repeat(np.arange(len(self.initial)), np.diff(self.starts))
        on = self.columns == sum(sizes[: self.comm.rank]) + rows
        return np.array([np.bincount(rows[on], m[on], len(self.initial)) for m in self.matrices])

    def matrix(self, entries: np.ndarray) -> PETSc.Mat:
        """A new matrix with these entries, which the caller owns. Collective."""
        sizes, csr = [(len(self.initial), None)] * 2, (self.starts, self.columns, entries)
        return PETSc.Mat().createAIJ(sizes, bsize=self.fields, csr=csr, comm=self.comm)

    @staticmethod
    def combined(systems: Sequence["LinearSystem"], shares: np.ndarray) -> "LinearSystem":
        """The first system, with a linear combination of all their numbers."""

        def mix(arrays: Sequence[np.ndarray]) -> Any:
            return sum(share * array for share, array in zip(shares, arrays))

        keys = ("matrices", "initial", "loads", "lifts")
        numbers = {key: mix([getattr(each, key) for each in systems]) for key in keys}
        growth = GrowthRates(*map(mix, zip(*(each.growth for each in systems))))
        return replace(systems[0], growth=growth, **numbers)


def data_terms(spec: Spec) -> Iterator[tuple[str, Product]]:
    """The terms of all coefficients, each with its key."""
    for key, coefficient in spec.coefficients():
        for expression in expressions(coefficient):
            for term in separated(expression.tree):
                yield key, term


def signal_of(term: Product) -> Node:
    """The factor of a term that depends on t alone; 1 if there is none."""
    return reduce(times, (factor for factor in term.uniform if names(factor)), ONE)


def signals_of(spec: Spec) -> tuple[Node, ...] | None:
    """The functions of t in the data; None if t enters in any other way."""
    found = []
    for key, term in data_terms(spec):
        if key.endswith((".initial", ".initial_rate")):
            continue
        used, signal = frozenset().union(*map(names, term.rest)), signal_of(term)
        acts = key.endswith((".diffusion", ".velocity", ".alpha")) or not used.isdisjoint(
            spec.field
        )
        if "t" in used or (signal != ONE and acts):
            return None
        found += [signal] * (signal != ONE)
    return tuple(dict.fromkeys(found))


def is_eligible(problem: Problem) -> bool:
    """Whether the case leaves the scheme open, and is of a kind that `LinearSystem` can state.

    Waves, fluxes, integrals and algebraic fields are not: nothing simple bounds their growth.
    """
    spec = problem.spec
    if spec.time.scheme or spec.solver.petsc or not (problem.is_linear and problem.is_pointwise):
        return False
    signals = signals_of(spec)
    plain = not any(term.variable or term.is_wave for term in problem.terms)
    return plain and signals is not None and len(signals) <= MOST_SIGNALS


class Probing:
    """Splits anything that is linear in the signals into its parts, from its values at a few times.

    So the parts are those of the very forms that the steps assemble. `kept` are the signals that no
    others can stand in for. Raises ArithmeticError if a signal cannot be followed.
    """

    def __init__(self, spec: Spec) -> None:
        signals, end = signals_of(spec) or (), spec.time.end
        assert spec.time.tolerance
        own = (piecewise(signal, end, spec.time.tolerance).edges for signal in signals)
        edges = np.unique(np.concatenate([[0, end], *own]))
        at = (edges[:-1, None] + np.outer(np.diff(edges), [0.11, 0.37, 0.62, 0.93])).ravel()
        values = np.array([_change(signal, at) for signal in signals]).reshape(-1, len(at))
        left = values / np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
        rows, columns = [], []
        while left.size and np.abs(left).max() > INDEPENDENT:  # elimination, with full pivoting
            i, j = np.unravel_index(np.abs(left).argmax(), left.shape)
            left = left - np.outer(left[:, j], left[i] / left[i, j])
            rows.append(i), columns.append(j)  # type: ignore[func-returns-value]
        if left.size and np.abs(left).max() > spec.time.tolerance / 100:
            raise ArithmeticError("two signals are almost, but not quite, the same")
        rows.sort()
        self.kept, self.is_complete = tuple(signals[i] for i in rows), len(rows) == len(signals)
        further = [int(np.abs(values).sum(axis=0).argmax()), len(at) // 3] if signals else []
        self._times, self._values = at[columns + further], values[rows][:, columns + further].T

    def parts(self, function: Callable[[float], np.ndarray], comm: Comm) -> np.ndarray:
        """The function's value just after t = 0, and then its factor of each signal. Collective."""
        first, count = function(JUST_AFTER_0), len(self.kept)
        changes = np.array([function(t) - first for t in self._times]).reshape(-1, len(first) or 1)
        changes = changes if len(first) else np.zeros((len(self._times), 0))
        parts = np.linalg.solve(self._values[:count], changes[:count])
        misfit = np.abs(self._values @ parts - changes).max(initial=0)
        size = np.abs(changes).max(initial=0) + np.abs(first).max(initial=0)
        if not comm.allreduce(misfit) <= MISMATCH * comm.allreduce(size) < np.inf:
            raise ArithmeticError("the data are not a sum of the signals")
        return np.vstack([first, parts])


def _change(signal: Node, at: np.ndarray) -> np.ndarray:
    return evaluate(signal, {"t": at}) - evaluate(signal, {"t": JUST_AFTER_0})


def linear_system(problem: Problem, initial: np.ndarray, probing: Probing) -> LinearSystem:
    """An eligible problem's arrays. Raises ArithmeticError as `Probing` does. Collective."""
    zero, matrix = np.zeros(problem.shape), problem.create_jacobian()
    problem.jacobian(zero, JUST_AFTER_0, [0.0] * len(problem.terms), matrix)
    starts, columns, stiffness = matrix.getValuesCSR()
    matrices = [stiffness]
    for term in problem.terms:
        matrix.zeroEntries()
        matrix.axpy(1.0, term.mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        matrices.append(matrix.getValuesCSR()[2])
    matrix.destroy()

    def lift(t: float) -> np.ndarray:
        problem.impose(state := zero.copy(), t)
        return state.flat[problem.fixed]

    return LinearSystem(
        comm=problem.comm,
        fields=problem.shape[1],
        starts=starts,
        columns=columns,
        fixed=problem.fixed,
        pinned=np.array([bool(c.fixed) and not c.moving for c in problem.conditions]),
        is_symmetric=problem.is_symmetric,
        kernels=[term.kernels[0] for term in problem.terms],
        signals=probing.kept,
        matrices=np.array(matrices),
        initial=initial.ravel().copy(),
        loads=probing.parts(lambda t: -problem.residual(zero, t).ravel(), problem.comm),
        lifts=probing.parts(lift, problem.comm),
        growth=GrowthRates.of(problem),
    )
