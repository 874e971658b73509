"""The paper's example as a competent FEniCSx user would script it: the benchmark's yardstick.

NonlinearProblem with full Newton, LU in 2D and CG with GAMG in 3D, and the history as one NumPy
product. It shares no code with subdiffx. It prints the value at the centre.
"""

import argparse
from math import comb, prod

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

CORRECTION = (11 / 12, -5 / 12)


def bdf3_weights(alpha: float, count: int) -> np.ndarray:
    delta = [sum((-1) ** j * comb(i, j) / i for i in (1, 2, 3)) for j in range(4)]
    omega = [delta[0] ** alpha]
    for n in range(1, count):
        terms = ((alpha * j + j - n) * delta[j] * omega[n - j] for j in range(1, min(n, 3) + 1))
        omega.append(sum(terms) / (n * delta[0]))
    return np.array(omega)


def solve(dim: int, cells: int, steps: int, alpha: float) -> float:
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    grid = create(MPI.COMM_SELF, *[cells] * dim)
    space = fem.functionspace(grid, ("Lagrange", 1))
    grid.topology.create_connectivity(dim - 1, dim)
    walls = fem.locate_dofs_topological(space, dim - 1, mesh.exterior_facet_indices(grid.topology))
    bcs = [fem.dirichletbc(0.0, walls, space)]
    linear = {"ksp_type": "preonly", "pc_type": "lu"}
    if dim == 3:
        linear = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": "1e-6"}

    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    bubble = 4 * prod(x * (1 - x) for x in ufl.SpatialCoordinate(grid))
    ritz = LinearProblem(
        ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx,
        ufl.inner(ufl.grad(bubble), ufl.grad(v)) * ufl.dx,
        bcs=bcs,
        petsc_options_prefix="ritz_",
        petsc_options=linear | ({"ksp_rtol": "1e-13"} if dim == 3 else {}),
    )
    u0 = ritz.solve()

    def operator(u: fem.Function) -> ufl.Form:
        return (0.1 * ufl.inner(ufl.grad(u), ufl.grad(v)) - 4 * (u - u**3) * v) * ufl.dx

    omega = bdf3_weights(alpha, steps + 1) * steps**alpha
    u, memory = u0.copy(), fem.Function(space)
    leading, correction = fem.Constant(grid, omega[0]), fem.Constant(grid, 0.0)
    residual = (leading * (u - u0) + memory) * v * ufl.dx + operator(u) + correction * operator(u0)
    # Loose enough to stop after two iterations as a rule, and tight enough for 1e-10.
    newton = {"snes_rtol": "1e-9", "snes_atol": "1e-14", "snes_error_if_not_converged": "true"}
    step = NonlinearProblem(
        residual, u, bcs=bcs, petsc_options_prefix="step_", petsc_options=linear | newton
    )
    past = np.zeros((steps + 1, len(u.x.array)))
    for n in range(1, steps + 1):
        memory.x.array[:] = omega[n:0:-1].copy() @ past[:n]
        correction.value = CORRECTION[n - 1] if n <= len(CORRECTION) else 0.0
        step.solve()
        past[n] = u.x.array - u0.x.array
    distance = np.abs(space.tabulate_dof_coordinates()[:, :dim] - 0.5).sum(axis=1)
    return float(u.x.array[distance.argmin()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("dim", "cells", "steps"):
        parser.add_argument(name, type=int)
    parser.add_argument("alpha", type=float)
    print(repr(solve(**vars(parser.parse_args()))))
