"""A case's errors from its steps and from its mesh, found by further runs."""

from dataclasses import dataclass
from math import ceil
from pathlib import Path

import numpy as np

from app.accuracy.remeshing import reference_domain
from app.accuracy.trials import Difference, Note, Trial
from app.case.expression import RANDOM
from app.case.loading import Case, spec_of, with_degree
from app.case.values import depends_on
from app.errors import CaseError, RunError, log, quiet
from app.machine.collectives import field_sizes, on_root
from app.meshing.faceting import missing_volume
from app.runs.error_bars import ErrorBars
from app.runs.simulation import Simulation
from app.space.domain import Domain
from app.stepping.graded import Replay

# At a corner the error falls only like 1/degree or so. So the reference's degree is higher by
# this factor, and the difference from it, times SAFETY, is about the error.
DEGREE_RATIO, SAFETY = 1.33, 1.5
FACETING = 2.0  # a relative error in the volume makes about this many times as much in a result
UNRESOLVED = (
    0.2  # of a field's variation: runs that differ more say only that the mesh is too coarse
)
PILOT_TOLERANCE = 1e-4  # two runs with the same steps share their error, so the steps can be long
FINEST_ITERATION = 3e-13
INVERSION_TOLERANCES = 1e-10, 1e-6  # the least is about what rounding leaves an inversion


def reference_degree(degree: int) -> int:
    return ceil(DEGREE_RATIO * degree)


def has_random_data(case: Case) -> bool:
    return any(RANDOM in depends_on(each) for _, each in spec_of(case).coefficients())


def faceting_error(simulation: Simulation) -> float:
    """The relative error that the facets of a curved boundary leave. Collective."""
    table = simulation.spec.mesh

    def share() -> float:
        from app.meshing.read import read_mesh  # slow to load

        # Refining keeps the facets' planes, but hides that they sample a curve.
        mesh = read_mesh(Path(table.file or "")) if table.refine else simulation.mesh
        return missing_volume(mesh) if mesh else 0.0

    return FACETING * on_root(simulation.comm, share) if table.file else 0.0


def piloted(case: Case, domain: Domain, note: Note) -> tuple[Case, np.ndarray | None]:
    """The case for trials in space, and the steps that they share if a tolerance chooses them."""
    if not (tolerance := spec_of(case).time.tolerance):
        return case, None
    loose = case.replace({"time.tolerance": max(tolerance, PILOT_TOLERANCE)})
    pilot = Trial(loose, domain, note)
    return loose, np.array(pilot.steps[1:]) if pilot.took_steps else None


def in_space(
    case: Case, degree: int, domain: Domain, note: Note, steps: np.ndarray | None, accuracy: float
) -> Trial:
    """A trial at this degree, with these steps, iterated well beyond this relative accuracy."""
    if steps is None and spec_of(case).time.tolerance:  # the digits of an inversion are cheap
        case = case.replace({"time.tolerance": np.clip(0.1 * accuracy, *INVERSION_TOLERANCES)})
    replay = None if steps is None else Replay(steps, max(1e-2 * accuracy, FINEST_ITERATION))
    return Trial(with_degree(case, degree), domain, note, replay)


@dataclass(frozen=True)
class SpaceError:
    """The estimate for a trial, from a better one. Its errors are relative to `fine`'s scales."""

    fine: Trial
    difference: Difference

    @property
    def in_fields(self) -> float:
        return SAFETY * float((self.difference.fields / self.fine.field_scales).max())

    @property
    def relative(self) -> float:
        """In the observables at any frame, or else in the fields."""
        if not self.fine.scales.size:
            return self.in_fields
        return SAFETY * float(np.nan_to_num(self.difference.observables / self.fine.scales).max())

    def bars(self, case: Case, faceting: float) -> ErrorBars:
        spec, fine = spec_of(case), self.fine
        observed = SAFETY * self.difference.observables + faceting * fine.scales
        fields = SAFETY * self.difference.fields[-1] + faceting * fine.field_scales
        return ErrorBars().joined("space", spec, fine.times, observed, fields)


def estimate(simulation: Simulation, note: Note) -> None:
    """Add both errors of a finished run to its bars, but keep one in space. Collective."""
    case, domain = simulation.case, simulation.problem.domain
    wants_space = not (ErrorBars.in_space(simulation.bars.as_summary()) or has_random_data(case))
    share = 0.0
    try:
        with quiet():
            own = Trial(case, domain, note)
            times, observed, fields = _in_time(case, own, domain, note)
            in_time = observed + simulation.observed_rounding, fields + simulation.field_rounding
            simulation.bars = simulation.bars.joined("time", simulation.spec, times, *in_time)
            if wants_space:
                error = _in_space(case, own, domain, note)
                simulation.bars |= error.bars(case, faceting_error(simulation))
                # At a point source a field is never resolved, and nothing else suffers from that.
                spec = simulation.spec
                finite = [not spec.field[name].point_sources for name in spec.shown]
                share = (error.difference.fields[-1] / error.fine.field_scales * finite).max()
    except (CaseError, RunError) as fault:
        log.warning(f"Not all errors were estimated, for a run to compare with failed: {fault}")
    if has_random_data(case):
        log.warning("The mesh's error is not estimated, for random data change with the nodes.")
    if share > UNRESOLVED:
        log.warning(
            "The mesh does not resolve the solution: a higher degree changes a field by "
            f"{share:.0%} "
            "of its variation, so the errors may be larger than estimated. Set space.tolerance."
        )


def _in_time(
    case: Case, own: Trial, domain: Domain, note: Note
) -> tuple[list[float], np.ndarray, np.ndarray]:
    """The frames' times, the observables' errors there, and the fields' at the end."""
    if not (steps := spec_of(case).time.steps):
        return own.times, own.time_errors, own.field_time_errors
    # Twice the difference is the error at first order, and errs on the safe side beyond.
    finer = Trial(case.replace({"time.steps": 2 * steps, "output.times": own.times}), domain, note)
    fields = field_sizes(domain.comm, own.states[-1] - finer.states[-1])
    return own.times, 2 * np.abs(own.values - finer.values), 2 * fields


def _in_space(case: Case, own: Trial, domain: Domain, note: Note) -> SpaceError:
    spec, degree = spec_of(case), spec_of(case).space.degree
    loose, steps = piloted(case, domain, note)
    coarse = own if spec.time.steps else in_space(loose, degree, domain, note, steps, 0.0)
    fine = in_space(
        loose, reference_degree(degree), reference_domain(spec, domain), note, steps, 0.0
    )
    return SpaceError(fine, Difference.between(coarse, fine))
