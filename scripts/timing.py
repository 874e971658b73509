"""Timing whole processes: subdiffx, and the scripts that it is compared with."""

import json
import os
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import app
from app.storage.results import opened

ROOT = Path(__file__).parent.parent
TURN = 10.0  # seconds


@dataclass(frozen=True)
class Timed:
    seconds: float
    peak: float  # bytes, of the largest process
    centre: float = 0.0
    summary: Mapping[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.peak / 1e6:.0f} MB"


# A process starts with its parent's peak memory as its own, so a small one stands between.
_STARTER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)
"""


def timed(command: list[str], **environment: str) -> tuple[Timed, str]:
    """A process's time and memory, and what it printed."""
    starter = [sys.executable, "-c", _STARTER]
    ran = subprocess.run(
        starter + command, capture_output=True, text=True, env=os.environ | environment
    )
    if ran.returncode:
        raise SystemExit(ran.stderr)
    out, _, last = ran.stdout.rstrip().rpartition("\n")
    seconds, peak = map(float, last.split())
    return Timed(seconds, peak), out


def agree(a: Any, b: Any, tolerance: float) -> str:
    """Stop unless two answers agree: a time means nothing otherwise."""
    if not (difference := np.max(np.abs(a - b))) <= tolerance:
        raise SystemExit(f"the answers differ: {a!r} and {b!r}")
    return f"agree to {difference:.0e}"


def in_process(case: Mapping[str, Any], tree: Path) -> tuple[float, dict[str, np.ndarray]]:
    """The seconds of `app.run` in this source tree, and the observables."""
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        print(tomli_w.dumps(case), file=file, flush=True)
        command = [sys.executable, str(ROOT / "scripts/timed_run.py"), file.name]
        seconds, observables = json.loads(timed(command, PYTHONPATH=str(tree))[1])
    return seconds, {name: np.array(column) for name, column in observables.items()}


def rival(script: str, *arguments: float) -> Timed:
    run, out = timed([sys.executable, str(Path(__file__).with_name(script)), *map(str, arguments)])
    return replace(run, centre=float(out))


def in_turn(ours: Callable[[], Timed], script: str, *arguments: float) -> tuple[list[Timed], Timed]:
    """Run a slow rival once, and pause it every `TURN` seconds for one of our runs.

    A shared machine changes its speed within a minute, and so both meet the same changes.
    """
    command = [sys.executable, str(Path(__file__).with_name(script)), *map(str, arguments)]
    runs, seconds = [ours()], 0.0
    began = time.perf_counter()
    starter = [sys.executable, "-c", _STARTER]
    with subprocess.Popen(starter + command, stdout=subprocess.PIPE, process_group=0) as theirs:
        assert theirs.stdout
        try:
            while not select.select([theirs.stdout], [], [], TURN)[0]:
                os.killpg(theirs.pid, signal.SIGSTOP)
                seconds += time.perf_counter() - began
                runs.append(ours())
                began = time.perf_counter()
                os.killpg(theirs.pid, signal.SIGCONT)
        except BaseException:
            os.killpg(theirs.pid, signal.SIGKILL)
            raise
        out = theirs.communicate()[0]
    seconds += time.perf_counter() - began
    if theirs.returncode:
        raise SystemExit(f"{script} failed")
    centre, _, peak = map(float, out.split())
    return runs, Timed(seconds, peak, centre)


def product(settings: Mapping[str, Any], *, dim: int = 2, ranks: int = 1) -> Timed:
    """The paper's example, or its like on an interval or a cube, with the default output."""
    shape = {
        "mesh.shape": ("interval", "rectangle", "box")[dim - 1],
        "mesh.cells": 100,
        "field.u.initial": "4*" + "*".join(f"{x}*(1 - {x})" for x in "xyz"[:dim]),
        "observe.centre.at": [0.5] * dim,
    }
    Path("results").mkdir(exist_ok=True)  # not the temporary folder, which may be memory
    with tempfile.TemporaryDirectory(dir="results") as name:
        case, output = Path(name, "paper.toml"), Path(name, "run")
        case.write_text(app.load("paper", shape | dict(settings)).to_toml())
        launcher = ["mpirun", "-n", str(ranks)] * (ranks > 1)
        solve = [sys.executable, "-m", "app.solve", str(case), "--output", str(output)]
        whole, _ = timed(launcher + solve)
        with opened(output) as run:
            return replace(whole, centre=run.observables["centre"][-1], summary=run.summary)
