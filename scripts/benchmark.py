"""Run subdiffx beside other methods and its first release, and print ratios and peak memory."""

import argparse
import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from comparisons import fits, linear, periodic, tolerance
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from timing import Timed, agree, in_turn, product, rival

# The paper's example at its centre, from an independent solver.
BDF3_1600 = 0.77606465520444  # α = 0.5
LIMIT = 0.75930060828943  # α = 0.3, τ → 0


def mean(runs: list[Timed]) -> Timed:
    return replace(runs[0], seconds=statistics.mean(run.seconds for run in runs))


def paper(_: Path) -> Iterator[str]:
    """100² cells, BDF3, N = 1600."""
    runs, theirs = in_turn(lambda: product({"time.steps": 1600}), "baseline.py", 2, 100, 1600, 0.5)
    ours, seconds = mean(runs), [run.seconds for run in runs]
    yield f"subdiffx {ours}; baseline {theirs}; {theirs.seconds / ours.seconds:.1f} times faster"
    yield f"that is the mean of {len(runs)} runs, of {min(seconds):.1f} to {max(seconds):.1f} s"
    yield f"baseline: {agree(ours.centre, theirs.centre, 1e-10)}"
    yield f"reference: {agree(ours.centre, BDF3_1600, 1e-10)}"
    yield f"the default case on 8 ranks: {product({}, ranks=8).seconds:.1f} s"


def cube(_: Path) -> Iterator[str]:
    """48³ cells, N = 100."""
    ours = product({"mesh.cells": 48, "time.steps": 100}, dim=3)
    theirs = rival("baseline.py", 3, 48, 100, 0.5)
    yield f"subdiffx {ours}; baseline {theirs}; {theirs.seconds / ours.seconds:.1f} times faster"
    yield agree(ours.centre, theirs.centre, 1e-10)


def ranks(_: Path) -> Iterator[str]:
    """48³ cells, N = 100: 1 rank, 2 ranks, and two separate 1-rank runs at once, in turn."""
    solve = partial(product, {"mesh.cells": 48, "time.steps": 100}, dim=3)
    gains = []
    for _turn in range(7):
        one, two = solve(), solve(ranks=2)
        # Runs that exchange nothing show what a second core is worth on this machine just now.
        with ThreadPoolExecutor(2) as pool:
            apart = max(job.result().seconds for job in [pool.submit(solve), pool.submit(solve)])
        gains.append((one.seconds / two.seconds, 2 * one.seconds / apart))
        yield (
            f"{one.seconds:.1f} s, {two.seconds:.1f} s and {apart:.1f} s: 2 ranks gain "
            f"{gains[-1][0]:.2f}, separate runs {gains[-1][1]:.2f}; "
            f"{agree(one.centre, two.centre, 1e-10)}"
        )
    yield "medians: 2 ranks gain {:.2f}, separate runs {:.2f}".format(*np.median(gains, axis=0))


def million(_: Path) -> Iterator[str]:
    """100 steps with a tenth of a million dofs, and with a million."""
    for dim, sizes in ((2, (316, 999)), (3, (46, 99))):
        small, large = (product({"mesh.cells": n, "time.steps": 100}, dim=dim) for n in sizes)
        steps = [run.summary["timings"]["stepping"] / 100 for run in (small, large)]
        for run, step in zip((small, large), steps):
            yield f"{dim}D, {run.summary['dofs']:,} dofs: {run}; {step:.2f} s a step"
        yield (
            f"{dim}D ratios: dofs {large.summary['dofs'] / small.summary['dofs']:.1f}, time a "
            f"step {steps[1] / steps[0]:.1f}, memory {large.peak / small.peak:.1f}"
        )


def length(_: Path) -> Iterator[str]:
    """A million steps with the compressed history."""
    short, long = (product({"time.steps": n}, dim=1) for n in (10**5, 10**6))
    vectors = long.summary["history"]["vectors"]
    yield f"101 dofs, N = 1e5: {short}; N = 1e6: {long}, {vectors} vectors"
    yield f"ten times the steps take {long.seconds / short.seconds:.1f} times as long"


def spill(_: Path) -> Iterator[str]:
    """A full history in memory, and at ten times its budget."""
    full = {"time.steps": 4000, "history.method": "full"}
    budget = 8 * 101**2 * 400
    memory, disk = product(full), product(full | {"history.memory": budget})
    compressed = product({"time.steps": 4000})
    yield f"N = 4000, full: {memory}; with a budget of {budget / 1e6:.0f} MB: {disk}"
    same = agree(disk.centre, memory.centre, 1e-12)
    yield f"{disk.seconds / memory.seconds:.2f} times as long; {same}"
    yield f"compressed: {compressed}; {agree(compressed.centre, memory.centre, 1e-11)}"


def accuracy(folder: Path) -> Iterator[str]:
    """Error at the centre against time, α = 0.3."""
    common = {"field.u.alpha": 0.3, "output.frames": 1}
    curves = {
        "baseline, BDF3": {n: rival("baseline.py", 2, 100, n, 0.3) for n in (25, 100, 400)},
        "subdiffx, BDF3": {
            n: product(common | {"time.steps": n}) for n in (100, 400, 1600, 6400, 42000)
        },
    }
    chosen = {tol: product(common | {"time.tolerance": tol}) for tol in (1e-3, 1e-5, 1e-7, 1e-9)}
    curves["subdiffx, Radau"] = {run.summary["steps"]: run for run in chosen.values()}
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, runs in curves.items():
        points = [(run.seconds, abs(run.centre - LIMIT)) for run in runs.values()]
        axes.loglog(*zip(*points), "o-", label=label)
        for steps, point in zip(runs, points):
            axes.annotate(f" {steps}", point, fontsize=8, va="bottom")
            yield f"{label}, {steps} steps: {point[0]:.1f} s, error {point[1]:.1e}"
    axes.set(xlabel="seconds, whole process", ylabel="error at the centre, t = 1")
    axes.set_title("The paper's example, α = 0.3; labels are steps")
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
    axes.tick_params(which="minor", labelbottom=False)
    axes.margins(0.08)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(folder / "accuracy.png", dpi=120)
    ratio = curves["subdiffx, BDF3"][42000].seconds / chosen[1e-9].seconds
    yield f"for 1e-9, Radau is {ratio:.1f} times faster than BDF3"


def pycaputo(_: Path) -> Iterator[str]:
    """12² cells, α = 0.5: the time to the error of pycaputo's trapezoidal rule."""
    small = {"mesh.cells": 12, "output.frames": 1}
    limit = product(small | {"time.tolerance": 1e-11}).centre
    for steps in (400, 3200):
        theirs = rival("with_pycaputo.py", 12, steps, 0.5)
        error = abs(theirs.centre - limit)
        for count in np.geomspace(25, 6400, 9).round():
            if abs((ours := product(small | {"time.steps": count})).centre - limit) <= error:
                break
        yield (
            f"pycaputo, {steps} steps: {theirs}, {agree(theirs.centre, limit, 1e-4)}; BDF3, "
            f"{count:.0f} steps: {ours}, {agree(ours.centre, limit, error)}; "
            f"{theirs.seconds / ours.seconds:.1f} times faster"
        )


PARTS: dict[str, Callable[[Path], Iterator[str]]] = {
    part.__name__: part
    for part in (
        paper,
        cube,
        linear,
        tolerance,
        fits,
        periodic,
        ranks,
        million,
        length,
        spill,
        accuracy,
        pycaputo,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(PARTS)}")
    parser.add_argument("--output", type=Path, default=Path("results/benchmark"))
    parser.add_argument(
        "--fit", type=Path, nargs="+", default=[], metavar="CASE", help="further cases for fits"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for dim in (1, 2, 3):  # warm the form cache
        product({"mesh.cells": 2, "time.steps": 20}, dim=dim)
    for time in ({"time.steps": 20}, {"time.tolerance": 1e-2}):  # and the Cholesky factor's C
        product(time)
    for dim in (2, 3):
        rival("baseline.py", dim, 2, 2, 0.5)
    parts = PARTS | {"fits": partial(fits, cases=arguments.fit)}
    for name in arguments.parts or PARTS:
        print(f"{name}: {PARTS[name].__doc__}", flush=True)
        for line in parts[name](arguments.output):
            print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
