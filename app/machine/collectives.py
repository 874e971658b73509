"""Small collectives that keep the ranks in step, also when one of them fails."""

from collections.abc import Callable
from time import monotonic, sleep
from typing import Any

from mpi4py import MPI

import numpy as np

from app.errors import CaseError, RunError

type Comm = MPI.Intracomm

SIGNS = np.array([-1.0, 1.0])  # turn a `reach` into the least and the greatest value


def together[T](comm: Comm, action: Callable[[], T]) -> T:
    """Run a local action on every rank; if it fails on any, all raise. Collective."""
    error: Exception | None = None
    try:
        result = action()
    except (CaseError, RunError) as caught:
        error = caught
    except OSError as caught:
        error = storage_error(caught)
    # The wait may be long, and a blocking call would spin on a core that another rank needs.
    barrier, began = comm.Ibarrier(), monotonic()
    while not barrier.Test():
        sleep(min((monotonic() - began) / 50, 0.01))
    if errors := [e for e in comm.allgather(error) if e]:
        raise errors[0]
    return result


def on_root(comm: Comm, action: Callable[[], Any]) -> Any:
    """Run an action on rank 0, and give every rank its result or its error. Collective."""
    return comm.bcast(together(comm, action if comm.rank == 0 else lambda: None))


def storage_error(error: OSError) -> RunError:
    place = f" {error.filename}" if error.filename else ""
    return RunError(
        f"Cannot write{place}: {error.strerror or error}. Free some space or check the "
        "permissions, or choose another place with --output or history.directory."
    )


def largest(comm: Comm, values: Any) -> np.ndarray:
    """The elementwise maximum over the ranks, with NaN counted as infinite. Collective."""
    result = np.array(values, dtype=float, ndmin=1)
    np.fmin(result, np.inf, out=result)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
    return result


def field_sizes(comm: Comm, state: np.ndarray) -> np.ndarray:
    """Each field's maximum norm. Collective."""
    return largest(comm, [magnitude(column) for column in state.T])


def with_sizes(comm: Comm, state: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each field scaled to the given maximum norm, unless it is zero. Collective."""
    return state / np.maximum(field_sizes(comm, state), 1e-300) * sizes


def extremes(comm: Comm, state: np.ndarray) -> np.ndarray:
    """Each field's minimum and maximum, as an array of shape (2, fields). Collective."""
    return (largest(comm, [reach(column) for column in state.T]) * SIGNS).T


def magnitude(values: np.ndarray) -> float:
    """The local maximum norm."""
    return abs(max(reach(values))) if values.size else 0.0


def reach(values: np.ndarray) -> tuple[float, float]:
    """Minus the least local value, and the greatest: `largest` joins both over the ranks."""
    if not values.size:
        return -np.inf, -np.inf
    flat = values.ravel("K")  # finding their places is quicker than a reduction
    return -flat.item(flat.argmin()), flat.item(flat.argmax())
