"""The work that a step takes, and the choice of linear solver."""

import numpy as np
import pytest

import app
from app.solver.linear import DIRECT_LIMIT
from tests.support import ZERO, assert_same, box, case, final

MULTIGRID = {"solver.petsc": {"pc_type": "gamg"}}


def test_a_linear_problem_costs_one_solve_a_step():
    counts = app.run(case(time={"steps": 50}, reaction="-u", source="t", initial="x")).summary[
        "solver"
    ]
    assert counts["newton_iterations"] == counts["residuals"] == 50
    assert counts["jacobians"] == 1


def test_the_papers_example_costs_little_more():
    counts = app.run(app.load("paper", {"mesh.cells": 10, "time.steps": 1600})).summary["solver"]
    assert counts["residuals"] < 1.1 * 1600 and counts["jacobians"] < 30


@pytest.mark.parametrize("settings", [{}, MULTIGRID, {"time.tolerance": 1e-8}])
def test_units_do_not_matter(settings):
    def twin(length, time, a, b):
        rate = time**-0.5
        fields = {
            "u": {
                "alpha": 0.5,
                "diffusion": 0.1 * length**2 * rate,
                "reaction": f"{4 * rate}*(u - u^3/{a}^2 - {a / b}*v)",
                "initial": f"{a}*sin(pi*x/{length})",
                "boundary": ZERO,
            },
            "v": {
                "alpha": 0.5,
                "diffusion": length**2 * rate,
                "reaction": f"{rate * b / a**2}*u^2",
            },
        }
        scaled = case(box(1, 80) | {"upper": length}, {"end": time, "steps": 40}, fields)
        result = app.run(scaled.replace(settings | {"output.frames": 1}))
        return result.fields["u"][-1] / a, result.fields["v"][-1] / b

    np.testing.assert_allclose(twin(1e-5, 100.0, 1e-9, 1e7), twin(1.0, 1.0, 1.0, 1.0), atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "gamg"},
        {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-2},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_linesearch_type": "cp"},
        {"pc_type": "jacobi"},
        {"snes_type": "newtontr"},
    ],
)
def test_petsc_options_change_the_solver_and_not_the_answer(options, caplog):
    small = app.load("paper", {"mesh.cells": 12, "time.steps": 30})
    result = app.run(small.replace({"solver.petsc": options}))
    assert options.get("pc_type", "cholesky") in result.summary["linear_solver"]
    assert_same(result, app.run(small))
    assert not caplog.text


def test_petsc_options_are_not_ignored_silently(caplog):
    final(case(initial="x"), {"solver.petsc.ksp_tpye": "cg"})
    assert "solver.petsc.ksp_tpye has no effect" in caplog.text
    with pytest.raises(app.CaseError, match="solver.petsc.*nonesuch"):
        final(case(initial="x"), {"solver.petsc.pc_type": "nonesuch"})


@pytest.mark.parametrize(
    ("u", "method"),
    [
        ({}, "cholesky"),
        ({"velocity": 1}, "lu"),
        ({"diffusion": "1 + u^2"}, "lu"),
        ({"reaction": "10*u"}, "lu"),
        ({"boundary": {"xmin": {"influx": "0.1*u"}}}, "lu"),
    ],
)
def test_cholesky_only_for_a_positive_definite_matrix(u, method):
    assert app.run(case(initial="x", **u)).summary["linear_solver"] == f"preonly + {method}"


@pytest.mark.parametrize(
    ("u", "time", "method"),
    [
        ({}, {"steps": 4}, "cg"),
        ({"velocity": [1, 2, 0]}, {"steps": 4}, "gmres"),
        ({}, {"steps": 2, "scheme": "radau"}, "gmres"),
    ],
)
def test_a_large_3d_problem_takes_multigrid(u, time, method):
    cube = case(box(3, 20), time, source=1, boundary=ZERO, **u)
    result = app.run(cube)
    assert result.summary["linear_solver"] == f"{method} + gamg"
    assert not result.fields["u"][:, result.points[:, 0] == 0].any()
    direct = {"solver.petsc": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}}
    assert_same(result, app.run(cube.replace(direct)))


def test_multigrid_is_not_slowed_much_by_anisotropy():
    def iterations(across):
        layered = [[1, 0, 0], [0, 1, 0], [0, 0, across]]
        cube = case(box(3, 20), {"steps": 2}, diffusion=layered, source=1, boundary=ZERO)
        return app.run(cube).summary["solver"]["krylov_iterations"]

    assert iterations(1e-3) < 1.5 * iterations(1)


def test_multigrid_follows_the_steps_as_they_grow(monkeypatch):
    """In the first steps the matrix is all but diagonal, and gives no coarse level."""
    time = {"tolerance": 1e-4}
    rod = case(box(1, 2000), time, alpha=1, initial="sin(pi*x)", boundary=ZERO, diffusion=0.1)
    rod = rod.replace({"space.mass": "lumped", "output.times": [1e-12, 1]})
    monkeypatch.setitem(DIRECT_LIMIT, 1, 0)
    result = app.run(rod)
    counts = result.summary["solver"]
    assert result.summary["linear_solver"] == "gmres + gamg"
    assert counts["krylov_iterations"] < 15 * counts["newton_iterations"]
    assert result.fields["u"][-1].max() == pytest.approx(np.exp(-0.1 * np.pi**2), rel=1e-4)


@pytest.mark.parametrize("diffusion", ["1e-3", "where(z > 0.7, 1, 1e-9)"])
def test_multigrid_copes_where_the_reaction_rules_the_diagonal(diffusion, monkeypatch):
    bump = "0.2*sin(pi*x)*sin(pi*y)*sin(pi*z)"
    cube = case(
        box(3, 10), {"steps": 12}, diffusion=diffusion, reaction="4*(u - u^3)", initial=bump
    )
    direct = app.run(cube)
    monkeypatch.setitem(DIRECT_LIMIT, 3, 0)
    result = app.run(cube)
    assert result.summary["linear_solver"] == "cg + gamg"
    assert_same(result, direct)


def test_changing_numbers_compiles_nothing(monkeypatch):
    from ffcx.codegeneration import jit

    def numbers(alpha, steps, p, k):
        u = {"alpha": alpha, "diffusion": k, "reaction": f"p*u - {k}*u^3", "initial": "p*sin(x)"}
        time = {"end": 1, "steps": steps}
        return app.load(
            {"parameters": {"p": p}, "mesh": box(1, 5), "field": {"u": u}, "time": time}
        )

    first = final(numbers(0.5, 10, 1, 0.1))
    monkeypatch.delattr(jit, "_compile_objects")
    assert not np.allclose(final(numbers(0.7, 30, 2, 3.5)), first)


def test_a_very_fine_mesh_is_not_stalled_by_rounding(caplog):
    def centre(cells):
        fine = case(box(1, cells), diffusion="1 + u^2", initial="sin(pi*x)", boundary=ZERO)
        return final(fine).max()

    assert centre(50_000) == pytest.approx(centre(5_000), abs=1e-8)


def test_a_factor_takes_over_where_multigrid_is_unsound(caplog):
    inflow = {"xmin": {"value": 0}}
    swept = case(
        box(2, 210),
        {"steps": 2, "end": 100},
        diffusion=2e-4,
        velocity=[1, 0.5],
        source=1,
        boundary=inflow,
    )
    direct = {"solver.petsc": {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}}
    np.testing.assert_allclose(final(swept), final(swept, direct), atol=1e-9)
    assert "Multigrid fails" in caplog.text


@pytest.mark.parametrize("time", [{"tolerance": 1e-4}, {"steps": 2000, "scheme": "bdf1"}])
@pytest.mark.parametrize("switch", ["t <= 0.5", "exp(-max(t - 0.5, 0)*1e6)"])
def test_a_stiff_term_that_shuts_off_lets_go(time, switch):
    held = case(
        box(1, 2), time, alpha=1, diffusion=0, initial=1, reaction=f"1e13*(1 - u)*({switch}) - u"
    )
    assert final(held) == pytest.approx(np.exp(-0.5), rel=3e-4)


def test_a_valve_that_shuts_lets_go():
    def drained(strength):
        boundary = {"xmin": {"influx": f"{strength}*(1 - u)*(t < 0.5)"}, "xmax": {"value": 0}}
        return final(case(time={"tolerance": 1e-4}, initial=1, boundary=boundary))

    np.testing.assert_allclose(drained(1e8), drained(1e3), atol=1e-3)


@pytest.mark.parametrize("reaction", ["-u", "-u^3"])
@pytest.mark.parametrize(
    "options", [{"snes_linesearch_damping": 0.5}, {"snes_linesearch_type": "secant"}]
)
def test_a_partial_line_search_is_not_taken_for_a_full_step(options, reaction):
    model = case(reaction=reaction, initial="sin(pi*x)", boundary=ZERO)
    np.testing.assert_allclose(final(model, {"solver.petsc": options}), final(model), atol=1e-10)


def test_radau_solves_its_stages_with_the_krylov_method_that_is_asked_for():
    model = case(time={"tolerance": 1e-6}, reaction="-u^3", initial="x").replace(
        {"output.frames": 1}
    )
    result = app.run(model.replace({"solver.petsc": {"ksp_type": "cg", "pc_type": "jacobi"}}))
    assert result.summary["linear_solver"] == "gmres + cg + jacobi"
    np.testing.assert_allclose(result.fields["u"][-1], final(model), atol=1e-7)


@pytest.mark.parametrize("options", [{"snes_type": "ksponly"}, {"snes_rtol": 0.5}])
def test_options_that_leave_a_step_unsolved_are_warned_of(options, caplog):
    final(case(reaction="-u^3", initial="x"), {"solver.petsc": options})
    assert "stop the iteration before a step is solved" in caplog.text


def test_a_loose_absolute_tolerance_does_not_hide_radaus_residual():
    model = case(time={"tolerance": 1e-6}, reaction="-u^3", initial="x")
    options = {"solver.petsc": {"ksp_type": "gmres", "pc_type": "none", "ksp_atol": 0.01}}
    model = model.replace({"output.frames": 1})
    np.testing.assert_allclose(final(model, options), final(model), atol=1e-6)


def test_a_failure_under_a_users_options_names_them():
    hobbled = case(reaction="u - u^3", initial="x").replace({"solver.petsc": {"snes_max_it": 1}})
    with pytest.raises(app.RunError, match=r"options in solver\.petsc"):
        app.run(hobbled)
