"""Laplace inversion, against exact solutions and against Radau's steps."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import app
from app.case.expression import Expression
from app.linear import banded
from app.linear.contour import WIDEST, Contour
from app.linear.piecewise import piecewise
from app.runs import launch
from app.solver.linear import DIRECT_LIMIT
from tests.runs.test_resume import resume
from tests.support import ZERO, box, case, discrete_eigenvalue, mittag_leffler, solve

PULSE = {"xmin": {"value": "0.1 < t < 0.35"}}
KINDS = {
    "terms": {"terms": [{"alpha": 1}, {"alpha": 0.4, "weight": "1 + x"}], "initial": "x < 0.5"},
    "kernel": {"terms": [{"kernel": "exp(-2*t)/sqrt(t)"}], "initial": 1, "boundary": ZERO},
    "orders": {"terms": [{"alpha": [0.2, 0.9]}], "source": "t^0.3*x + sin(20*t)", "boundary": ZERO},
    "advection": {"alpha": 1, "diffusion": 0.03, "velocity": "V", "boundary": PULSE},
    "robin": {"boundary": {"xmin": {"influx": "exp(-((t - 0.5)/0.01)^2) - 3*u"}}, "initial": "x"},
    "offset": {"initial": 300, "boundary": {"xmax": {"value": "300 + 1e-3*min(t, 0.6)"}}},
    "growth": {"alpha": 0.9, "reaction": "2*u", "initial": "1 + cos(pi*x)"},
    "chain": {
        "fields": {
            "a": {"alpha": 0.7, "diffusion": 1e-9, "reaction": "-3*a", "initial": "1e-9*x"},
            "b": {"alpha": 1, "diffusion": 1, "reaction": "3e15*a - b", "boundary": ZERO},
        }
    },
}


@pytest.fixture(params=["banded", "reduced"])
def dim(request, monkeypatch):
    if request.param == "reduced":
        monkeypatch.setattr(banded, "MOST_UNKNOWNS", 0)
    return 1 + (request.param == "reduced")


def linear(kind, dim, tolerance, cells=None):
    keys = KINDS[kind] | ({"velocity": [1, 0][:dim]} if kind == "advection" else {})
    made = case(box(dim, cells or [[32], [24, 3]][dim - 1]), {"tolerance": tolerance}, **keys)
    return made.replace({"output": {"times": [0.02, 0.3, 0.52, 1]}})


@pytest.mark.parametrize("kind", KINDS)
def test_it_agrees_with_steps(kind, dim, caplog):
    found = app.run(given := linear(kind, dim, 1e-6))
    assert found.summary["scheme"] == "laplace" and "tolerance is missed" not in caplog.text
    steps = app.run(given.replace({"time.tolerance": 1e-8, "time.scheme": "radau"}))
    assert bool(found.summary["history"]["vectors"]) == (dim == 2)
    for name, expected in steps.fields.items():
        assert np.abs(found.fields[name] - expected).max() < 3e-7 * np.ptp(expected)


@pytest.mark.parametrize("alpha", [0.05, 0.5, 1])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-9])
def test_many_decades_against_the_exact_solution(alpha, tolerance):
    times = np.geomspace(1e-3, 0.3 if alpha == 1 else 1e3, 9)
    base = case(time={"tolerance": tolerance}, alpha=alpha, initial="sin(pi*x)", boundary=ZERO)
    settings = {
        "time.end": times[-1],
        "output.times": times,
        "observe.c": {"value": "u", "at": [0.5]},
    }
    result = app.run(base.replace(settings | {"field.u.projection": "interpolate"}))
    exact = mittag_leffler(alpha, -discrete_eigenvalue(16) * result.observables["t"] ** alpha)
    np.testing.assert_allclose(result.observables["c"], exact, rtol=tolerance)
    assert result.summary["scheme"] == "laplace" and np.isin(times, result.observables["t"]).all()
    error = abs(result.observables["c"][-1] - exact[-1])
    assert error < 3 * result.summary["errors"]["c"]["time"] + 1e-13


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize("initial", ["sin(2*pi*x)", "sin(2*pi*x)^2*(x < 0.5)"])
@pytest.mark.parametrize("alpha", [0.6, 1])
@pytest.mark.usefixtures("dim")
def test_the_bars_hold_where_little_changes_and_for_weights_of_both_signs(
    alpha, initial, tolerance
):
    keys = {"alpha": alpha, "diffusion": 0.05, "initial": initial, "projection": "interpolate"}
    nodes, m = np.linspace(0, 1, 33)[1:-1], np.arange(1, 32)
    observe = {f"p{i}": {"value": "u", "at": [x]} for i, x in enumerate(nodes)}
    observe["odd"] = {"integral": "u*(x - 0.5)"}
    given = case(box(1, 32), {"tolerance": tolerance}, boundary=ZERO, **keys)
    result = app.run(given.replace({"observe": observe, "output.frames": 2}))
    # The sines are eigenvectors of the mesh's equations too.
    sines, cosines = np.sin(np.pi * np.outer(m, nodes)), np.cos(np.pi * m / 32)
    rates = 0.05 * 6 * 32**2 * (1 - cosines) / (2 + cosines)
    first = [result.observables[name][0] for name in list(observe)[:-1]]
    exact = (sines @ first / 16 * mittag_leffler(alpha, -rates)) @ sines
    for name, value in zip(observe, [*exact, exact @ (nodes - 0.5) / 32], strict=True):
        error = abs(result.observables[name][-1] - value)
        assert error < 1.5 * result.summary["errors"][name]["time"] + 1e-14, name


ROTATION = {
    "u": {"alpha": 1, "diffusion": 1, "reaction": "40*v", "initial": 1},
    "v": {"alpha": 1, "diffusion": 1, "reaction": "-40*u"},
}


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"alpha": 1, "reaction": "30*u", "initial": 1e-14}, 1e-14 * np.exp(30)),
        ({"fields": ROTATION}, np.cos(40)),
        ({"alpha": 1, "reaction": "-2*t*u", "initial": 1}, np.exp(-1)),
        ({"alpha": 1, "source": "t^-0.5"}, 2),
        ({"alpha": 2, "reaction": "-u", "initial": 1}, np.cos(1)),
    ],
)
def test_steps_are_taken_where_it_cannot_be_trusted(keys, exact):
    result = app.run(case(box(1, 2), {"tolerance": 1e-5}, **keys).replace({"output.frames": 1}))
    assert result.summary["scheme"] == "radau"
    np.testing.assert_allclose(result.fields["u"][-1], exact, rtol=1e-4)


@pytest.mark.parametrize(("speed", "diffusion"), [(1, 0.05), (1, 0.01), (2, 0.001)])
@pytest.mark.parametrize("most", [0, 100])
def test_a_wave_round_a_ring_has_poles_near_the_imaginary_axis(speed, diffusion, most, monkeypatch):
    monkeypatch.setattr(banded, "MOST_UNKNOWNS", most)
    keys = {"alpha": 1, "diffusion": diffusion, "velocity": speed, "initial": "sin(2*pi*x)"}
    base = case(
        box(1, 16) | {"periodic": ["x"]}, {"tolerance": 1e-5}, projection="interpolate", **keys
    )
    result, h = app.run(base.replace({"output.frames": 2})), np.pi / 8
    rate = diffusion * discrete_eigenvalue(8) * 4 + 3j * speed * 16 * np.sin(h) / (2 + np.cos(h))
    exact = np.exp(2j * np.pi * result.points[:, 0] - rate * result.times[:, None]).imag
    np.testing.assert_allclose(result.fields["u"], exact, atol=3e-5)


@pytest.mark.parametrize("pole", [-0.1 + 3j, -50 + 1e3j, 0.5 + 20j, -5 + 0j, -1e3 + 10j])
def test_cauchys_formula_shows_a_missed_pole(pole):
    contour = Contour(1.0, 0.25, WIDEST, 1e-10, 1e9, 1e3)

    def response(z):
        return z / (z - pole) + z / (z - np.conj(pole))

    defect = np.abs(contour.defects(response(contour.points), response(contour.tests))).max()
    terms = contour.weights * response(contour.points) / contour.points
    times = np.geomspace(1e-5, 1, 400)
    error = np.abs(
        (np.exp(np.outer(times, contour.points)) @ terms).real - 2 * np.exp(pole * times).real
    ).max()
    assert error < 3 * defect and (defect < 1e-7) == (abs(pole.imag) < -pole.real)


@given(
    st.sampled_from(["sin(30*t)", "t^0.4", "(t > 0.3)*exp(-t)", "abs(t - 0.5)"]),
    st.floats(0.01, 1),
    st.floats(-3, 2.5),
)
def test_a_signals_convolution_is_exact(text, t, decades):
    expression, z = Expression.parse(text, {}, "t"), 10**decades * np.array([-0.6 + 0.8j])
    pieces = piecewise(expression.tree, 1.0, 1e-9)
    found = pieces.filtered(z, pieces.filtered_at_edges(z), np.array([t]))[0, 0]

    def integrand(s):  # by parts
        return z[0] * np.exp(z[0] * (t - s)) * expression({"t": s})

    rest = quad(
        integrand,
        0,
        t,
        points=[p for p in (0.3, 0.5) if p < t],
        complex_func=True,
        limit=500,
        epsabs=1e-11,
    )[0]
    start = expression({"t": 0.0})
    assert found == pytest.approx(expression({"t": t}) - start * np.exp(z[0] * t) + rest, abs=1e-7)


@pytest.mark.parametrize("power", [0.05, 0.25])
@pytest.mark.parametrize("tip", [0.4, 0.437])
def test_the_rounding_at_a_cusp_excuses_nothing_else(power, tip):
    source = f"abs(t - {tip})^{power}"
    result = app.run(case(box(1, 2), {"tolerance": 1e-8}, alpha=1, source=source))
    lags = result.times - tip
    exact = (tip ** (1 + power) + np.sign(lags) * np.abs(lags) ** (1 + power)) / (1 + power)
    assert result.summary["scheme"] == "laplace"
    np.testing.assert_allclose(result.fields["u"][:, 0], exact, rtol=1e-8, atol=1e-16)


@pytest.mark.parametrize("cells", [[24, 3], [30, 30]])
def test_ranks_and_resuming(cells, tmp_path):
    whole = linear("advection", 2, 1e-8, cells).replace({"field.u.alpha": 0.7})
    whole = whole.replace(
        {"observe.out": {"outflux": "u", "over": "xmin"}, "output.samples": [0.2, 0.9]}
    )
    (tmp_path / "case.toml").write_text(
        whole.replace(
            {"time.end": 0.52, "output": {"times": [0.02, 0.3, 0.52], "samples": [0.2]}}
        ).to_toml()
    )
    solve("case.toml", "--output", "run", cwd=tmp_path, ranks=3)
    solve(
        "--resume",
        "run",
        "--set",
        "time.end=1",
        "--set",
        "output.samples=[0.2, 0.9]",
        cwd=tmp_path,
        ranks=2,
    )
    found, expected = app.read(tmp_path / "run"), app.run(whole)
    assert found.summary["scheme"] == "laplace" and np.all(np.diff(found.observables["t"]) > 0)
    np.testing.assert_allclose(found.fields["u"], expected.fields["u"], atol=1e-8)
    np.testing.assert_allclose(found.samples["out"], expected.samples["out"], atol=1e-8)


def test_a_signal_is_heard_while_the_basis_grows(tmp_path):
    model, notes = linear("terms", 2, 1e-8, [70, 70]), []
    starts = (
        launch.start(model, MPI.COMM_WORLD, tmp_path, overwrite=False),
        launch.resume(tmp_path, {}, MPI.COMM_WORLD),
    )
    for run in starts:
        with run as (_, recording, _):
            notes.clear()
            assert recording.run(lambda _: None, lambda: 15 * (len(notes) > 2), notes.append)[1]
            assert len(notes) == 3
    found = resume(tmp_path)
    assert found.summary["scheme"] == "laplace"
    np.testing.assert_allclose(found.fields["u"], app.run(model).fields["u"], atol=1e-12)


def test_a_factor_takes_over_from_slow_multigrid(monkeypatch):
    keys = {"diffusion": [[1, 0, 0], [0, 100, 0], [0, 0, 0.01]], "initial": "x*y*z"}
    model = case(box(3, 9), {"tolerance": 1e-7}, boundary={"xmin": {"value": 0}}, **keys)
    direct = app.run(model)
    monkeypatch.setitem(DIRECT_LIMIT, 3, 0)
    found = app.run(model)
    assert found.summary["linear_solver"] == "preonly + cholesky"
    np.testing.assert_allclose(found.fields["u"], direct.fields["u"], atol=1e-7)


def test_steps_take_over_when_a_run_goes_on_beyond_what_inversion_can_do(tmp_path):
    grows = case(box(1, 2), {"tolerance": 1e-6}, alpha=1, reaction="u", initial=1)
    assert (
        app.run(grows.replace({"output.frames": 1}), output=tmp_path).summary["scheme"] == "laplace"
    )
    solve("--resume", ".", "--set", "time.end=12", cwd=tmp_path)
    result = app.read(tmp_path)
    assert result.summary["scheme"] == "radau" and len(result.times) == 13
    np.testing.assert_allclose(result.fields["u"][:, 0], np.exp(result.times), rtol=3e-6)


def test_a_named_scheme_is_kept():
    base = case(time={"tolerance": 1e-4, "scheme": "radau"}, initial="x")
    assert app.run(base).summary["scheme"] == "radau"


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize(("alpha", "rate"), [(0.5, 2.5), (0.8, 2), (1, 7)])
def test_the_bars_hold_where_a_mode_grows(alpha, rate, tolerance):
    given = case(box(1, 4), {"tolerance": tolerance}, alpha=alpha, reaction=f"{rate}*u", initial=1)
    result = app.run(given.replace({"observe.mass.integral": "u"}))
    error = abs(result.observables["mass"][-1] - mittag_leffler(alpha, np.array([rate]))[0])
    assert result.summary["scheme"] == "laplace"
    assert error < result.summary["errors"]["mass"]["time"]


@pytest.mark.parametrize(
    "time",
    [
        {"tolerance": 1e-3},
        {"tolerance": 1e-6},
        {"tolerance": 1e-3, "scheme": "radau"},
        {"tolerance": 1e-6, "scheme": "radau"},
        {"steps": 200},
    ],
)
def test_an_outfluxs_bar_holds_the_error_in_the_slope_of_a_boundary_value(time):
    """u = sin 50t everywhere, so nothing flows; the computed flux is the slope's error alone."""
    keys = {"source": "50*cos(50*t)", "boundary": {"xmin": {"value": "sin(50*t)"}}}
    given = case(box(1, 10), time, alpha=1, diffusion=1e-3, **keys)
    result = app.run(given.replace({"observe.out": {"outflux": "u", "over": "xmin"}}))
    error, bar = abs(result.observables["out"][-1]), result.summary["errors"]["out"]["time"]
    assert bar / 100 < error < 2 * bar
