"""A simulation's steps, written to its folder until it ends, fails or is told to stop."""

import json
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

from app.case.loading import readings_of
from app.errors import Heartbeat, RunError, Stopped
from app.machine import environment
from app.machine.collectives import largest, on_root, storage_error
from app.machine.memory import peak_memory
from app.runs.simulation import Record, Simulation
from app.stepping.laplace import LaplaceInversion
from app.storage import files
from app.storage.checkpoints import Checkpoint, Checkpoints
from app.storage.folder import HEADER
from app.storage.frames import FrameWriter
from app.storage.stored_data import store_data
from app.storage.stored_mesh import store_mesh
from app.storage.table import TableWriter

COUNTS = (
    "residuals",
    "newton_iterations",
    "krylov_iterations",
    "jacobians",
    "preconditioners",
    "retries",
    "rejected_steps",
    "restarts",
)


def summarise(simulation: Simulation, status: str, earlier: dict[str, Any]) -> dict[str, Any]:
    """The content of summary.json, with the counts and timings of `earlier` added."""
    scheme, nodes = simulation.scheme, simulation.problem.nodes
    history = simulation.needs.history
    if isinstance(scheme, LaplaceInversion):
        history |= {"method": "none", "vectors": scheme.vectors}
    zeros = dict.fromkeys(COUNTS, 0)
    counts = Counter(earlier.get("solver", {})) + scheme.counts
    samples = earlier.get("samples", 0) + simulation.sampled
    timings = {"setup": simulation.started - simulation.began}
    timings["stepping"] = monotonic() - simulation.started
    return {
        "format": files.FORMAT,
        "status": status,
        "scheme": scheme.name or simulation.spec.time.scheme or "radau",
        "steps": scheme.index,
        "time": scheme.time,
        **({"samples": samples} if samples or simulation.has_samples else {}),
        **simulation.bars.as_summary(),
        "ranks": simulation.comm.size,
        "dofs": nodes.total * len(nodes.fields),
        "history": history,
        "solver": zeros | counts,
        "linear_solver": scheme.linear_solver,
        "timings": {
            k: round(v + earlier.get("timings", {}).get(k, 0), 3) for k, v in timings.items()
        },
        "peak_memory_of_rank_0": peak_memory(),
        "versions": environment.versions(),
    }


class Recording:
    """Writes a simulation's results and checkpoints to its folder.

    Rank 0 writes, and must hold the folder's lock. Every method is collective.
    """

    def __init__(self, simulation: Simulation, folder: Path, resumed: Checkpoint | None) -> None:
        self._simulation, self._folder, self._comm = simulation, folder, simulation.comm
        self._resumed = resumed
        self._earlier = resumed.totals if resumed else {}
        self._checkpoints = Checkpoints(folder, simulation.numbering, resumed)
        self._stack = ExitStack()
        self._error: OSError | None = None

    def run(
        self,
        report: Callable[[Record], None],
        stop: Callable[[], int],
        note: Callable[[str], None] = lambda _: None,
        afterwards: Callable[[Heartbeat], None] = lambda _: None,
    ) -> tuple[dict[str, Any], int]:
        """Run; return the summary, and the signal that `stop` gave on some rank or else 0.

        `report` is told of each step, and `note` of work that yields none. `afterwards` is more
        such work, once the run is stored; it gets a function to tell of its progress.
        """
        simulation, self._stop = self._simulation, stop

        def starting(text: str) -> None:
            note(text)
            if signal := largest(self._comm, stop())[0]:
                raise Stopped(int(signal))

        simulation.start(self._folder, self._checkpoints.read, starting)

        def heartbeat(text: str) -> None:
            note(text)
            self._pause()

        simulation.scheme.heartbeat = heartbeat
        with self._stack:
            on_root(self._comm, self._open)
            try:
                signal = self._consume(report, partial(afterwards, heartbeat))
            except BaseException as error:
                self._mark_failed(error)
                raise
            status = "interrupted" if signal else "finished"
            return on_root(self._comm, lambda: self._summarise(status)), signal

    def _open(self) -> None:
        simulation, folder, resumed = self._simulation, self._folder, self._resumed
        numbering, spec = simulation.numbering, simulation.spec
        self._checkpoints.discard_later()
        files.write_text(folder / files.CASE, HEADER + simulation.case.to_toml())
        if simulation.mesh and not any((folder / files.CHECKPOINTS).glob("mesh-*.h5")):
            store_mesh(folder, simulation.mesh)
        store_data(folder, readings_of(simulation.case))
        rows, frames = (resumed.numbers["index"] + 1, resumed.frames) if resumed else (0, 0)
        self._tables = [TableWriter(folder / files.TABLE, list(spec.observe), rows)]
        self._stack.callback(self._tables[0].close)
        mesh = numbering.cell_type, numbering.points, numbering.cells
        more = simulation.frames_left + (not resumed)
        self._frames = FrameWriter(folder, spec.shown, mesh, frames, more)
        self._stack.callback(self._frames.close)
        self._summarise("running")  # which marks samples.csv as the run's, before there is one
        if simulation.has_samples or self._earlier.get("samples"):
            kept = self._earlier.get("samples", 0)
            self._tables.append(TableWriter(folder / files.SAMPLES, list(spec.observe), kept))
            self._stack.callback(self._tables[1].close)

    def _consume(self, report: Callable[[Record], None], afterwards: Callable[[], None]) -> int:
        """Write all steps and estimate their error; the signal that cut this short, or 0."""
        simulation, end = self._simulation, self._simulation.spec.time.end * (1 - 1e-12)
        self._due = monotonic() + simulation.spec.output.checkpoint_seconds
        try:
            for record in simulation.records():
                self._write(record)
                report(record)
                self._pause(may_stop=record.step.time < end)
            self._checkpoint()
            simulation.estimate_errors()
            afterwards()
        except Stopped as stopped:
            self._checkpoint()
            return stopped.signal
        return 0

    def _pause(self, *, may_stop: bool = True) -> None:
        """Between steps: act on a failed write, a signal, or a checkpoint that is due."""
        # The ranks hear signals and read clocks apart, and must act together.
        local = [bool(self._error), self._stop(), monotonic() > self._due]
        failed, signal, late = largest(self._comm, local)
        if failed:
            raise self._comm.bcast(self._error and storage_error(self._error))
        if signal and may_stop:
            raise Stopped(int(signal))
        if late:
            self._checkpoint()
            on_root(self._comm, lambda: self._summarise("running"))
            self._due = monotonic() + self._simulation.spec.output.checkpoint_seconds

    def _write(self, record: Record) -> None:
        frames = [(t, self._simulation.numbering.gather(state)) for t, state in record.frames]
        if self._comm.rank == 0:
            try:
                self._tables[0].write(record.step.time, record.observables.values())
                for t, values in record.samples:
                    self._tables[1].write(t, values.values())
                for t, state in frames:
                    self._frames.write(t, state)
                self._frames.publish()
            except OSError as error:
                self._error = error

    def _checkpoint(self) -> None:
        def settle() -> int:
            for table in self._tables:
                table.sync()
            self._frames.sync()
            return self._frames.count

        simulation = self._simulation
        if self._checkpoints.holds(simulation.scheme.position):
            return
        frames = on_root(self._comm, settle)
        summary = summarise(simulation, "running", self._earlier)
        totals = {k: v for k, v in summary.items() if k in ("solver", "timings", "samples")}
        self._checkpoints.write(simulation.scheme.save(), simulation.case.to_toml(), frames, totals)

    def _summarise(self, status: str, **more: str) -> dict[str, Any]:
        summary = summarise(self._simulation, status, self._earlier) | more
        files.write_text(self._folder / files.SUMMARY, json.dumps(summary, indent=2) + "\n")
        return summary

    def _mark_failed(self, error: BaseException) -> None:
        """Record the failure if the disk allows. Not collective: a rank may have failed alone."""
        shared = environment.is_shared(error)
        if self._comm.rank == 0:
            with suppress(OSError):
                self._frames.sync()
        if self._comm.rank == 0 or not shared:
            with suppress(OSError):
                status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
                self._summarise(status, error=str(error))
        if isinstance(error, RunError):
            error.add_note(f"The results so far are in {self._folder}.")
