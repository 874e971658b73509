"""The error indicator sums its steps in batches, and that changes nothing."""

from mpi4py import MPI

import numpy as np
import pytest

from app.runs.simulation import Simulation
from app.stepping.scheme import Snapshot
from app.stepping.screening import BATCH, ErrorIndicator
from tests.support import box, case


@pytest.mark.parametrize("count", [5, BATCH, 2 * BATCH + 7])
def test_each_step_is_weighed_by_the_variation_up_to_it(count):
    rng = np.random.default_rng(count)
    fields = {name: {"alpha": 0.5, "diffusion": 1} for name in "uv"}
    with Simulation(case(box(1, 4), {"steps": 1}, fields), MPI.COMM_SELF) as simulation:
        shape = simulation.problem.shape
        states = rng.normal(size=(count + 1, *shape)).cumsum(axis=0) * [1, 1e3]
        moves, taus = np.diff(states, axis=0), rng.uniform(0.1, 1, count) / count
        defects = moves * rng.uniform(0, 0.1, moves.shape)
        indicator, shift, speeds = ErrorIndicator(simulation.problem, states[0]), 0, 0
        for n, (tau, move, defect) in enumerate(zip(taus, moves, defects), 1):
            indicator.note(tau, states[n], move, defect if n > 3 else None)
            if n > 3:
                so_far = np.ptp(states[: n + 1], axis=(0, 1))
                shift += tau * np.abs(defect / so_far).max() / np.abs(move / so_far).max()
                speeds = np.maximum(speeds, np.abs(move).max(axis=0) / tau)
        indicator.save(snapshot := Snapshot({}, {}))
    extremes = [states.min(axis=(0, 1)), states.max(axis=(0, 1))]
    for found, expected in zip(snapshot.numbers["screen"], (shift, speeds, extremes), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)
