"""Numbers taken from every step. Each kind is a class that gives this rank's contribution."""

from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem

from app.case import tables
from app.case.expression import COORDINATES, NONLOCAL, is_affine
from app.case.values import depends_on
from app.errors import CaseError, log
from app.observe.outflux import Outflux
from app.space.assembly import assemble_vector, integral
from app.space.domain import Part
from app.space.jit import compile_form
from app.space.probe import locate
from app.space.problem import Problem
from app.stepping.scheme import Step


class Observable(Protocol):
    """One measured number: each rank gives its `local` part, and `combine` joins them."""

    combine: Any  # what joins the ranks' contributions: np.sum, np.min or np.max

    def __init__(self, problem: Problem, key: str, entry: tables.Observable) -> None: ...
    def local(self, step: Step) -> float: ...


class PointValue:
    """An expression's value at a point."""

    combine = staticmethod(np.sum)

    def __init__(self, problem: Problem, key: str, entry: tables.Observable) -> None:
        assert entry.at is not None
        self._problem, self._expression = problem, entry.value
        self._point = dict(zip(COORDINATES, entry.at))
        self._stencil = locate(problem.nodes, f"{key}.at", entry.at)

    def local(self, step: Step) -> float:
        if self._stencil is None:
            return 0.0
        dofs, weights = self._stencil
        values = weights.dot(self._problem.values.reshape(-1, step.state.shape[1]).take(dofs, 0))
        fields = dict(zip(self._problem.nodes.fields, values))
        known: dict[Any, Any] = {"t": step.time, **self._point} | self._problem.nodes.integrals
        return self._expression(known | fields)  # type: ignore[misc]

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the state in each field's value at the point; the residual has none."""
        assert self._stencil
        nodes, fields = self._problem.shape
        at_point = np.bincount(*self._stencil, nodes)
        return np.kron(at_point, np.eye(fields)), np.zeros(nodes * fields)


class Integral:
    """An expression's integral or average. If affine in the fields, it costs one dot product."""

    combine = staticmethod(np.sum)

    def __init__(self, problem: Problem, key: str, entry: tables.Observable) -> None:
        expression, space = getattr(entry, entry.kind), problem.nodes.space
        dim = problem.domain.dim
        part = _region(problem, key, entry.over, [dim, dim - 1])
        form = integral(problem.translate(expression), space, part)
        self._form = compile_form(form, problem.comm)
        self._measure = 1.0
        if entry.kind == "average":
            one = compile_form(integral(fem.Constant(space.mesh, 1.0), space, part), problem.comm)
            self._measure = problem.comm.allreduce(fem.assemble_scalar(one))
            if not self._measure:
                raise CaseError(f"{key}.over: the axis has no area to take a mean over. Use value.")
        self._weights, fields, self._shape = None, problem.nodes.fields, problem.shape
        used = expression.names & {"t", NONLOCAL, *fields}
        if used and used <= set(fields) and is_affine(expression.tree, fields):
            problem.set_state(np.zeros(problem.shape), 0.0)
            self._offset = fem.assemble_scalar(self._form)
            self._weights = assemble_vector(ufl.derivative(form, problem.u), problem.space)

    def local(self, step: Step) -> float:
        if self._weights is None:
            return fem.assemble_scalar(self._form) / self._measure
        return (self._offset + self._weights @ step.state.ravel()) / self._measure

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the state, if the expression is affine; the residual has none."""
        none = np.zeros(self._shape).ravel()
        return none if self._weights is None else self._weights / self._measure, none


class Extremum:
    """An expression's minimum or maximum over the nodes."""

    def __init__(self, problem: Problem, key: str, entry: tables.Observable) -> None:
        self._nodes = nodes = problem.nodes
        self._expression = getattr(entry, entry.kind)
        self.combine, self._empty = (np.min, np.inf) if entry.kind == "min" else (np.max, -np.inf)
        part = _region(problem, key, entry.over, list(range(problem.domain.dim, -1, -1)))
        self._at = slice(None) if part is None else nodes.owned_among(part.dofs(nodes.space))

    def local(self, step: Step) -> float:
        values = self._nodes.evaluate(self._expression, self._at, step.time, step.state)
        return self.combine(values, initial=self._empty)


def _region(problem: Problem, key: str, label: str | None, dims: list[int]) -> Part | None:
    found = problem.domain.matches(label or "", dims)
    if label is None or (problem.domain.is_rest(label) and not found):
        return None
    if len({None if group.of_nodes else group.part.dim for group in found}) > 1:
        log.warning(
            f"{key}.over: the mesh has a group '{label}' in several dimensions; that of "
            f"dimension {found[0].part.dim} is used. --check lists the names of the others."
        )
    return problem.domain.find(f"{key}.over", label, dims)


KINDS: dict[str, type[Observable]] = {
    "value": PointValue,
    "integral": Integral,
    "average": Integral,
    "min": Extremum,
    "max": Extremum,
    "outflux": Outflux,
}


class Observer:
    """Measures all of a case's observables on a step, with one gather for them all."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.observables = {
            name: KINDS[entry.kind](problem, f"observe.{name}", entry)
            for name, entry in problem.spec.observe.items()
        }
        self._unknown_at_first = []  # a derivative has no value before the first step
        for name, entry in problem.spec.observe.items():
            if entry.outflux:
                field = problem.spec.field[entry.outflux]
                used = depends_on([each for _, each in field.coefficients()])
            else:
                problem.translate(expression := getattr(entry, entry.kind))  # for its integrals
                used = expression.names
            self._unknown_at_first += [name] * (not used.isdisjoint(problem.spec.derivative))

    def __call__(self, step: Step) -> dict[str, float]:
        if not self.observables:
            return {}
        comm = self.problem.comm
        self.problem.set_state(step.state, step.time)
        local = [each.local(step) for each in self.observables.values()]
        if comm.size > 1:
            shares = np.empty((comm.size, len(local)))
            comm.Allgather(np.array(local, dtype=float), shares)
            local = [each.combine(c) for each, c in zip(self.observables.values(), shares.T)]
        values = dict(zip(self.observables, map(float, local)))
        return values | dict.fromkeys(() if step.time else self._unknown_at_first, np.nan)
