"""A linear problem's solution by Laplace inversion, handed out as if it were made in steps."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from app.case.schedule import frame_times, sample_times
from app.case.spec import Spec
from app.coefficients.forcing import Forcing
from app.errors import Heartbeat, Stopped, log
from app.linear.inversion import Demands, Inversion
from app.linear.shifted import solver_options
from app.linear.system import Probing, linear_system
from app.machine.collectives import extremes, field_sizes, with_sizes
from app.solver.rounding import rounding_shares, warn_of_cancellation
from app.space.problem import Problem
from app.stepping.adaptive import BETWEEN_FRAMES
from app.stepping.control import FINEST
from app.stepping.radau import SAME
from app.stepping.scheme import Integrator, Snapshot, Step

# Rows are added between the frames, so that a curve drawn through them is smooth.
EVEN_ROWS, ROWS_PER_DECADE, ROWS_PER_PANEL = 50, 6, 6
EARLY = 0.01  # of the time to the next frame: the first row after t = 0, or after a jump
FEW_EDGES = 50  # with more, the edges of the data's panels are rows enough
APART = 1e-3  # of the gap between two frames or edges: no row is nearer to them
BLOCK_NUMBERS, BLOCK_TIMES = 2**21, 256  # states that are computed together


class LaplaceInversion(Integrator):
    """Yields the solution at the frames, and at enough times between them to draw its curves."""

    name = "laplace"

    def __init__(self, problem: Problem, initial: np.ndarray) -> None:
        super().__init__(problem, initial)
        self.vectors, self._counts, self._description = 0, Counter[str](), ""
        self.stopped: Stopped | None = None  # if so, it can be saved and restored, but not go on

    def invert(self, most_vectors: int, heartbeat: Heartbeat) -> None:
        """Raises ArithmeticError on all ranks if the tolerance cannot be met."""
        problem, initial = self.problem, self.state
        system = linear_system(problem, initial, Probing(problem.spec))
        self._rows, demands = _rows_and_demands(problem.spec, problem.forcing)
        inversion = Inversion(system, solver_options(problem), most_vectors, heartbeat)
        try:
            solution, self._final_error = inversion.solve(system, demands)
            last = solution.states(demands.times[-1:])[0]
            load = system.diagonals()[0] * (last * rounding_shares(problem)).ravel()
            rounding = inversion.disturbance(system, problem.spec.time.end, load)
            reduced = inversion.reduced
            self._counts = reduced.counts if reduced else Counter[str]()
            self._description = reduced.description if reduced else "preonly + lu"
        finally:
            inversion.close()
        self.vectors = reduced.size if reduced else 0
        self._at = _InBlocks(solution.states, demands.times, initial.size)
        self._rates = _InBlocks(solution.rates, demands.times, initial.size * len(problem.terms))
        # An observable with weights of both signs may be blind to an error of one sign.
        change, self._rounding = last - initial, rounding.reshape(problem.shape)
        self._final_error += FINEST * np.abs(last) + np.abs(self._rounding)
        self._extremes = extremes(problem.comm, np.concatenate([initial, last]))
        sizes = field_sizes(problem.comm, self._final_error)
        ripple, *rates = solution.ripples()
        self.alternatives = [with_sizes(problem.comm, change, sizes), ripple]
        self.inertia_error = partial(self._with_mass, rates)

    @property
    def counts(self) -> Counter[str]:
        return self._counts

    @property
    def linear_solver(self) -> str:
        return self._description

    def steps(self) -> Iterator[Step]:
        if self.stopped:
            raise self.stopped
        self.error = self._final_error
        for t in self._rows[self._rows > self.time * (1 + SAME)].tolist():
            self.index, self.time, self.state = self.index + 1, t, self._at(t)
            yield Step(
                self.index, t, self.state, self._at, partial(self._inertia, t), self._inertia
            )
        warn_of_cancellation(self.problem, self._rounding, self._extremes)

    def _inertia(self, t: float) -> np.ndarray:
        return self._with_mass(self._rates(t))

    def _with_mass(self, rates: Iterable[np.ndarray]) -> np.ndarray:
        out = np.zeros(self.problem.shape)
        for term, rate in zip(self.problem.terms, rates):
            self.problem.add_mass(term, rate[:, term.of], out)
        return out

    def save(self) -> Snapshot:
        snapshot = super().save()
        snapshot.numbers["scheme"] = self.name
        return snapshot


class _InBlocks:
    """A function of one time, which is computed for the next few of `times` along with it."""

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], times: np.ndarray, size: int
    ) -> None:
        self._function, self._times, self._block = function, times, dict[float, np.ndarray]()
        self._more = np.clip(BLOCK_NUMBERS // max(size, 1), 1, BLOCK_TIMES) - 1

    def __call__(self, t: float) -> np.ndarray:
        if t not in self._block:
            times = np.append(t, self._times[self._times.searchsorted(t, "right") :][: self._more])
            self._block = dict(zip(times.tolist(), self._function(times)))
        return self._block[t]


def inverted(
    problem: Problem, initial: np.ndarray, most_vectors: int, heartbeat: Heartbeat
) -> LaplaceInversion | None:
    """The solution of an eligible problem, or None if steps must be taken. Collective."""
    found = LaplaceInversion(problem, initial)
    try:
        with np.errstate(all="ignore"):
            found.invert(most_vectors, heartbeat)
    except Stopped as stopped:
        found.stopped = stopped
    except ArithmeticError as reason:
        log.debug(f"Steps are taken in place of Laplace inversion, for {reason}.")
        return None
    return found


def _rows_and_demands(spec: Spec, forcing: Forcing) -> tuple[np.ndarray, Demands]:
    end, frames, samples = spec.time.end, frame_times(spec), sample_times(spec)
    assert frames is not None and spec.time.tolerance
    frames = np.union1d(frames, [end])
    origins = np.append(0, forcing.jumps)
    marks = np.union1d(_apart(forcing.edges, frames, SAME), np.append(0, frames))
    further = [np.linspace(0, end, EVEN_ROWS + 1)]
    if len(forcing.edges) <= FEW_EDGES:
        further.append(
            np.linspace(forcing.edges[:-1], forcing.edges[1:], ROWS_PER_PANEL + 1).ravel()
        )
        further[-1] = further[-1][: 0 if len(forcing.edges) == 2 else None]
        for origin, stop in zip(origins, [*origins[1:], end]):
            first = EARLY * (marks[marks.searchsorted(origin * (1 + SAME), "right")] - origin)
            last = max(min(stop - origin, 2 * end / EVEN_ROWS), first)
            count = round(ROWS_PER_DECADE * np.log10(last / first))
            further.append(origin + np.geomspace(first, last, count, endpoint=False))
    rows = marks
    for times in further:
        rows = np.union1d(rows, _apart(times, rows, APART))
    rows = rows[1:]
    strict = np.union1d(frames, samples[samples > 0])
    times = np.union1d(rows, strict)
    # As with steps, a row soon after a singularity may be less accurate than the next frame.
    born = origins[origins.searchsorted(times * (1 - SAME)) - 1]
    nearness = (times - born) / (strict[strict.searchsorted(times)] - born)
    slack = np.where(nearness < 1, BETWEEN_FRAMES / nearness**2, 1.0)
    return rows, Demands(times, slack, spec.time.tolerance, spec.observes_gradients)


def _apart(times: np.ndarray, others: np.ndarray, share: float) -> np.ndarray:
    """The times that are not within a share of the gap from one of the sorted `others`."""
    others = np.union1d(0, others)
    after = others.searchsorted(times).clip(1, len(others) - 1)
    low, high = others[after - 1], others[after]
    distance = np.minimum(times - low, high - times)
    return times[distance > np.maximum(share * (high - low), 10 * SAME * times)]
