"""What every scheme offers: steps to consume, and its state to save and restore."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from app.errors import Heartbeat
from app.history.storage import HistoryStorage
from app.solver.step import StepSolver
from app.space.problem import Problem
from app.stepping.variation import Variation

type Vectors = Iterator[np.ndarray]  # each with one value for each owned node
type Reader = Callable[[str], Vectors]  # of a snapshot's vectors, by name


@dataclass(frozen=True)
class Step:
    """This rank's share of a state. Its arrays and functions hold until the next step is made."""

    index: int
    time: float
    state: np.ndarray
    at: Callable[[float], np.ndarray]  # the state at a time within the step
    inertia: Callable[[], np.ndarray]  # Σ M ∂^α U as the scheme has it; collective
    inertia_at: Callable[[float], np.ndarray] | None = None  # the same within the step, if known


@dataclass(frozen=True)
class Snapshot:
    """A scheme's state for a checkpoint, with its vectors given lazily.

    Each entry of `growing` is a sequence that is only appended to, as a function that gives the
    vectors from an index on.
    """

    numbers: dict[str, Any]
    vectors: dict[str, Vectors]
    growing: dict[str, Callable[[int], Vectors]] = field(default_factory=dict)


class Integrator(ABC):
    """A stream of steps, with a state to save and restore. Every method is collective.

    `index`, `time` and `state` are those of the last step that was yielded.
    """

    name = ""  # of the method, if it is not the case's scheme

    def __init__(self, problem: Problem, initial: np.ndarray) -> None:
        self.problem = problem
        self.index, self.time, self.state = 0, 0.0, initial.copy()
        self.error: np.ndarray | None = None  # an estimate of the state's, if the scheme makes one
        self.alternatives: list[np.ndarray] = []  # errors as likely, if that one has no signs
        # Gives the error in the last step's `inertia`, which an outflux contains.
        self.inertia_error: Callable[[], np.ndarray] = lambda: np.zeros(problem.shape)
        self.needs_check = False  # whether steps of a given number may have been too few
        self.variation: Variation | None = None  # of the fields, with a given number of steps
        # Told of work that yields no step. It may save the scheme, or stop it by an exception.
        self.heartbeat: Heartbeat = lambda _: None

    @property
    def position(self) -> tuple[int, int]:
        """`index`, and a count that grows with the work done since then without yielding a step."""
        return self.index, 0

    @abstractmethod
    def steps(self) -> Iterator[Step]:
        """The steps from the current time to the end."""

    @property
    @abstractmethod
    def counts(self) -> Counter[str]:
        """The work done so far, by kind."""

    @property
    @abstractmethod
    def linear_solver(self) -> str:
        """As "Krylov method + preconditioner"."""

    def save(self) -> Snapshot:
        numbers = {
            "index": self.index,
            "unseen": self.position[1],
            "time": self.time,
            "methods": [],
            "needs_check": self.needs_check,
            "ranges": self.problem.ranges.save(),
        }
        return Snapshot(numbers, {"state": iter(self.state.T)})

    def restore(self, numbers: dict[str, Any], read: Reader) -> None:
        """Take up what `save` gave, on any partition and in any format."""
        self.index, self.time = numbers["index"], numbers["time"]
        self.state = np.column_stack(list(read("state")))
        self.needs_check = numbers.get("needs_check", False)
        self.problem.ranges.restore(numbers.get("ranges"), self.state)


class Scheme(Integrator):
    """A time-stepping scheme. Owns its solver and its histories until `close`."""

    def __init__(
        self,
        problem: Problem,
        initial: np.ndarray,
        storages: Sequence[HistoryStorage],
        solver: StepSolver,
    ) -> None:
        super().__init__(problem, initial)
        self.solver, self.storages = solver, storages

    @property
    def counts(self) -> Counter[str]:
        return self.solver.newton.counts

    @property
    def linear_solver(self) -> str:
        return self.solver.newton.description

    def save(self) -> Snapshot:
        snapshot = super().save()
        snapshot.numbers["methods"] = [storage.plan.method for storage in self.storages]
        return snapshot

    def close(self) -> None:
        self.solver.close()
        for storage in self.storages:
            storage.close()
