"""What the commands share: arguments for a case, one message for a fault, and signals."""

import argparse
import gc
import logging
import os
import signal
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NoReturn

from app import environment
from app.errors import CaseError, RunError, log, suggest
from app.output.progress import show

if TYPE_CHECKING:
    from app.case.loading import Case


class Parser(argparse.ArgumentParser):
    """Its messages are printed once, however many ranks there are."""

    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(f"subdiffx {command}", description=description, allow_abbrev=False)

    def add_case(self) -> None:
        self.add_argument(
            "case", nargs="?", metavar="CASE", help="a TOML file or an example's name"
        )
        self.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key"
        )

    def error(self, message: str) -> NoReturn:
        words = message.split()
        if message.startswith("unrecognized") and words[2].startswith("-"):
            flags = [flag for action in self._actions for flag in action.option_strings]
            message += f". {suggest(words[2].split('=')[0], flags)}"
        raise CaseError(f"{message} (see {self.prog} --help)")

    def print_help(self, file: Any = None) -> None:
        if environment.rank() == 0:
            super().print_help(file)


def settings(arguments: argparse.Namespace) -> dict[str, Any]:
    from app.case.text import parse_setting

    return dict(map(parse_setting, arguments.set))


def load_case(arguments: argparse.Namespace) -> "Case":
    """Rank 0 reads it for all: the others may not see the file."""
    from app.case.loading import load

    def read() -> "Case":
        return load(arguments.case or "paper", settings(arguments))

    try:
        comm = environment.world()
    except RunError:
        read()  # a mistake in the case is news even where nothing can run
        raise
    from app.space.parallel import on_root

    return on_root(comm, read)


@contextmanager
def loading() -> Iterator[None]:
    """Around a command's imports, which would spend much of their time looking for garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


class _Warnings(logging.Handler):
    """Each once. It looks up stderr each time, for a progress bar replaces that."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._seen and environment.rank() == 0:
            self._seen.add(message)
            print(f"warning: {message}", file=sys.stderr, flush=True)


def say(text: str) -> None:
    if environment.rank() == 0:
        show(text)


def execute(command: Callable[[Sequence[str] | None], int], argv: Sequence[str] | None) -> int:
    """Run a command, and turn whatever it raises into a message and an exit status."""
    environment.default_to_one_thread()
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    log.handlers, log.propagate = [_Warnings()], False
    try:
        return command(argv)
    except (CaseError, RunError) as error:
        with suppress(RunError):
            environment.world()  # to learn this process's rank
        if environment.rank() == 0:
            print(f"error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 2 if isinstance(error, CaseError) else 1
    except KeyboardInterrupt:
        return _end_all(128 + signal.SIGINT)
    except MemoryError:
        print("error: Out of memory. Use a coarser mesh, or set history.memory.", file=sys.stderr)
    except OSError as error:
        print(f"error: {error}. Check the disk's space and permissions.", file=sys.stderr)
    except Exception:
        traceback.print_exc()
        print("error: This is a fault of subdiffx; please report it.", file=sys.stderr)
    return _end_all(1)


def _end_all(status: int) -> int:
    """This rank may be the only one to fail, and the others would wait for it for ever."""
    if comm := environment.shared_world():
        environment.abort(comm, status)
    return status


def trap_signals() -> Callable[[], int]:
    """Note a request to stop, to be acted on between steps. A second Ctrl-C acts at once."""
    received: list[int] = []

    def note(number: int, _: Any) -> None:
        if number == signal.SIGINT and number in received:
            os._exit(128 + number)
        received.append(number)

    hang_up = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]  # nohup
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, *hang_up):
        signal.signal(number, note)
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would abort
    return lambda: received[0] if received else 0
