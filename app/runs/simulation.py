"""A case, wired into a stream of steps."""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from app.case.loading import Case, spec_of
from app.case.schedule import frame_times, sample_times
from app.case.spec import Spec
from app.errors import Heartbeat, log
from app.history.storage import HistoryPlan, HistoryStorage
from app.initial.projection import initial_state
from app.linear.system import is_eligible
from app.machine import environment
from app.machine.collectives import Comm, field_sizes, on_root, together
from app.meshing.data import MeshData
from app.meshing.refine import refine
from app.observe.observables import Observer
from app.observe.samples import Sample, Sampler
from app.runs import resources
from app.runs.error_bars import ErrorBars
from app.space.body import as_body
from app.space.checks import check_against_mesh, check_coefficients
from app.space.diffusion import DiffusionWatch
from app.space.domain import Domain
from app.space.meshes import build_shape, distribute, shape_cells
from app.space.placement import with_placed_groups
from app.space.problem import Problem
from app.stepping.graded import Replay
from app.stepping.laplace import inverted
from app.stepping.scheme import Integrator, Scheme, Step, Vectors
from app.stepping.selection import (
    Saved,
    check_sampling,
    check_solver_options,
    plan_histories,
    prepare_scheme,
)
from app.stepping.verification import Verification
from app.storage.numbering import NodeNumbering

_finished = count()

LARGE_MESH = 50_000  # cells: a larger mesh is worth a garbage collection straight after its run
COLLECT_EVERY = 16  # small runs: trades the collections' time against live communicators


@dataclass(frozen=True)
class Record:
    """A step, with the observables, the frames and the samples to write for it."""

    step: Step
    observables: dict[str, float]
    frames: list[tuple[float, np.ndarray]]  # times, and this rank's share of the states
    samples: list[Sample]


class Simulation:
    """A context manager that owns the problem and the scheme. Every method is collective.

    The constructor finds every fault of the input, and touches no file of a run.
    """

    def __init__(
        self,
        case: Case,
        comm: Comm,
        *,
        saved: Saved = None,
        mesh: Callable[[], MeshData | None] = lambda: None,
        on_domain: Callable[[Domain], None] = lambda _: None,
        domain: Domain | None = None,
        replay: Replay | None = None,
    ) -> None:
        """`mesh` gives, on rank 0, a mesh to use for the case's own; so does a `domain`."""
        self.case, self.spec, self.comm, self._saved = case, spec_of(case), comm, saved
        self._shown = np.s_[:, : len(self.spec.shown)]
        self.began = monotonic()
        self.mesh: MeshData | None = None  # on rank 0, if it came from a file
        self.bars = ErrorBars()  # see `estimate_errors`
        # With a given number of steps, rounding's share in the observables' and the fields' bars.
        self.observed_rounding: np.ndarray | float = 0.0
        self.field_rounding: np.ndarray | float = 0.0
        self.has_samples, self.sampled = bool(len(sample_times(self.spec))), 0
        self._stack = stack = ExitStack()
        try:
            if not environment.threads_chosen():
                stack.enter_context(threadpool_limits(1))
            available = resources.job_memory(comm)
            if domain is None:
                domain = as_body(self._domain(mesh, available), self.spec.mesh)
                domain = with_placed_groups(domain, self.spec.group)
            resources.check_mesh_fits(self.spec, domain.dim, domain.cells.count(), available)
            stack.callback(_collect, comm, (cells := domain.cells.count()) > LARGE_MESH)
            on_domain(domain)
            check_against_mesh(self.spec, domain)
            self.problem = problem = Problem(self.spec, domain)
            stack.callback(problem.close)
            self._frames = frame_times(self.spec)
            solver = resources.solver_memory(self.spec, domain.dim, cells)
            owned = comm.allgather(problem.nodes.owned)
            frames = self.frames_left + (saved is None)
            self.needs = resources.assess(problem, owned, solver, available, frames, saved)
            self.observer = Observer(problem)
            # Where a history would spill, there is no room for a basis either.
            has_room = not (replay or self.needs.history_disk or "rates" in (saved or ()))
            self.may_invert = has_room and is_eligible(problem)
            self.initial = initial_state(problem)
            check_coefficients(problem, self.initial)
            self._diffusion = DiffusionWatch(problem)
            check_solver_options(problem, self.initial)
            self._make_scheme = prepare_scheme(problem, self.spec, self.initial, saved, replay)
            check_sampling(problem)
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise

    def _domain(self, stored: Callable[[], MeshData | None], available: int) -> Domain:
        table = self.spec.mesh

        def load() -> bool:
            self.mesh = stored() or (_read_mesh(self.spec, available) if table.file else None)
            return self.mesh is not None

        if on_root(self.comm, load):
            return distribute(self.mesh, self.comm)
        resources.check_mesh_fits(self.spec, len(table.cells or ()), shape_cells(table), available)
        return build_shape(table, self.comm)

    @cached_property
    def numbering(self) -> NodeNumbering:
        return NodeNumbering(self.problem.nodes)

    def _pending(self) -> list[float] | None:
        now = self._saved["time"] if self._saved else 0.0
        return None if self._frames is None else [t for t in self._frames if t > now * (1 + 1e-12)]

    @property
    def frames_left(self) -> int:
        """The number of frames still to write, not counting the one at t = 0."""
        if (pending := self._pending()) is not None:
            return len(pending)
        return (self.spec.time.steps or 0) - (self._saved["index"] if self._saved else 0)

    def history_directory(self, default: Path) -> Path:
        return Path(self.spec.history.directory or default)

    def start(
        self,
        scratch: Path,
        read: Callable[[str], Vectors] | None = None,
        heartbeat: Heartbeat = lambda _: None,
    ) -> None:
        """Make the scheme; `read` gives the saved vectors of a run that goes on.

        `heartbeat` is told of the work of an inversion, and may raise Stopped.
        """
        self._directory = self.history_directory(scratch)
        self.started, self._verification = monotonic(), None
        found = (
            inverted(self.problem, self.initial, self.needs.budget, heartbeat)
            if self.may_invert
            else None
        )
        self.scheme: Integrator = found or self._make_scheme(self._storages(self.needs.plans))
        if self._saved and read:
            self.scheme.restore(self._saved, read)
        if isinstance(self.scheme, Scheme):
            self._stack.callback(self.scheme.close)
            self._verification = Verification(self.scheme) if self.spec.time.steps else None

    def _storages(self, plans: list[HistoryPlan]) -> list[HistoryStorage]:
        def make() -> list[HistoryStorage]:
            if any(plan.on_disk for plan in plans):
                self._directory.mkdir(parents=True, exist_ok=True)
            return [
                HistoryStorage(plan, self.problem.nodes.owned, self._directory) for plan in plans
            ]

        return together(self.comm, make)

    def records(self) -> Iterator[Record]:
        """Yield a record for each step, from t = 0 or from the step after a checkpoint."""
        sampler = Sampler(self.spec, self.observer, self._saved["time"] if self._saved else None)

        def record(step: Step, frames: list[tuple[float, np.ndarray]]) -> Record:
            samples, observables = sampler(step)
            self.sampled += len(samples)
            return Record(step, observables, [(t, u[self._shown]) for t, u in frames], samples)

        if not self._saved:
            yield record(_lone_step(0, 0.0, self.initial), [(0.0, self.initial)])
        pending = self._pending()
        due = [] if pending is None else pending[::-1]
        for step in self.scheme.steps():
            frames = [(step.time, step.state)] if pending is None else []
            while due and due[-1] <= step.time * (1 + 1e-12):
                t = due.pop()
                between = t < step.time * (1 - 1e-12)
                if between and step.index == 1 and not frames:
                    log.warning(
                        f"output: the frame at t = {t:g} lies within the first step, and is "
                        "far less accurate than later ones. Set time.tolerance to resolve it."
                    )
                frames.append((t, step.at(t) if between else step.state))
            if self._verification:
                self._verification.note(step)
            self._diffusion(step.state, step.time)
            yield record(step, frames)

    def estimate_errors(self) -> None:
        """After the last step, add to `bars`: for fields and observables, their error in time.

        With a given number of steps, a second run may be needed; the histories are freed for it.
        """
        scheme, error, inertia = self.scheme, self.scheme.error, self.scheme.inertia_error()
        if self._verification and isinstance(scheme, Scheme):
            for storage in scheme.storages:
                storage.close()
            rounding = self._verification.rounding()
            self.observed_rounding = self.observed_errors([rounding])
            self.field_rounding = field_sizes(self.comm, rounding)
            if (found := self._verification.error(self.initial, self._rerun)) is not None:
                error, inertia = found
        if error is None:
            return
        if isinstance(scheme, Scheme):  # Newton's method leaves an error too, of unknown sign
            left = scheme.solver.newton.convergence.tolerance * scheme.state
            error = error + np.copysign(left, error)
        observed = self.observed_errors([error, *scheme.alternatives], inertia)
        observed = observed + self.observed_rounding
        fields = field_sizes(self.comm, error) + self.field_rounding
        self.bars = self.bars.joined("time", self.spec, (), observed[None], fields)

    def observed_errors(self, errors: list[np.ndarray], inertia: Any = 0.0) -> np.ndarray:
        """How much each observable changes with the worst of these errors in the present state,
        and with one in its inertia."""
        scheme = self.scheme

        def values(error: Any, inertia: Any) -> np.ndarray:
            step = _lone_step(scheme.index, scheme.time, scheme.state - error, inertia)
            return np.array(list(self.observer(step).values()))

        now = values(0.0, 0.0)
        of_state = np.max([np.abs(values(each, 0.0) - now) for each in errors], axis=0)
        return of_state + np.abs(values(0.0, inertia) - now)

    @contextmanager
    def _rerun(self, steps: int) -> Iterator[Scheme]:
        """A new scheme for the case, with `steps` steps."""
        spec = spec_of(self.case.replace({"time.steps": steps, "history.method": "auto"}))
        make = prepare_scheme(self.problem, spec, self.initial, None)
        scheme = make(self._storages(plan_histories(self.problem, spec, self.needs.budget, None)))
        try:
            yield scheme
        except BaseException as error:
            if self.comm.size == 1 or environment.is_shared(error):
                scheme.close()
            raise
        scheme.close()

    def fraction(self, step: Step) -> float:
        """The fraction of the work done at `step`. Adaptive runs count it by frames."""
        if self.spec.time.steps:
            return step.index / self.spec.time.steps
        marks = np.union1d([0.0, self.spec.time.end], self._frames)  # type: ignore[arg-type]
        return float(np.interp(step.time, marks, np.linspace(0, 1, len(marks))))

    def __enter__(self) -> "Simulation":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        # Freeing PETSc's objects is collective, so a rank that failed alone must not try.
        if self.comm.size == 1 or environment.is_shared(error):
            self._stack.close()


def _lone_step(index: int, time: float, state: np.ndarray, inertia: Any = 0.0) -> Step:
    """A state as a step that has no past."""
    return Step(index, time, state, lambda _: state, lambda: np.zeros(state.shape) + inertia)


def _read_mesh(spec: Spec, available: int) -> MeshData:
    from app.meshing.read import read_mesh  # slow to load
    from app.meshing.tag_files import with_tag_files

    mesh = read_mesh(Path(spec.mesh.file or ""), periodic=bool(spec.mesh.periodic))
    mesh = with_tag_files(mesh, [Path(tags) for tags in spec.mesh.tags or ()])
    cells = len(mesh.cells) * 2 ** (mesh.dim * spec.mesh.refine)
    resources.check_mesh_fits(spec, mesh.dim, cells, available)
    for _ in range(spec.mesh.refine):
        mesh = refine(mesh)
    return mesh


def _collect(comm: Comm, large: bool) -> None:
    """Free finished runs' meshes and communicators, of which MPI has only a few thousand.

    A collection takes longer than a small run, so small runs share one now and then.
    """
    if large or next(_finished) % COLLECT_EVERY == COLLECT_EVERY - 1:
        gc.collect()
    PETSc.garbage_cleanup(comm)
