"""What every scheme offers: steps to consume, and its state to save and restore."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from app.history.plan import Shelf
from app.space.newton import Newton
from app.space.problem import Problem

type Vectors = Iterator[np.ndarray]  # each with one value for each owned node


@dataclass(frozen=True)
class Step:
    """This rank's share of a state. Its arrays and functions hold until the next step is made."""

    index: int
    time: float
    state: np.ndarray
    at: Callable[[float], np.ndarray]  # the state at a time within the step
    inertia: Callable[[], np.ndarray]  # Σ M ∂^α U as the scheme has it; collective


@dataclass(frozen=True)
class Snapshot:
    """A scheme's state, lazily. `growing` only ever gains vectors: it gives those from an index."""

    numbers: dict[str, Any]
    vectors: dict[str, Vectors]
    growing: dict[str, Callable[[int], Vectors]] = field(default_factory=dict)


class Scheme(ABC):
    """Owns its solver and its histories until `close`. Every method is collective."""

    def __init__(
        self, problem: Problem, initial: np.ndarray, shelves: Sequence[Shelf], newton: Newton
    ) -> None:
        self.problem, self.newton, self.shelves = problem, newton, shelves
        self.index, self.time, self.state = 0, 0.0, initial.copy()

    @abstractmethod
    def steps(self) -> Iterator[Step]:
        """From the current time to the end."""

    def save(self) -> Snapshot:
        methods = [shelf.plan.method for shelf in self.shelves]
        numbers = {"index": self.index, "time": self.time, "methods": methods}
        return Snapshot(numbers, {"state": iter(self.state.T)})

    def restore(self, numbers: dict[str, Any], read: Callable[[str], Vectors]) -> None:
        """Take up what `save` gave, on any partition."""
        self.index, self.time = numbers["index"], numbers["time"]
        self.state = np.column_stack(list(read("state")))

    def close(self) -> None:
        self.newton.close()
        for shelf in self.shelves:
            shelf.close()
