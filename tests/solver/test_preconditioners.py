"""The factor in panels, the thinned matrix and the mixed stages, against plain references."""

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve

import app
from app.solver import stages
from app.solver.cholesky import PanelCholesky
from app.solver.thinning import thinned
from tests.support import ZERO, assert_same, case, python


def as_petsc(matrix):
    matrix = sparse.csr_array(matrix)
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF)


def in_panels(matrix, sides, ordering):
    """PETSc's copy of the matrix, and a function that solves with it for loads (sides, n)."""
    pc, operator = PETSc.PC().create(MPI.COMM_SELF), as_petsc(matrix)
    pc.setType("python")
    pc.setPythonContext(PanelCholesky(sides, ordering, MPI.COMM_SELF))
    pc.setOperators(operator)

    def solve(loads):
        given = PETSc.Mat().createDense(loads.T.shape, array=loads.ravel(), comm=MPI.COMM_SELF)
        pc.matApply(given, solved := given.duplicate())
        return solved.getDenseArray().T.copy()

    return operator, solve


@pytest.mark.parametrize(("sides", "ordering"), [(1, "nd"), (2, "nd"), (3, "rcm"), (5, "natural")])
@pytest.mark.parametrize("density", [0, 0.005, 0.1])
def test_the_factor_in_panels_solves(sides, ordering, density):
    rng = np.random.default_rng(0)
    for n in (1, 2, 7, 200, 201, 202, 203):  # the last panel has every width
        root = sparse.csr_array(rng.random((n, n)) * (rng.random((n, n)) < density))
        matrix, loads = root @ root.T + sparse.eye_array(n), rng.random((sides, n))
        operator, solve = in_panels(matrix, sides, ordering)
        for factor in (1, 3):  # the second factorisation reuses the pattern
            operator.scale(factor)
            expected = spsolve(factor * matrix.tocsc(), loads.T).reshape(n, sides)
            np.testing.assert_allclose(solve(loads).T, expected, atol=1e-12)


@pytest.mark.parametrize("sides", [1, 3])
def test_the_factor_in_panels_is_backward_stable(sides):
    """Diffusion that jumps by up to twelve decades from one edge of a grid to the next."""
    rng, step, same = np.random.default_rng(0), sparse.eye_array(22, 21, k=-1), sparse.eye_array(21)
    step = step - sparse.eye_array(22, 21)
    gradient = sparse.vstack([sparse.kron(step, same), sparse.kron(same, step)])
    diffusion = sparse.diags_array(10 ** rng.uniform(-6, 6, gradient.shape[0]))
    matrix, loads = gradient.T @ diffusion @ gradient, rng.standard_normal((sides, 21**2))
    solved = in_panels(matrix, sides, "nd")[1](loads).T
    scale = np.sqrt(matrix.diagonal())[:, None]
    assert np.abs((matrix @ solved - loads.T) / scale).max() < 1e-14 * np.abs(scale * solved).max()


@pytest.mark.parametrize("sides", [1, 3])
def test_an_undefined_load_does_not_spoil_the_next_solve(sides):
    matrix, loads = chain(-1, 0.1, 1), np.ones((sides, 30))
    solve = in_panels(matrix, sides, "nd")[1]
    assert np.isnan(solve(np.nan * loads)).all()
    np.testing.assert_allclose(solve(loads), loads)


def chain(near, far, excess):
    """A ring with couplings to the first and the second neighbours, and this sum in each row."""
    row = np.zeros(30)
    row[[1, -1]], row[[2, -2]] = near, far
    row[0] = excess - row.sum()
    return np.array([np.roll(row, i) for i in range(30)])


def test_thinning_lumps_weak_mass_and_nothing_else():
    thin = thinned(as_petsc(chain(-1, 1e-3, 0.01)))
    np.testing.assert_allclose(thin[:, :], chain(-1, 0, 0.01), atol=1e-14)
    assert thinned(as_petsc(chain(-1, -1e-3, 0.01))) is None  # weak diffusion
    assert thinned(as_petsc(chain(-1, 1e-3, 1e-6))) is None  # more than the mass can account for
    assert thinned(as_petsc(chain(0.1, 0.1, 1))) is None  # the mass rules


@pytest.mark.parametrize("alpha", [0.5, 1, 1.5])
def test_mixing_the_stages_saves_iterations_and_keeps_the_answer(alpha, monkeypatch):
    u = {"diffusion": 0.1, "reaction": "u - u^3", "initial": "4*x*(1 - x)", "boundary": ZERO}
    model = case(time={"steps": 6, "scheme": "radau"}, alpha=alpha, **u)
    mixed = app.run(model)
    monkeypatch.setattr(stages, "TYPICAL_SHARE", 0.0)
    plain = app.run(model)
    assert_same(mixed, plain)
    few, more = (each.summary["solver"]["krylov_iterations"] for each in (mixed, plain))
    assert few < 0.9 * more


ON_RANKS = """
import app
from app.solver import linear, snes
from app.space import assembly
from tests.support import ZERO, assert_same, box, case

made, block_load = [], assembly.block_load
for name in ("PanelCholesky", "thinned"):
    def noted(*arguments, make=getattr(snes, name)):
        made.append(make(*arguments))
        return made[-1]
    setattr(snes, name, noted)
snes.PANELS_FROM = linear.DIRECT_LIMIT[3] = 0
u = {"reaction": "u - u^3", "source": "1 + t*x", "boundary": ZERO}
mumps = {"solver.petsc": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}}
for dim, scheme in (2, "bdf1"), (2, "radau"), (3, "bdf1"):
    model, assembly.block_load = case(box(dim, 7), {"steps": 2, "scheme": scheme}, **u), block_load
    result = app.run(model)
    assert made and all(each is not None for each in made)
    made.clear()
    assembly.block_load = lambda *_: None
    assert_same(result, app.run(model.replace(mumps)))
    assert not made
"""


def test_on_three_ranks_they_agree_with_compiled_forms_and_a_users_solver(tmp_path):
    python("-c", ON_RANKS, cwd=tmp_path, ranks=3)
