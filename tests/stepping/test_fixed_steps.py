"""A given number of steps starts safely, and says so when it was too few."""

import numpy as np
import pytest

import app
from tests.runs.test_resume import resume, start
from tests.study.test_converge import study
from tests.support import ZERO, assert_same, box, case, final, mittag_leffler, rate, solve


def slab(**time):
    release = case(box(1, 200), {"steps": 100} | time, initial=1, boundary=ZERO)
    return release.replace({"observe": {"q": {"outflux": "u"}, "low": {"min": "u"}}})


@pytest.mark.parametrize("k", range(2, 7))
def test_the_first_rows_after_a_jump_are_right(k, caplog):
    rows = app.run(slab(scheme=f"bdf{k}")).observables
    # The outflux is 8 Σ E(−λ t^½) over the odd modes, whose tail is known.
    rates, t = (np.pi * np.arange(1, 4000, 2)) ** 2, rows["t"][1:]
    series = np.array([mittag_leffler(0.5, -rates * each**0.5).sum() for each in t])
    exact = 8 * (series + (1 / 8 - (1 / rates).sum()) / np.sqrt(np.pi * t))
    np.testing.assert_allclose(rows["q"][1:], exact, rtol=0.02)
    assert rows["low"][1:].min() > -1e-6 and not caplog.text


@pytest.mark.parametrize("k", [2, 4])
def test_a_linear_problem_keeps_its_order_after_a_jump(k):
    a, b, c = (final(slab(scheme=f"bdf{k}", steps=n), {"mesh.cells": 50}) for n in (60, 120, 240))
    assert rate([abs(a - b).max(), abs(b - c).max()]) == pytest.approx(k, abs=0.15)


@pytest.mark.parametrize(("k", "p"), [(2, 1), (3, 1), (6, 1), (6, 2)])
def test_a_stiff_nonlinear_start_is_right(k, p, caplog):
    time = {"steps": 200, "scheme": f"bdf{k}"}
    fast = case(box(1, 2), time, alpha=1, reaction=f"-1e4*u^{p + 1}")
    rows = app.run(fast.replace({"field.u.initial": 1, "observe.u.average": "u"})).observables
    np.testing.assert_allclose(rows["u"], (1 + p * 1e4 * rows["t"]) ** (-1 / p), rtol=0.02)
    assert not caplog.text


def test_the_memory_of_a_stiff_start_is_kept():
    # Nonlinear in form only, so that the solution is known. Without the moments, the error is 4e-5.
    decay = case(box(1, 2), {"steps": 100}, reaction="-100*u + 1e-30*u^3", initial=1)
    assert final(decay) == pytest.approx(mittag_leffler(0.5, -100), abs=2e-7)


@pytest.mark.parametrize("reaction", ["-u", "-u^3"])
def test_a_run_that_is_stopped_within_its_start_goes_on(reaction, tmp_path):
    model = slab(steps=50).replace(
        {"mesh.cells": 20, "field.u.reaction": reaction, "history.method": "full"}
    )
    start(model, tmp_path, 3)
    resume(tmp_path, until=20)
    assert_same(resume(tmp_path), app.run(model))


def test_an_unstable_bdf_is_named_and_its_cure_works(caplog):
    pulse = "exp(-((x - 0.2)/0.03)^2)"
    swept = case(box(1, 150), {"end": 0.5, "steps": 70}, alpha=1, diffusion=4e-3, velocity=1)
    swept = swept.replace({"field.u.initial": pulse, "field.u.boundary.xmin.value": 0})
    final(swept, {"time.scheme": "bdf6"})
    assert "BDF6 may be unstable" in caplog.text
    caplog.clear()
    peak = final(swept, {"time.scheme": "radau", "time.steps": 40}).max()
    assert peak == pytest.approx(0.03 / np.sqrt(0.03**2 + 8e-3), rel=0.01) and not caplog.text


def spring(frequency, **time):
    fields = {
        "u": {"alpha": 1, "diffusion": 0, "reaction": f"-{frequency}*v", "initial": 1},
        "v": {"alpha": 1, "diffusion": 0, "reaction": f"{frequency}*u"},
    }
    return case(box(1, 1), time, fields)


@pytest.mark.parametrize(
    "time", [{"steps": 400, "scheme": "bdf2"}, {"steps": 16, "scheme": "radau"}]
)
def test_too_few_steps_are_warned_of(time, caplog):
    result = app.run(spring(60, **time))
    assert abs(result.fields["u"][:, 0] - np.cos(60 * result.times)).max() > 0.1
    assert "time.steps: the error of" in caplog.text


def test_an_oscillation_that_every_run_damps_away_is_warned_of(caplog):
    app.run(spring(3000, steps=100, scheme="bdf1"))
    assert "grows or turns faster" in caplog.text


def test_a_small_error_is_estimated_without_a_warning(caplog):
    result = app.run(spring(10, steps=110, scheme="bdf2"))
    true = abs(result.fields["u"][-1, 0] + 1j * result.fields["v"][-1, 0] - np.exp(10j))
    estimate = np.hypot(*(result.summary["errors"][name]["time"] for name in "uv"))
    assert estimate == pytest.approx(true, rel=0.3)
    assert not caplog.text


def test_the_papers_example_needs_no_second_run():
    assert app.run(app.load("paper", {"mesh.cells": 10})).summary["errors"] == {}


@pytest.mark.parametrize("source", ["cos(2*pi*100*t)", "exp(-((t - 0.505)/1e-3)^2)"])
def test_data_between_the_steps_are_warned_of(source, caplog):
    app.run(case(box(1, 2), {"steps": 100}, source=source))
    assert "field.u.source changes faster" in caplog.text


def test_a_source_like_a_root_of_t_lowers_the_order_in_theory_too(tmp_path):
    (tmp_path / "c.toml").write_text(case(box(1, 2), source="(2*t)^0.3").to_toml())
    rows, result = study(tmp_path, "c.toml", "--steps", "100,200")
    assert float(rows[-1]["theory"]) == 1.3 and "starts like t^0.3" in result.stderr
    assert float(rows[-1]["rate"]) == pytest.approx(1.3, abs=0.05)
    assert "only of order 1.3" in solve("c.toml", "--check", cwd=tmp_path).stdout


@pytest.mark.parametrize("band", ["(u > 0.503)*(u < 0.504)", "exp(-((u - 0.503)/1e-4)^2)"])
def test_a_band_in_a_field_between_two_steps_is_warned_of(band, caplog):
    fields = {
        "u": {"alpha": 1, "diffusion": 1, "source": 1},
        "v": {"alpha": 1, "diffusion": 1, "reaction": band},
    }
    app.run(case(box(1, 1), {"steps": 100}, fields))
    assert "field.v.reaction has a peak or a band" in caplog.text


def test_the_ringing_of_a_high_order_start_is_reported(caplog):
    # BDF6's correction still leaves an error of 0.11 after seven of these steps.
    front = {"reaction": "u*(1 - u)*(u - 0.375)", "initial": "0.5*(1 - tanh(x - 4.6))"}
    time = {"end": 60, "steps": 50, "scheme": "bdf6"}
    ringing = case(box(1, 87) | {"upper": 52}, time, alpha=0.17, projection="interpolate", **front)
    app.run(ringing.replace({"output.frames": 20, "space.mass": "lumped"}))
    assert "the error of u is about" in caplog.text


def test_runs_far_from_their_limit_give_no_error_bar(caplog):
    result = app.run(app.load("fisher", {"time.steps": 20}))
    assert "the error of u is about" in caplog.text and not result.summary["errors"]


@pytest.mark.parametrize(("steps", "warns"), [(63, True), (130, True), (4000, False)])
def test_a_steep_moment_is_found_between_the_frames(steps, warns, caplog):
    peak = "1 + 30*exp(-(u - 0.6)^2/0.02^2)"
    burst = case(box(1, 2), {"steps": steps, "scheme": "bdf5"}, alpha=1, reaction=peak)
    error = abs(final(burst, {"output.frames": 1}) - 1.0706554).max()  # by SciPy's solve_ivp
    assert (error > 0.04) == warns == ("time.steps" in caplog.text)
