"""What can go wrong, in words meant for the user."""

import difflib
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

log = logging.getLogger("subdiffx")


class CaseError(ValueError):
    """The input is at fault. Under MPI, every rank raises it together."""


class TooLarge(CaseError):
    """The case does not fit in memory."""


class RunError(RuntimeError):
    """A valid case could not be run to its end. Under MPI, every rank raises it together."""


class Stopped(BaseException):
    """A signal has asked for the work to end. Under MPI, every rank raises it together."""

    def __init__(self, signal: int) -> None:
        self.signal = signal


type Heartbeat = Callable[[str], None]  # told of the progress, on all ranks; it may raise Stopped


@contextmanager
def quiet(wanted: bool = True) -> Iterator[None]:
    """Suppress warnings, so that a comparison run's are not taken for the main run's."""

    def refuse(_: logging.LogRecord) -> bool:
        return not wanted

    log.addFilter(refuse)
    try:
        yield
    finally:
        log.removeFilter(refuse)


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `name`, or lists them all."""
    names = list(valid)
    by_lower = {candidate.lower(): candidate for candidate in names}
    if name.lower() in by_lower:
        return f"Did you mean '{by_lower[name.lower()]}'? Letter case matters."
    if close := difflib.get_close_matches(name.lower(), by_lower, n=1):
        return f"Did you mean '{by_lower[close[0]]}'?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', …' if len(names) > 20 else ''}."
