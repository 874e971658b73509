"""Solve a case, and write its results to a folder. Without a CASE, the paper's example runs."""

import argparse
import shlex
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from time import monotonic

from app.cli.arguments import Parser, load_case, settings
from app.cli.command import execute, loading, say
from app.cli.signals import trap_signals
from app.errors import CaseError, Heartbeat
from app.machine import environment


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = Parser("solve", __doc__)
    parser.add_case()
    add = parser.add_argument
    add("--output", type=Path, metavar="DIR", help="the folder (default: results/<case name>)")
    add("--overwrite", action="store_true", help="replace the run that --output holds")
    add("--check", action="store_true", help="show groups, sizes and memory; solve nothing")
    add("--estimate", action="store_true", help="also estimate the errors in time and in space")
    add("--resume", type=Path, metavar="DIR", help="go on from the folder's last checkpoint")
    arguments = parser.parse_args(argv)
    others = arguments.case, arguments.output, arguments.overwrite, arguments.check
    if arguments.resume and any(others):
        raise CaseError(
            "--resume takes the case and the folder from DIR; only --set and --estimate go with it."
        )
    return arguments


def _solve(argv: Sequence[str] | None) -> int:
    began, arguments = monotonic(), _arguments(argv)
    with loading():
        overrides = settings(arguments)
        case = None if arguments.resume else load_case(arguments)
        # The imports wait, so that help and a mistake in the case answer at once.
        comm = environment.load_solver()
        from app.accuracy.adaptation import adapt
        from app.accuracy.estimates import estimate
        from app.case.loading import Case, spec_of
        from app.cli import describe
        from app.cli.progress import Progress
        from app.machine.collectives import on_root
        from app.runs import launch
        from app.runs.choice import Choice
        from app.runs.simulation import Record, Simulation
        from app.storage.table import read_table

    if case and arguments.check:
        with Simulation(case, comm, on_domain=lambda d: say(describe.groups(d))) as simulation:
            say(describe.overview(simulation))
            output = arguments.output or Path("results")
            launch.check_disk(simulation, output)
        say("The case is valid.")
        return 0

    def choose(case: Case) -> Choice:
        if spec_of(case).space.tolerance:
            say("Choosing the degree and the mesh:")
        with closing(Progress(bar=comm.size == 1)) as progress:
            return adapt(case, comm, say, progress.note if comm.rank == 0 else lambda _: None)

    stop = trap_signals() if not (case and spec_of(case).space.tolerance) else None
    if case:
        output, overwrite = arguments.output, arguments.overwrite
        run = launch.start(case, comm, output, overwrite=overwrite, choose=choose)
    else:
        run = launch.resume(arguments.resume, overrides, comm)
    with run as (simulation, recording, folder), closing(Progress(bar=comm.size == 1)) as progress:
        stop = stop or trap_signals()  # while a mesh is being chosen, there is nothing to save
        say(f"{describe.overview(simulation)}\n  results   {folder}")

        last: dict[str, float] = {}

        def report(record: Record) -> None:
            last.update(record.observables)
            if comm.rank == 0:
                step = record.step
                progress.update(
                    simulation.fraction(step), f"step {step.index}, t = {step.time:.4g}"
                )

        def note(text: str) -> None:
            if comm.rank == 0:
                progress.note(text)

        def afterwards(heartbeat: Heartbeat) -> None:
            if arguments.estimate:
                estimate(simulation, lambda text: heartbeat(f"estimating the errors: {text}"))

        summary, signal = recording.run(report, stop, note, afterwards)
    how = (
        "by Laplace inversion"
        if summary["scheme"] == "laplace"
        else f"after {summary['steps']} steps"
    )
    reached = f"t = {summary['time']:g} {how}"
    if signal:
        say(f"Stopped at {reached}. Go on with: subdiffx solve --resume {shlex.quote(str(folder))}")
        return 128 + signal
    if arguments.estimate and not last:  # a finished run was resumed
        last = on_root(comm, lambda: {k: v[-1] for k, v in read_table(folder).items() if k != "t"})
    if text := describe.outcome(last, summary["errors"], simulation.spec):
        say(text)
    say(f"Finished at {reached}, in {monotonic() - began:.1f} s. The results are in {folder}")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return execute(_solve, argv)
