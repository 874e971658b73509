"""Solving a linear system to a tolerance, at all times at once.

1. Bound the growth, which places the contour.
2. Solve the transformed equations on it: whole if they are small, and else in a reduced basis.
3. Test the contour by Cauchy's formula. If it fails, make it finer or steeper, and go back to 2.

Where the tolerance cannot be met, ArithmeticError says why, and the caller takes steps instead.
"""

from dataclasses import dataclass, replace
from math import ceil, log10

import numpy as np

from app.errors import Heartbeat
from app.linear.banded import Banded
from app.linear.contour import WIDEST, Contour
from app.linear.piecewise import Piecewise, piecewise
from app.linear.reduced import MOST_VECTORS, ReducedBasis
from app.linear.shifted import SolverOptions
from app.linear.solution import Convolution, Solution
from app.linear.system import LinearSystem
from app.machine.collectives import largest, with_sizes
from app.space.scales import error_scales, is_lost_in_rounding

SHIFTS = (0.25, 1, 3, 8)  # e-foldings in the run; more would cost the early times their digits
GONE = 40  # e-foldings after which a point of the contour no longer counts
OSCILLATION = 100  # times the fastest rate that counts: the frequency to which poles are sought
FIRST_ACCURACY, BEST_ACCURACY = 1e-4, 1e-15  # of the contour: in tolerances, and at all
GROSS = 1e-3  # a relative error that no finer rule mends: the contour has met the spectrum
STEEPEST = WIDEST / 16  # its points grow in number as the angle falls
TRIAL_VECTORS = 60  # after these the contour is tested, lest they be spent on one that is unfit
# A basis that later systems have made this many times larger is dearer to use than to make anew.
MOST_GROWTH, SMALL_BASIS = 1.5, 50
BASIS_SHARE = 0.3  # of the tolerance
GRADIENT_SHARE = 0.1  # of that, where gradients are observed: a basis leaves a rough error
STATES_AT_ONCE = 16  # of a large problem
CHECKED_TIMES = 32  # chosen in each of two ways


@dataclass(frozen=True, eq=False)
class Demands:
    """What is asked of a solution: its `tolerance` at the `times`, each times its `slack`."""

    times: np.ndarray  # in order, after 0; the last is the end
    slack: np.ndarray
    tolerance: float
    has_fluxes: bool  # whether gradients or time terms are observed


class Inversion:
    """Solves systems with one pattern. What it has found for one, it tries first on the next.

    Owns PETSc objects until `close`. Every method is collective.
    """

    def __init__(
        self,
        system: LinearSystem,
        options: SolverOptions,
        most_vectors: int,
        heartbeat: Heartbeat = lambda _: None,
    ) -> None:
        self._banded = Banded.if_quick(system)
        self.reduced = (
            None if self._banded else ReducedBasis(system, options, most_vectors, heartbeat)
        )
        self._angle, self._accuracy, self._first_size = WIDEST, 1.0, SMALL_BASIS
        self._convolution: Convolution | None = None
        self._step: Piecewise | None = None

    @property
    def revision(self) -> object:
        """What decides a solution's small errors: the contour's spacing, and the basis."""
        return self._angle, self._accuracy, self.reduced and self.reduced.size

    def solve(self, system: LinearSystem, demands: Demands) -> tuple[Solution, np.ndarray]:
        """The solution, and an estimate of its error's size at each node at the end."""
        end, tolerance = float(demands.times[-1]), demands.tolerance
        if not self._step or self._step.edges[-1] != end:
            self._step = Piecewise.unit_step(end)
        inputs = [self._step, *(piecewise(signal, end, tolerance) for signal in system.signals)]
        shift, (times, slack) = _shift(system, end), _checked(demands, inputs)
        travels = np.column_stack([each.travel(times) for each in inputs])
        if self.reduced:
            if self.reduced.size > MOST_GROWTH * self._first_size:
                self.reduced.clear()
            self.reduced.bind(system)
        angle, is_inherited = self._angle, bool(self.reduced and self.reduced.size)
        most = MOST_VECTORS if system.is_symmetric or is_inherited else TRIAL_VECTORS
        accuracy = max(min(self._accuracy, FIRST_ACCURACY * tolerance), BEST_ACCURACY)
        while angle >= STEEPEST:
            contour = _contour(system, demands, inputs, shift, angle, accuracy)
            last = self._convolution
            if not (last and last.contour == contour and last.inputs == tuple(inputs)):
                self._convolution = last = Convolution(contour, inputs)
            solution, tested, of_basis = self._respond(system, last, demands, times, slack, most)
            scales = _scales(solution, times, tolerance, is_final=True) * slack[:, None]
            defects = _defects(solution, tested)
            # The tests see the error through the factor e^(−shift·t).
            of_rule = travels @ largest(system.comm, defects.max(axis=1, initial=0))
            of_rule *= np.exp(shift * times)[:, None]
            of_time = of_rule + scales * sum(each.misfit for each in inputs)
            if np.max((of_basis + of_time) / scales) <= tolerance:
                self._angle, self._accuracy = angle, accuracy
                if self.reduced and not is_inherited:
                    self._first_size = max(self.reduced.size, SMALL_BASIS)
                error = with_sizes(system.comm, np.tensordot(travels[-1], defects, 1), of_time[-1])
                if self.reduced:
                    error += with_sizes(system.comm, self.reduced.error_shape(), of_basis[-1])
                return solution, error
            miss = np.nan_to_num(np.max(of_rule / scales), nan=np.inf)
            can_steepen = not system.is_symmetric
            if miss <= tolerance / 2:  # so the basis is at fault
                if self.reduced and is_inherited:
                    self.reduced.clear()
                elif most == MOST_VECTORS:
                    break
                most, is_inherited = MOST_VECTORS, False
            elif accuracy > BEST_ACCURACY and not (can_steepen and miss > GROSS):
                accuracy = max(accuracy * tolerance / miss / 30, BEST_ACCURACY)
            elif can_steepen:
                angle, accuracy = angle / 2, max(FIRST_ACCURACY * tolerance, BEST_ACCURACY)
            else:
                break
        raise ArithmeticError("its checks cannot confirm the tolerance")

    def disturbance(self, system: LinearSystem, end: float, load: np.ndarray) -> np.ndarray:
        """About what a further load does by the end, in the system that was solved last.

        That is the response of one implicit step, as long as the run unless a mode outgrows it.
        """
        z = max(_shift(system, end), 1 / end)
        if self.reduced:
            return self.reduced.response(z, load)
        assert self._banded
        loaded = replace(system, initial=0 * load, loads=load[None], lifts=0 * system.lifts[:1])
        return self._banded.responses(loaded, np.array([z], complex))[0, 0].real

    def _respond(
        self,
        system: LinearSystem,
        convolution: Convolution,
        demands: Demands,
        times: np.ndarray,
        slack: np.ndarray,
        most: int,
    ) -> tuple[Solution, np.ndarray, np.ndarray]:
        """A solution, its responses at the contour's tests, and its basis's errors at `times`."""
        z, count = np.append(convolution.points, convolution.contour.tests), len(convolution.points)
        errors, basis = np.zeros((len(times), system.fields)), None
        if reduced := self.reduced:

            def judge(responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                solution = Solution(system, convolution, responses, reduced.basis)
                scales = _scales(solution, times, demands.tolerance) * slack[:, None]
                return np.abs(convolution.weights(times)), scales

            aim = demands.tolerance * BASIS_SHARE * (GRADIENT_SHARE if demands.has_fluxes else 1)
            lags = convolution.inputs[0].locate(times[slack == 1])[1]
            errors = reduced.grow(z[:count], judge, aim, GONE / 4 / lags.min(), most)
            responses, basis = reduced.responses(z), reduced.basis
        else:
            assert self._banded
            responses = self._banded.responses(system, z)
        return Solution(system, convolution, responses[:count], basis), responses[count:], errors

    def close(self) -> None:
        if self.reduced:
            self.reduced.close()


def _shift(system: LinearSystem, end: float) -> float:
    """A rate that no mode outgrows."""
    for rate in np.divide(SHIFTS, end):
        if system.growth.are_below(system.symbols(np.array([rate]))[0, 1:], system.comm):
            return float(rate)
    raise ArithmeticError("the solution may grow or oscillate too fast")


def _checked(demands: Demands, inputs: list[Piecewise]) -> tuple[np.ndarray, np.ndarray]:
    """Some of the times, with their slack: spread over the run, and over their ages' logarithm."""
    times, count = demands.times, min(CHECKED_TIMES, len(demands.times))
    chosen = [np.linspace(0, len(times) - 1, count).round().astype(int)]
    for among in (np.arange(len(times)), np.flatnonzero(demands.slack == 1)):
        ages = np.min([each.locate(times[among])[1] for each in inputs], axis=0)
        order = np.argsort(ages, kind="stable")
        wanted = np.geomspace(ages.min(), ages.max(), count // 2 + 1)
        chosen += [
            among[order[ages[order].searchsorted(wanted).clip(max=len(among) - 1)]],
            among[:1],
        ]
    indices = np.unique(np.concatenate(chosen))
    return times[indices], demands.slack[indices]


def _contour(
    system: LinearSystem,
    demands: Demands,
    inputs: list[Piecewise],
    shift: float,
    angle: float,
    accuracy: float,
) -> Contour:
    """A contour that reaches far enough for the shortest lag between a datum and its effect."""
    end = float(demands.times[-1])
    lag = min(each.locate(demands.times)[1].min() for each in inputs)
    pivot = max(10.0 ** ceil(-log10(lag / end)), 4 * (1 + shift * end)) / end
    tested = 10 / end if system.is_symmetric else OSCILLATION * GONE / lag
    reach = max(GONE / lag, tested * Contour.margin(accuracy))
    if any(each.coefficients.size for each in inputs):
        # What is cut off falls with the square of the reach; in a time term, with its first power.
        reach = max(reach, pivot * accuracy ** -(1.0 if demands.has_fluxes else 0.5))
    return Contour(end, shift, angle, accuracy, 2.0 ** ceil(np.log2(reach * end)) / end, pivot)


def _scales(
    solution: Solution, times: np.ndarray, tolerance: float, *, is_final: bool = False
) -> np.ndarray:
    """What each field's error is measured against, as (times, fields)."""
    system, found = solution.system, []
    blocks = [system.initial.reshape(1, -1, system.fields)]
    count = len(times) if solution.basis is None else STATES_AT_ONCE
    for start in range(0, len(times), count):
        blocks.append(solution.states(times[start : start + count]))
        for states in blocks:
            columns = np.moveaxis(states, 2, 0)
            found.append(
                [-columns.min(axis=2, initial=np.inf).T, columns.max(axis=2, initial=-np.inf).T]
            )
        blocks = []
    minus_low, high = largest(system.comm, np.concatenate(found, axis=1))
    whole = np.maximum.accumulate(high) + np.maximum.accumulate(minus_low)
    size = np.maximum(minus_low, high).max(axis=0)
    if is_final and np.any(is_lost_in_rounding(whole[-1], size, tolerance)):
        raise ArithmeticError("rounding may exceed the tolerance, and steps measure that")
    return error_scales(np.array([-minus_low, high]), whole, system.pinned, tolerance)[1:]


def _defects(solution: Solution, tested: np.ndarray) -> np.ndarray:
    """The contour's error in each input's response to a unit step, as (inputs, nodes, fields)."""
    defects = solution.convolution.contour.defects(solution.responses[:-1], tested)
    sizes = [
        np.abs(solution.expanded(np.vstack([each.real, each.imag]))).max(axis=0)
        for each in defects.swapaxes(0, 1)
    ]
    return np.reshape(sizes, (len(sizes), -1, solution.system.fields))
