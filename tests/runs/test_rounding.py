"""Rounding under a huge diffusion is in the ± and is named, however the case is solved."""

from math import gamma

import pytest

import app
from tests.support import box, case, python

NAMED = "rounding can leave an error"
EXACT = 2.5 / gamma(1.6)  # the mean at t = 1 on any mesh, since no mass leaves


def insulated(cells, inclusion, time, dim=1):
    keys = {"diffusion": f"where(0.25 < x < 0.75, {inclusion}, 1)", "source": "1 + 3*x"}
    made = case(box(dim, cells), time, alpha=0.6, initial=0, reaction=0, **keys)
    return made.replace({"output.frames": 1, "observe.mean.average": "u"})


def error_and_bar(result):
    return abs(result.observables["mean"][-1] - EXACT), result.summary["errors"]["mean"]["time"]


@pytest.mark.parametrize(
    ("dim", "cells", "inclusion"), [(1, 4000, 1e8), (1, 4000, 1e9), (1, 200, 1e11), (2, 52, 1e12)]
)
def test_with_a_number_of_steps(caplog, dim, cells, inclusion):
    error, bar = error_and_bar(app.run(insulated(cells, inclusion, {"steps": 36}, dim)))
    assert error / 2 < bar < EXACT
    assert NAMED in caplog.text


@pytest.mark.parametrize(("cells", "inclusion"), [(39000, 1), (30000, 1), (300, 1e6), (6000, 1e4)])
def test_by_laplace_inversion(cells, inclusion):
    result = app.run(insulated(cells, inclusion, {"tolerance": 1e-8 if inclusion == 1 else 1e-4}))
    error, bar = error_and_bar(result)
    assert result.summary["scheme"] == "laplace"
    assert error < 2 * bar < 1e-3


def test_an_inversion_names_a_tolerance_that_it_misses(caplog):
    result = app.run(insulated(39000, 1, {"tolerance": 1e-8}).replace({"field.u.diffusion": 1}))
    error, bar = error_and_bar(result)
    assert result.summary["scheme"] == "laplace" and NAMED in caplog.text
    assert error < 2 * bar


def test_a_run_with_twice_the_steps_does_not_hide_it():
    error, bar = error_and_bar(app.run(insulated(4000, 1e8, {"steps": 100}), estimate=True))
    assert error < 2 * bar


@pytest.mark.parametrize("time", [{"steps": 100}, {"tolerance": 1e-8}])
def test_an_ordinary_contrast_is_not_warned_of(caplog, time):
    result = app.run(insulated(200, 1e3, time))
    assert abs(result.observables["mean"][-1] - EXACT) < 1e-6
    assert not caplog.text


ON_RANKS = """
import app
from tests.runs.test_rounding import error_and_bar, insulated
for given in (4000, 1e8, {"steps": 36}), (39000, 1, {"tolerance": 1e-8}):
    error, bar = error_and_bar(app.run(insulated(*given)))
    assert error < 2 * bar, (error, bar)
"""


def test_on_three_ranks(tmp_path):
    python("-c", ON_RANKS, cwd=tmp_path, ranks=3)
