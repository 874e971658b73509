"""How far a run has come: a bar on a terminal, and occasional plain lines anywhere else."""

import sys
from datetime import timedelta
from time import monotonic
from typing import Any


class Progress:
    def __init__(self, *, bar: bool) -> None:
        self._began = monotonic()
        self._due = self._began + 2
        self._first: float | None = None  # a resumed run does not start from nothing
        self._bar: Any = None
        if bar and sys.stdout.isatty():
            from rich import progress  # slow to load

            columns = progress.BarColumn(), progress.TextColumn("{task.description}")
            self._bar = progress.Progress(*columns, transient=True, auto_refresh=False)
            self._task = self._bar.add_task("", total=1.0)
            self._bar.start()
            self._due = self._began

    def update(self, fraction: float, label: str) -> None:
        now = monotonic()
        if self._first is None:
            self._first, self._began = fraction, now
        if now < self._due or fraction <= self._first:
            return
        elapsed = now - self._began
        left = timedelta(seconds=round(elapsed * (1 - fraction) / (fraction - self._first)))
        text = f"{fraction:4.0%}  {label}, {left} left"
        if self._bar:
            self._bar.update(self._task, completed=fraction, description=text, refresh=True)
        else:
            print(text, flush=True)
        self._due = now + (0.1 if self._bar else min(max(5, elapsed / 4), 300))

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
