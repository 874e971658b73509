"""Runs that are made only to be compared, and what their differences say."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from app.case.loading import Case
from app.case.schedule import frame_times
from app.machine.collectives import extremes, field_sizes
from app.machine.transfers import gather_rows
from app.runs.simulation import Simulation
from app.space.assembly import assemble_vector, integral
from app.space.domain import Domain
from app.space.nodes import Nodes
from app.space.transfer import transfer
from app.stepping.graded import Replay
from app.stepping.scheme import Scheme

type Note = Callable[[str], None]

MOST_STATES = 12  # the frames at which fields are compared; observables are at all of them
NEGLIGIBLE = 1e-3  # of what its fields' variation could make of an observable: its least scale


class Trial:
    """A run to its end, with its values at the frames. Every method is collective.

    `values` is (frames, observables), and so is `time_errors` if the run has a tolerance.
    """

    def __init__(
        self, case: Case, domain: Domain, note: Note, replay: Replay | None = None
    ) -> None:
        with Simulation(case, domain.comm, domain=domain, replay=replay) as simulation:
            simulation.start(Path(gettempdir()))
            self.nodes, self._shown = simulation.problem.nodes, len(simulation.spec.shown)
            self.took_steps = isinstance(simulation.scheme, Scheme)
            self.dofs = self.nodes.total * len(self.nodes.fields)
            self._follow(simulation, lambda text: note(f"{self.dofs:,} dofs, {text}"))

    def _follow(self, simulation: Simulation, note: Note) -> None:
        spec, scheme = simulation.spec, simulation.scheme
        frames = frame_times(spec)
        due = np.union1d([] if frames is None else frames, [spec.time.end]) * (1 - 1e-12)
        if frames is None:
            due = np.linspace(0, due[-1], (spec.time.steps or 0) + 1)[1:]
        kept = np.linspace(len(due) - 1, 0, MOST_STATES).round()
        scheme.heartbeat, self.steps, self.times = note, [], []
        self.states: list[np.ndarray] = []
        values, errors, reached = [], [], 0
        for record in simulation.records():
            step = record.step
            self.steps.append(step.time)
            note(f"t = {step.time:.4g}")
            if not step.index:
                # An outflux remembers the mass that the boundary values took from the first state.
                remembers = any(entry.outflux for entry in spec.observe.values())
                self.initial = step.state[:, : self._shown] if remembers else None
                bounds, first = extremes(simulation.comm, step.state), record.observables
            elif (count := int(np.searchsorted(due, step.time, "right"))) > reached:
                if np.any((reached <= kept) & (kept < count)):
                    self.states.append(step.state[:, : self._shown].copy())
                    bounds = np.vstack([bounds, extremes(simulation.comm, step.state)])
                self.times.append(step.time)
                values.append(list(record.observables.values()))
                error = 0 * step.state if scheme.error is None else scheme.error
                errors.append(
                    simulation.observed_errors(
                        [error, *scheme.alternatives], scheme.inertia_error()
                    )
                )
                reached = count
        self.values, self.time_errors = np.array(values), np.array(errors)
        self.field_time_errors = field_sizes(
            simulation.comm, scheme.error * 1 if scheme.error is not None else 0 * scheme.state
        )[: self._shown]
        size = np.abs(bounds).max(axis=0)
        variation = np.maximum(np.ptp(bounds, axis=0), 1e-9 * size + 1e-250)
        self.field_scales = variation[: self._shown]
        self.scales = self._scales(simulation, variation, np.array(list(first.values())))

    def _scales(
        self, simulation: Simulation, variation: np.ndarray, first: np.ndarray
    ) -> np.ndarray:
        """What each observable's error is measured against: its size, less any offset."""
        x = self.nodes.x @ [1, 0.7, 0.4]
        low, high = extremes(simulation.comm, x[:, None])[:, 0]
        ramp = np.outer(0.5 + (x - low) / ((high - low) or 1), variation)
        unit = np.nan_to_num(simulation.observed_errors([-ramp]), posinf=0)
        rows = np.vstack([self.values, np.where(np.isfinite(first), first, self.values[0])])
        spread = np.maximum(np.ptp(rows, axis=0), unit)
        scales = np.minimum(np.abs(self.values).max(axis=0), np.where(spread, spread, np.inf))
        return np.maximum(scales, NEGLIGIBLE * unit + 1e-250)


@dataclass(frozen=True)
class Difference:
    """A trial less a better one, in magnitude.

    `observables` is (frames, observables), and `fields` (some frames, fields); the last is the end.
    Rank 0 has `energies`: ∫|∇e|² in each cell, relative to the fields' scales.
    """

    observables: np.ndarray
    fields: np.ndarray
    energies: np.ndarray

    @classmethod
    def between(cls, coarse: Trial, fine: Trial) -> "Difference":
        """Collective."""
        domain = coarse.nodes.domain
        is_same = fine.nodes.domain is domain
        nodes = fine.nodes if is_same else Nodes(domain, fine.nodes.degree, fine.nodes.fields)
        space, cells = nodes.space, fem.functionspace(domain.mesh, ("DG", 0))
        onto = [transfer(trial.nodes, nodes) for trial in (coarse, fine)]
        error, each = fem.Function(space), ufl.TestFunction(cells)
        energies = np.zeros(len(domain.cells.entities))

        def add(integrand: Any, states: list[np.ndarray]) -> np.ndarray:
            errors = onto[0](states[0]) - onto[1](states[1])
            for column, scale in zip(errors.T, fine.field_scales):
                error.x.array[: nodes.owned] = column / scale
                error.x.scatter_forward()
                energies[:] += assemble_vector(integral(integrand * each, space), cells)[
                    cells.dofmap.list[:, 0]
                ]
            return field_sizes(domain.comm, errors)

        energy = ufl.inner(ufl.grad(error), ufl.grad(error))
        sizes = [add(energy, list(pair)) for pair in zip(coarse.states, fine.states)]
        if coarse.initial is not None and fine.initial is not None:
            extent = np.ptp(extremes(domain.comm, nodes.x), axis=0).max()
            add(
                fem.Constant(domain.mesh, extent**-2) * error * error,
                [coarse.initial, fine.initial],
            )
        counts = np.array(domain.comm.allgather(len(energies)))
        order = gather_rows(domain.comm, domain.mesh.topology.original_cell_index, counts)
        energies = gather_rows(domain.comm, energies, counts)[np.argsort(order)]
        return cls(np.abs(coarse.values - fine.values), np.array(sizes), energies)
