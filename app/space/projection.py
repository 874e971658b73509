"""The initial state: each field's initial value, projected onto the space."""

import numpy as np
import ufl
from dolfinx import fem

from app.case.expression import JUMPS, KINKS, Expression
from app.case.values import Regions
from app.errors import CaseError, log
from app.space.assembly import assemble_matrix, assemble_vector, integral
from app.space.linear import definite_solver
from app.space.parallel import largest, magnitude
from app.space.problem import Problem


def initial_state(problem: Problem) -> np.ndarray:
    """It takes the boundary values at t = 0, whichever the projection. Collective."""
    problem.translate.set_time(0.0)
    return np.column_stack([_project(problem, i) for i in range(problem.shape[1])])


def _project(problem: Problem, i: int) -> np.ndarray:
    nodes, conditions = problem.nodes, problem.conditions[i]
    name = nodes.fields[i]
    field, key = problem.spec.field[name], f"field.{name}.initial"
    sampled = nodes.sample(key, field.initial, 0.0)
    finite = np.isfinite(sampled)
    values = np.where(finite, sampled, 0.0)
    conditions.impose(values, 0.0)
    fixed = conditions.dofs
    size, misfit, singular = largest(
        nodes.comm, [magnitude(values), magnitude((values - sampled)[fixed]), not finite.all()]
    )
    if not np.isfinite(size):
        raise CaseError(f"{conditions.key}: a value is infinite or undefined at t = 0.")
    by_region = isinstance(field.initial, Regions)
    jumps = by_region or field.initial.uses(JUMPS)
    fits = misfit <= 1e-8 * size

    method = field.projection
    if method == "auto":
        method = "ritz" if fits and not (singular or jumps or field.initial.uses(KINKS)) else "l2"
    elif method == "ritz" and (jumps or not fits):
        cause = "may jump" if jumps else "differs from the boundary values"
        raise CaseError(f'{key} {cause}, so it has no Ritz projection. Use "l2" or "auto".')
    uniform = not by_region and field.initial.names <= {"t"} and fits
    if method == "interpolate" or uniform:
        result = None if singular else values
    else:
        result = _correct(problem, i, values, ritz=method == "ritz")
        # Quadrature can miss the gradient of a steep front, and Ritz's projection is then far off.
        steep = method == "ritz" and result is not None and not _is_low_polynomial(field.initial)
        steep = steep and largest(nodes.comm, magnitude(result - values))[0] > 0.03 * size
        if steep and field.projection == "ritz":
            log.warning(f'{key} is too steep for this mesh to have a Ritz projection. Use "l2".')
        elif (steep or result is None) and field.projection == "auto":
            result = _correct(problem, i, values, ritz=False)
    if result is None:
        raise CaseError(f"{key} is infinite or undefined in part of the domain.")
    return result


def _is_low_polynomial(expression: Expression) -> bool:
    return all(
        node.op in ("name", "number", "constant", "+", "*", "neg")
        or (node.op == "/" and not node.args[1].args and node.args[1].op != "name")
        or (node.op == "^" and node.args[1].value in (2, 3, 4))
        for node in expression.tree.walk()
    )


def _correct(problem: Problem, i: int, values: np.ndarray, *, ritz: bool) -> np.ndarray | None:
    """The projection, as a correction to nodal values; None if its load is not finite."""
    nodes, conditions = problem.nodes, problem.conditions[i]
    space, name = nodes.space, nodes.fields[i]
    exact = problem.translate(problem.spec.field[name].initial, f"field.{name}.initial")
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    if ritz:
        # Without Dirichlet nodes, a mass term fixes the constant and keeps the integral. With
        # them, a trace of one in the matrix does so for pieces of the mesh that have none.
        extent = largest(
            nodes.comm, [nodes.x.max(0, initial=-np.inf), -nodes.x.min(0, initial=np.inf)]
        )
        scale = extent.sum(axis=0).max() ** -2
        in_matrix, in_load = (1e-7 * scale, 0.0) if conditions.fixed else (scale, scale)

        def product(u: ufl.core.expr.Expr, shift: float) -> ufl.core.expr.Expr:
            return ufl.inner(ufl.grad(u), ufl.grad(v)) + fem.Constant(space.mesh, shift) * u * v

        nodal = fem.Function(space)
        nodal.x.array[: nodes.owned] = values
        nodal.x.scatter_forward()
        load = assemble_vector(integral(product(exact - nodal, in_load), space), space)
        matrix = assemble_matrix(integral(product(w, in_matrix), space), space)
    else:
        lumped = problem.spec.space.mass == "lumped"
        matrix = assemble_matrix(integral(w * v, space), space, lumped=lumped)
        degree = 16 // nodes.domain.dim + 1
        load = assemble_vector(integral(exact * v, space, jump_degree=degree), space)
        x, y = matrix.createVecs()
        x.array_w[:] = values
        matrix.mult(x, y)
        load -= y.array_r
        x.destroy(), y.destroy()
    load[conditions.dofs] = 0
    rtol = 1e-10 if ritz else 1e-14
    with definite_solver(nodes, matrix, conditions.dofs, rtol, easy=not ritz) as solve:
        finite = np.isfinite(largest(nodes.comm, magnitude(load))[0])
        return values + solve(load) if finite else None
