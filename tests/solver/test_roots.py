"""A step finds the solution that continues the last state, however the equation is spelled."""

from math import gamma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import wrightomega

import app
from app.case.expression import Expression
from app.coefficients.singularities import Profile, barriers
from tests.machine.test_parallel import on_three_ranks
from tests.support import box, case, final

TIMES = [{"tolerance": 1e-4}, {"steps": 100}, {"steps": 12, "scheme": "radau"}]
ONE_FRAME = {"output.frames": 1}


def found(text, start, side=-1, role="own"):
    profile = Profile("key", Expression.parse(text, {}, ["u"]), role, "u", {})
    return barriers([profile], start, side, abs(start))


@settings(max_examples=25)
@given(st.floats(-5, 0), st.sampled_from([0.0, 300.0, -2.0]), st.sampled_from([-1, 1]))
def test_a_pole_is_found_at_any_scale_offset_and_side(exponent, offset, side):
    k, c = 10.0**exponent, f"({-side}*(u - {offset}))"
    chain = found(f"{side}*{c}/({k} + {c})", offset - side, side)
    assert chain[0].level == pytest.approx(offset, abs=1e-6 * k)
    assert chain[-1].level == pytest.approx(offset + side * k, abs=1e-6 * k)
    assert "pole" in chain[-1].beyond


@pytest.mark.parametrize(
    "text", ["4*(u - u^3)", "u*(1 - u)*(u - 0.3)", "-u/(1 + u^2)", "-1 - u^2", "(1 - exp(-u))/u"]
)
def test_a_harmless_reaction_has_no_barrier(text):
    assert found(text, 0.25) == []


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize(
    ("reaction", "initial", "sign"),
    [("-3*u/(1e-3 + u)", 1, 1), ("3e-3*(1e-3 + u)^-1 - 3", 1, 1), ("3*(7 - u)/(7.001 - u)", 6, -1)],
)
def test_uptake_ends_at_zero_and_not_beyond_the_pole(reaction, initial, sign, time):
    uptake = case(box(1, 2), time, alpha=1, reaction=reaction, initial=initial)
    result = app.run(uptake.replace({"output.times": [0.25, 1]}))
    left = 1 + sign * (result.fields["u"][1:, 0] - initial)
    exact = 1e-3 * wrightomega(np.log(1e3) + (1 - 3 * result.times[1:]) / 1e-3)
    np.testing.assert_allclose(left, exact, atol=3e-4 if "tolerance" in time else 5e-3)


@pytest.mark.parametrize("time", [{"tolerance": 1e-5}, {"steps": 200}])
@pytest.mark.parametrize(("offset", "unit"), [(1e5, 1e-3), (300, -1e-5), (0, 1e-20)])
@pytest.mark.parametrize("power", [1.5, 2, 4])
def test_a_sink_is_as_written_right_up_to_its_limit(power, offset, unit, time):
    def run(initial, source):
        keys = {"reaction": "-unit*((u - offset)/unit)^power", "source": source * unit}
        model = {
            "parameters": {"offset": offset, "unit": unit, "power": power},
            "mesh": box(1, 2),
            "field": {"u": {"alpha": 1, "diffusion": 0, "initial": offset + initial * unit} | keys},
            "time": {"end": 1} | time,
        }
        return (final(app.load(model), ONE_FRAME) - offset) / unit

    assert run(1, 0) == pytest.approx(power ** (1 / (1 - power)), abs=1e-4)
    # From rest, the field's own size is not known beforehand.
    filled = solve_ivp(lambda _, w: 1 - np.abs(w) ** power, (0, 1), [0], rtol=1e-10, atol=1e-12)
    assert run(0, 1) == pytest.approx(filled.y[0, -1], abs=1e-4)


def test_a_second_order_sink_is_followed_through_eight_decades():
    decay = case(box(1, 2), {"tolerance": 1e-6, "end": 1e8}, alpha=1, reaction="-u^2", initial=1)
    assert final(decay, {"field.u.diffusion": 0}) == pytest.approx(1e-8, rel=1e-3)


@pytest.mark.parametrize("reaction", ["-u*sqrt(u)", "-u^0.99", "-1/(1 + (0.5/u)^12)"])
def test_a_derivative_without_a_value_at_the_limit_does_no_harm(reaction):
    keys = {"alpha": 1, "diffusion": 0, "initial": "x > 0.9", "projection": "interpolate"}
    sink = case(box(1, 2), TIMES[0], reaction=reaction, **keys).replace({"space.mass": "lumped"})
    rate = Expression.parse(reaction, {}, ["u"])
    exact = solve_ivp(lambda _, u: rate({"u": u}), (0, 1), [1], rtol=1e-9).y[0, -1]
    np.testing.assert_allclose(np.sort(final(sink, ONE_FRAME)), [0, 0, exact], atol=1e-4)


def test_a_narrow_hill_function_is_not_stepped_across():
    hill = case(box(1, 2), TIMES[0], alpha=1, reaction="-3*u^2/(1e-8 + u^2)", initial=1)
    assert final(hill, ONE_FRAME) == pytest.approx(0, abs=3e-4)


@pytest.mark.parametrize("time", TIMES[:2])
@pytest.mark.parametrize(("mass", "root"), [("lumped", "u^0.5"), ("consistent", "sqrt(max(u, 0))")])
def test_a_dead_core_has_its_steady_profile(mass, root, time):
    # u″ = 48 √u is solved by (1 − 2x)⁴, and by 0 beyond x = ½.
    boundary = {"xmin": {"value": 1}}
    core = case(box(1, 60), time | {"end": 3}, alpha=1, reaction=f"-48*{root}", boundary=boundary)
    result = app.run(core.replace({"space.mass": mass} | ONE_FRAME))
    exact = np.maximum(1 - 2 * result.points[:, 0], 0) ** 4
    np.testing.assert_allclose(result.fields["u"][-1], exact, atol=5e-4)


@pytest.mark.parametrize("time", TIMES[:2])
def test_degenerate_diffusion_follows_barenblatt(time, caplog):
    porous = case(box(1, 80), time, alpha=1, diffusion="0.01*u", initial="max(0, 1 - 25*x^2)")
    result, spread = app.run(porous.replace(ONE_FRAME)), 2.5 ** (1 / 3)
    exact = np.maximum(1 - 25 * (result.points[:, 0] / spread) ** 2, 0) / spread
    assert np.abs(result.fields["u"][-1] - exact).mean() < 1e-3 and not caplog.text


@pytest.mark.parametrize("time", TIMES[:2])
@pytest.mark.parametrize("power", [2, 4])
def test_a_wall_ends_on_the_positive_root(power, time):
    boundary = {"xmin": {"value": 1e20}, "xmax": {"influx": f"-1e25*(u/1e20)^{power}"}}
    wall = case(box(1, 20), time | {"end": 50}, alpha=1, boundary=boundary)
    exact = 1e20 * brentq(lambda c: 1 - c - 1e5 * c**power, 0, 1)
    assert final(wall, ONE_FRAME).min() == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("time", [{"tolerance": 1e-7}, {"steps": 400}])
def test_a_barrier_gives_way_to_data_that_drive_the_field_across(time):
    driven = case(box(1, 2), time, alpha=1, reaction="-u^2", source=-1, initial=0.2)
    assert final(driven, ONE_FRAME) == pytest.approx(np.tan(np.arctan(0.2) - 1), abs=1e-6)


@pytest.mark.parametrize(
    ("u", "message"),
    [
        ({"reaction": "-sqrt(u)"}, "reaction is undefined below 0"),
        ({"diffusion": "u"}, "diffusion is negative below 0"),
    ],
)
def test_a_field_that_is_driven_out_of_its_domain_is_refused(u, message):
    with pytest.raises(app.RunError, match=message):
        app.run(case(box(1, 2), source=-3 / gamma(1.5), initial=1, **u))


def test_a_diffusion_that_two_fields_make_negative_is_warned_of(caplog):
    fields = {
        "u": {"alpha": 1, "diffusion": "1e-4*(1 - u - v)", "source": 1},
        "v": {"alpha": 1, "diffusion": 1, "source": 1},
    }
    app.run(case(box(1, 2), fields=fields))
    assert "diffusion is negative at t = 0.55" in caplog.text


def test_on_three_ranks(tmp_path):
    boundary = {"xmin": {"value": 1}}
    cases = {
        "pole": case(time={"steps": 40}, reaction="-50*u/(1e-3 + u)", initial=1, boundary=boundary),
        "root": case(time={"tolerance": 1e-3}, reaction="-48*u^0.5", boundary=boundary),
    }
    cases = {name: each.replace({"output.frames": 2}) for name, each in cases.items()}
    for name, run in on_three_ranks(cases, tmp_path, in_memory_too=False).items():
        np.testing.assert_allclose(run.fields["u"], app.run(cases[name]).fields["u"], atol=1e-6)


@pytest.mark.parametrize("time", TIMES[:2])
@pytest.mark.parametrize("reaction", ["-(u > 0)", "-u/(0.1 + u)", "exp(-u) - exp(u)", "-5*u - u^2"])
def test_a_sink_takes_the_field_to_zero_and_leaves_it_there(reaction, time):
    decay = case(box(1, 2), time | {"end": 20}, alpha=1, reaction=reaction, initial=1)
    assert final(decay, ONE_FRAME) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("time", [{"tolerance": 1e-5}, {"steps": 200}])
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (300, 1), (1e5, -1e-2), (0, 1e-12)])
@pytest.mark.parametrize("initial", [0, 0.3])
def test_a_source_drives_a_field_past_a_limit_in_any_units(initial, offset, unit, time):
    def run(power):
        keys = {"reaction": f"-{unit}*((u - {offset})/{unit})^{power}", "source": -unit}
        past = case(
            box(1, 2),
            time | {"end": 0.8},
            alpha=1,
            diffusion=0,
            initial=offset + initial * unit,
            **keys,
        )
        return (final(past, ONE_FRAME) - offset) / unit

    exact = solve_ivp(lambda _, w: -1 - w**4, (0, 0.8), [initial], rtol=1e-10, atol=1e-12).y[0, -1]
    assert run(4) == pytest.approx(exact, abs=1e-3)
    with pytest.raises(app.RunError, match="is undefined"):
        run(1.5)


@pytest.mark.parametrize(("power", "rate"), [(2, 1e4), (2, 1e8), (4, 1e6), (1.5, 1e6)])
def test_a_sink_that_is_over_within_the_first_step_leaves_its_tail(power, rate):
    u = {"alpha": 1, "diffusion": 0, "reaction": f"-{rate}*u^{power}", "initial": 1}
    exact = (1 + (power - 1) * rate) ** (1 / (1 - power))
    assert final(case(box(1, 2), {"steps": 200}, **u)) == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("scheme", ["bdf2", "bdf3"])
def test_a_sink_that_sets_in_suddenly_takes_its_undershoot_back(scheme):
    """BDF carries the drop on past 0, where a flat continuation would leave it, near −½."""
    reaction = "-1e8*u^2*(1 + tanh(4000*(t - 0.5025)))/2"
    u = {"alpha": 1, "diffusion": 0, "reaction": reaction, "initial": 1}
    assert np.abs(final(case(box(1, 2), {"steps": 200, "scheme": scheme}, **u))).max() < 1e-6


@pytest.mark.parametrize("initial", [1e5, 1e8])
@pytest.mark.parametrize("push", [{"source": -1}, {"reaction": "-u^2 - 1"}])
def test_a_crossing_counts_however_high_the_field_once_was(initial, push):
    u = {"alpha": 1, "diffusion": 0, "reaction": "-u^2", "initial": initial} | push
    found = final(case(box(1, 2), {"end": 2.5, "tolerance": 1e-7}, **u))
    assert found == pytest.approx(np.tan(np.arctan(initial) - 2.5), rel=1e-3)


@pytest.mark.parametrize("steps", [50, 200])
@pytest.mark.parametrize("source", [-1e-6, -1e-12])
def test_a_weak_push_does_not_turn_an_undershoot_into_a_crossing(source, steps):
    """Late on, ∂^α u is nearly −(1 − u) t^−α/Γ(1 − α), which the sink balances."""
    keys = {"reaction": "-20*u^2/(0.01^2 + u^2)", "source": source, "initial": 1}
    found = final(case(box(1, 2), {"steps": steps}, alpha=0.9, diffusion=0, **keys))
    balance = brentq(lambda u: 20 * u**2 / (1e-4 + u**2) - (1 - u) / gamma(0.1), 0, 0.1)
    assert found == pytest.approx(balance, rel=0.02)


def test_growth_that_another_field_switches_on_late_in_a_step_is_warned_of(caplog):
    u = {"alpha": 0.9, "diffusion": 0, "reaction": "1e3*(w > 0.33)*(u - u^3)", "initial": 0.3}
    fields = {"u": u, "w": {"alpha": 0.9, "diffusion": 0, "source": 1}}
    result = app.run(case(box(1, 2), {"steps": 50}, fields))
    assert "a mode grows" in caplog.text and not result.summary["errors"]
