"""Recompute both of Wang and Zhou's tables, and set them beside the printed ones."""

import argparse
import csv
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tabulate import tabulate

ALPHAS = ("0.3", "0.5", "0.7")
TITLES = {"true": "Corrected", "false": "Uncorrected"}
# For k = 2…6, as printed in arXiv:2003.03607: the errors at N = 100 and N = 1600, and the rate.
PRINTED = {
    ("true", "0.3"): "2.94e-06 4.19e-08 1.52, 2.43e-06 3.99e-08 1.51, 4.36e-06 6.82e-08 1.52, "
    "9.73e-06 1.46e-07 1.53, 5.17e-09 6.09e-11 1.60",
    ("true", "0.5"): "2.79e-06 1.45e-08 1.91, 6.42e-07 3.07e-09 1.97, 8.63e-07 3.74e-09 1.98, "
    "1.52e-06 6.53e-09 1.98, 8.57e-09 3.37e-11 2.00",
    ("true", "0.7"): "3.13e-06 1.25e-08 2.00, 8.57e-08 1.63e-10 2.35, 1.05e-07 1.37e-10 2.39, "
    "1.55e-07 2.05e-10 2.39, 1.05e-08 1.36e-11 2.40",
    ("false", "0.3"): "6.01e-05 3.73e-06 1.00, 5.99e-05 3.73e-06 1.00, 5.99e-05 3.73e-06 1.00, "
    "5.98e-05 3.72e-06 1.00, 9.72e-06 6.06e-07 1.00",
    ("false", "0.5"): "1.05e-04 6.53e-06 1.00, " * 4 + "3.85e-05 2.40e-06 1.00",
    ("false", "0.7"): "1.60e-04 9.97e-06 1.00, " * 4 + "1.10e-04 6.88e-06 1.00",
}


def study(corrected: str, alpha: str, folder: Path, extra: list[str]) -> list[list[str]]:
    """The lines of one table for one α."""
    output = folder / f"{TITLES[corrected].lower()}-{alpha}"
    command = [sys.executable, "-m", "app.converge", "--alpha", alpha, "--corrected", corrected]
    command += ["--scheme", "bdf2,bdf3,bdf4,bdf5,bdf6", "--steps", "100,200,400,800,1600"]
    command += ["--output", str(output), "--overwrite", *extra]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    print(f"done: {output}", flush=True)
    rows = list(csv.DictReader((output / "convergence.csv").read_text().splitlines()))
    lines = []
    for k, printed in enumerate(PRINTED[corrected, alpha].split(", "), 2):
        own = [row for row in rows if row["scheme"] == f"bdf{k}"]
        rate = f"{float(own[-1]['rate']):.2f} ({float(own[-1]['theory']):.1f})"
        errors = (f"{float(row['error']):.2e}" for row in own)
        lines.append([alpha, str(k), *errors, rate, *printed.split()])
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/tables"))
    parser.add_argument("--paper-reference", action="store_true", help="BDF6 with N = 20000")
    arguments, extra = parser.parse_known_args()  # the rest goes to app.converge
    extra += ["--reference", "bdf6:20000"] * arguments.paper_reference
    print("Six studies of 25 runs each, one on each core at a time.", flush=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        jobs = {key: pool.submit(study, *key, arguments.output, extra) for key in PRINTED}
    headers = ["α", "k", "N = 100", "200", "400", "800", "1600", "rate (theory)"]
    headers += ["printed: 100", "1600", "rate"]
    text = ""
    for corrected, title in TITLES.items():
        lines = [line for alpha in ALPHAS for line in jobs[corrected, alpha].result()]
        text += f"### {title}\n\n{tabulate(lines, headers, 'github', disable_numparse=True)}\n\n"
    (arguments.output / "tables.md").write_text(text, encoding="utf-8")
    print(text, end="")


if __name__ == "__main__":
    main()
