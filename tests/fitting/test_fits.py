"""Fitted values, errors and intervals, against SciPy on closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats

import app
from app.fitting.report import in_digits
from scripts.gel_curves import released
from tests.fitting.support import TIMES, curve, decay, noisy
from tests.support import SHARED, box, case

ORDER = {"a": {"min": 0, "max": 1}, "k": {"min": 0}}


def by_scipy(model, values, start, deviations=1.0):
    """The values, their errors, the profile intervals and RSS."""

    def residuals(p):
        return (model(*p) - values) / deviations

    best = optimize.least_squares(residuals, start, x_scale=np.abs(start), xtol=1e-14, ftol=1e-14)
    freedom, rss = len(values) - len(start), 2 * best.cost
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * rss / freedom)
    level, intervals = rss * (1 + stats.f.ppf(0.95, 1, freedom) / freedom), []
    for i, (value, error) in enumerate(zip(best.x, errors)):

        def excess(held, i=i):
            others = np.delete(best.x, i)
            return (
                2 * optimize.least_squares(lambda p: residuals(np.insert(p, i, held)), others).cost
                - level
            )

        intervals.append(
            [optimize.brentq(excess, value, value + 4 * way * error) for way in (-1, 1)]
        )
    return best.x, errors, np.array(intervals), rss


def assert_matches(fit, expected):
    values, errors, intervals, rss = expected
    for found, value, error, interval in zip(fit.parameters.values(), values, errors, intervals):
        assert found.value == pytest.approx(value, abs=0.02 * error)
        assert found.error == pytest.approx(error, rel=0.01)
        assert found.interval == pytest.approx(interval, abs=0.03 * error)
    assert fit.summary["rss"] == pytest.approx(rss, rel=1e-3)


@pytest.mark.parametrize("time", [{"tolerance": 1e-5}, {"tolerance": 1e-5, "scheme": "radau"}])
def test_values_errors_and_intervals(time):
    values = noisy(curve(0.6, 2), 0.03)
    fit = app.calibrate(decay(values, {"a": 1, "k": 0.1}, ORDER, time=time))
    assert_matches(fit, expected := by_scipy(curve, values, [0.6, 2]))
    ordinary = optimize.minimize_scalar(
        lambda k: np.sum((np.exp(-k * TIMES) - values) ** 2), (1, 3)
    )
    found, count = fit.summary["ordinary"], len(values)
    assert found["parameters"] == pytest.approx({"a": 1, "k": ordinary.x}, rel=2e-3)
    assert found["aic"] == pytest.approx(count * np.log(ordinary.fun / count) + 2, abs=0.01)
    assert fit.summary["aic"] == pytest.approx(count * np.log(expected[3] / count) + 4, abs=0.03)
    assert found["p_value"] < 1e-6 and not fit.summary["warnings"]


def test_a_nonlinear_model_with_a_switch_that_is_fitted():
    def model(k, delay):
        return 1 / (1 + k * np.maximum(TIMES - delay, 0))

    values = noisy(model(1.5, 0.7))
    fit = app.calibrate(decay(values, {"k": 1, "delay": 0.5}, reaction="-k*u^2*(t > delay)"))
    assert_matches(fit, by_scipy(model, values, [1.5, 0.7]))


@pytest.mark.parametrize(
    ("unit", "guess"), [(1e-9, 1e-6), (1e7, 1), (1, 0), (1e-5, 0), (1e-4, 1e3)]
)
def test_units_and_far_first_guesses_do_not_matter(unit, guess):
    values = noisy(curve(1, 0.8, 3))
    given = decay(
        values, {"k": guess, "h": 1}, {"k": {"min": 0}, "h": {}}, TIMES / unit, initial="h"
    )
    expected = by_scipy(lambda k, h: curve(1, k, h), values, [0.8, 3])
    units = np.array([unit, 1])
    assert_matches(
        app.calibrate(given),
        (*(each * units for each in expected[:2]), expected[2] * units[:, None], expected[3]),
    )


def test_an_offset_changes_its_sign():
    values = noisy(curve(1, 0.8) - 0.02)
    given = decay(values, {"k": 1, "b": 0.3}).replace({"observe.y.average": "u + b"})
    assert_matches(
        app.calibrate(given), by_scipy(lambda k, b: curve(1, k) + b, values, [0.8, -0.02])
    )


def test_several_curves_with_weights_and_replicates():
    times = np.concatenate([TIMES, TIMES[::-3]])
    deviations = 0.05 * curve(0.7, 1, 1, times)
    first, second = (
        curve(0.7, 1, 1, times) + noisy(0 * times, deviations),
        noisy(1e3 * curve(0.7, 1) ** 2, 5, 1),
    )
    settings = {
        "data.z": (TIMES, second),
        "observe.z": {"value": "1e3*u^2", "at": [0], "data": "z", "deviation": 5},
    }
    fit = app.calibrate(
        decay([first, deviations], {"a": 0.5, "k": 3}, ORDER, times).replace(settings)
    )

    def model(a, k):
        return np.append(curve(a, k, 1, times), 1e3 * curve(a, k) ** 2)

    assert_matches(
        fit,
        by_scipy(model, np.append(first, second), [0.7, 1], np.append(deviations, 5 + 0 * TIMES)),
    )


def test_failed_trials_do_not_end_the_fit():
    values = noisy(curve(1, 0.1))
    fit = app.calibrate(decay(values, {"k": 5}, reaction="-sqrt(k - 3)*u"))
    best = optimize.minimize_scalar(lambda k: np.sum((curve(1, k) - values) ** 2), (0.05, 0.2)).x
    assert fit.summary["failed_solves"] and fit.parameters["k"].value == pytest.approx(
        3 + best**2, abs=2e-5
    )


def test_starts_find_the_better_minimum():
    times = np.linspace(0.1, 8, 60)
    given = decay(
        noisy(np.sin(2.5 * times) / 2.5),
        {"k": 0.4},
        {"k": {"min": 0, "max": 4}},
        times,
        reaction="cos(k*t)",
        initial=0,
    )
    assert app.calibrate(given).parameters["k"].value != pytest.approx(2.5, abs=0.1)
    assert app.calibrate(given, starts=8).parameters["k"].value == pytest.approx(2.5, abs=0.01)


def warnings_of(given):
    return " ".join((fit := app.calibrate(given)).summary["warnings"]), fit


def test_a_ridge_is_named_and_left_early():
    values = noisy(curve(0.6, 2))
    for reaction in ("-k/w*u", "-(k + w)*u"):
        words, fit = warnings_of(decay(values, {"a": 0.8, "k": 1, "w": 3}, reaction=reaction))
        assert "k and w cannot be told apart" in words and fit.summary["solves"] < 80
        assert fit.summary["parameters"]["k"]["error"] is None
        assert fit.parameters["a"].error == pytest.approx(
            by_scipy(curve, values, [0.6, 2])[1][0], rel=0.04
        )


def test_a_ridge_that_is_flat_only_at_the_first_guess_is_left():
    values = noisy(3 * (1 - curve(1, 0.8)))
    given = decay(values, {"k": 1e-6, "h": 1}).replace({"observe.y.average": "h*(1 - u)"})
    assert_matches(
        app.calibrate(given), by_scipy(lambda k, h: h * (1 - curve(1, k)), values, [0.8, 3])
    )


def release(times, alpha, kappa, height):
    return height / 100 * released(times, alpha, kappa)


def film(times, values, kappa, **settings):
    """The example's film, with the amount that it holds fitted too."""
    keys = {"parameters.kappa": kappa, "parameters.M": 1, "fit.M": {"min": 0}}
    keys |= {"data.measured": (times, values), "observe.released.average": "M*(1 - c)"}
    return app.load("gel", keys | settings)


@pytest.mark.parametrize("kappa", [1e-6, 1e-4])
def test_a_plateau_is_found_from_a_guess_at_which_only_early_times_show(kappa):
    times = np.geomspace(2, 240, 14)
    values = noisy(release(times, 0.7, 0.012, 1), 0.005)
    words, fit = warnings_of(film(times, values, kappa))
    best = optimize.least_squares(lambda p: release(times, *p) - values, [0.7, 0.012, 1])
    assert [each.value for each in fit.parameters.values()] == pytest.approx(best.x, rel=2e-3)
    assert not words


@pytest.mark.parametrize("guess", [1e-6, 1e-7, 3e-8])
def test_a_ridge_that_ends_limits_its_parameters_on_that_side(guess):
    """A straight rise fits h(1 − exp(−kt)) best as k → 0, and forbids a large k.

    Six decades below these guesses, 1 − u is largely rounding, which must not pass for a minimum.
    """
    values = noisy(0.1 * TIMES + 2e-4 * TIMES**2)
    given = decay(values, {"k": guess, "h": 0.1 / guess}, {"k": {"min": 0}, "h": {"min": 0}})
    fit = app.calibrate(given.replace({"observe.y.average": "h*(1 - u)"}))

    def rss(k):
        return np.linalg.lstsq(-np.expm1(-k * TIMES)[:, None], values)[1][0]

    level = rss(1e-9) * (1 + stats.f.ppf(0.95, 1, len(TIMES) - 2) / (len(TIMES) - 2))
    end = optimize.brentq(lambda k: rss(k) - level, 1e-9, 1)
    assert fit.parameters["k"].interval == pytest.approx((0, end), rel=0.03)


def test_an_end_that_only_the_mesh_sets_is_named():
    times = np.linspace(2, 80, 14)
    given = film(times, noisy(release(times, 0.7, 0.012, 1)), 0.02, **{"parameters.a": 0.7})
    assert "The mesh is too coarse where an interval ends" in warnings_of(given)[0]


def test_data_in_other_units_get_no_verdict():
    words, fit = warnings_of(decay(noisy(100 * curve(0.6, 2)), {"a": 0.8, "k": 1}, ORDER))
    assert "far worse than a constant" in words and "ordinary" not in fit.summary


def test_data_without_noise_get_no_warning():
    words, fit = warnings_of(decay(curve(0.6, 2), {"a": 0.8, "k": 1}, ORDER))
    assert not words and fit.parameters["a"].value == pytest.approx(0.6, abs=1e-7)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1000000.0084, 0.0095, "1000000.0084"),
        (1.84e-5, 0.004, "1.8e-5"),
        (0.68579, 0.0049, "0.6858"),
    ],
)
def test_the_digits_of_an_intervals_end(value, error, text):
    assert in_digits(value, error, alone=True) == text


def test_a_parameter_without_effect_is_named():
    words, _ = warnings_of(decay(noisy(curve(1, 2)), {"k": 1, "q": 1}, source="q*(t > 100)"))
    assert "q does not change the fitted curves" in words


def test_bounds_are_reached_and_named():
    values = noisy(np.exp(-((0.5 * TIMES) ** 1.05)) - 0.01)
    fit = ORDER | {"b": {"min": 0}}
    words, found = warnings_of(
        decay(values, {"a": 0.5, "k": 1, "b": 0.1}, fit).replace({"observe.y.average": "u + b"})
    )
    assert "a sits on its bound, 1" in words and "b sits on its bound, 0" in words
    assert found.parameters["a"].interval[1] == 1 > found.parameters["a"].interval[0] > 0.9
    assert found.parameters["b"].interval[0] == 0 < found.parameters["b"].interval[1] < 0.02
    assert found.summary["ordinary"]["p_value"] > 0.9


def test_an_open_interval_is_named():
    words, fit = warnings_of(decay(noisy(curve(1, 300)), {"k": 10}, {"k": {"min": 0}}))
    assert "do not limit k from above" in words or "does not change" in words
    assert fit.parameters["k"].interval[1] == np.inf and fit.parameters["k"].interval[0] < 100


def test_a_wrong_model_shows_in_its_residuals():
    assert "residuals of y are correlated" in warnings_of(decay(noisy(curve(0.6, 2)), {"k": 1}))[0]


def test_unweighted_curves_of_unlike_size_are_named():
    settings = {
        "data.z": (TIMES, noisy(100 * curve(1, 1), 1, 1)),
        "observe.z": {"average": "100*u", "data": "z"},
    }
    assert (
        "Give each observable its deviation"
        in warnings_of(decay(noisy(curve(1, 1)), {"k": 2}).replace(settings))[0]
    )


def test_a_coarse_mesh_and_too_few_steps_are_named_with_their_effect():
    values = noisy(curve(1, 0.05 * np.pi**2), 1e-3)
    keys = {
        "reaction": 0,
        "diffusion": "k",
        "initial": "sin(pi*x)",
        "boundary": {"all": {"value": 0}},
    }
    given = decay(values, {"k": 0.1}, **keys).replace(
        {"mesh.cells": 6, "observe.y": {"value": "u", "at": [0.5], "data": "y"}}
    )
    words, fit = warnings_of(given)
    moved = app.calibrate(given.replace({"space.tolerance": 1e-6}))
    assert "A finer mesh would move k" in words and not moved.summary["warnings"]
    shift = moved.parameters["k"].value - fit.parameters["k"].value
    assert 1 < fit.summary["parameters"]["k"]["shifts"]["space"] / shift < 2
    few = given.replace({"space.degree": 4, "time.steps": 200, "time.scheme": "bdf1"})
    assert "More steps would move k" in warnings_of(few)[0]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"fit": {}}, "No parameter is to be fitted"),
        ({"observe": {}}, "nothing to fit to"),
        ({"fit.k.min": 5}, "first guess"),
        ({"field.u.reaction": "-u"}, "nothing in the case uses"),
        ({"time.end": 0.01}, "none of its times"),
        ({"time.end": 0.05}, "cannot give 1 parameter"),
        ({"observe.y.deviation": 0}, "every standard deviation is 0"),
    ],
)
def test_mistakes_are_named(settings, words):
    with pytest.raises(app.CaseError, match=words):
        app.calibrate(decay(curve(1, 1), {"k": 1}).replace(settings))


def test_the_built_in_example_holds_what_its_data_were_made_from():
    fit = app.calibrate(app.load("gel"))
    for name, true in {"a": 0.7, "kappa": 0.012}.items():
        assert fit.parameters[name].interval[0] < true < fit.parameters[name].interval[1]


@pytest.mark.parametrize(
    ("name", "published"),
    [("boron", {"beta": 0.57764, "omega": 0.70183}), ("pumping", {"k": 66.089, "Ss": 2.5409e-5})],
)
def test_published_fits(name, published):
    if not (path := SHARED / f"cases/fit/{name}.toml").exists():
        pytest.skip("the shared data are absent")
    found = app.calibrate(app.load(path)).parameters
    assert {key: each.value for key, each in found.items()} == pytest.approx(published, rel=5e-4)


def test_a_permeation_workbook_against_the_series_for_a_slab():
    if not (path := SHARED / "data/RUN_H_25C-100bar_9.xlsx").exists():
        pytest.skip("the shared data are absent")
    walls = {"xmin": {"value": 1}, "xmax": {"value": 0}}
    disc = case(box(1, 30) | {"upper": 0.1}, {"end": 58650, "tolerance": 1e-5}, boundary=walls)
    settings = {
        "parameters": {"D": 1e-6, "level": 100},
        "fit": {"D": {"min": 0}, "level": {"min": 0}},
        "data.gas": {"file": str(path), "columns": ["t / s", "y_CO2 / ppm"]},
        "space.degree": 2,
        "field.u.alpha": 1,
        "field.u.diffusion": "D",
        "field.u.boundary.xmin.value": "0.1*level/D",
        "observe.gas": {"outflux": "u", "over": "xmax", "data": "gas"},
    }
    fit = app.calibrate(disc.replace(settings))
    times, values = fit.residuals["t"][1:], fit.residuals["measured"][1:]

    def series(t, diffusivity, level):  # the one that converges quickly at early times
        z = 0.1**2 / (4e-7 * diffusivity * t)
        return (
            level * 4 * np.sqrt(z / np.pi) * np.exp(-np.outer(z, np.arange(1, 40, 2) ** 2)).sum(1)
        )

    best = optimize.curve_fit(series, times, values, [2, 180])[0] * [1e-7, 1]
    assert fit.summary["points"] == 5866
    assert [each.value for each in fit.parameters.values()] == pytest.approx(best, rel=1e-4)
