"""A SNES for a scaled system, with the linear solver that the problem allows."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.errors import CaseError, log
from app.space.linear import direct_options, multigrid_options, prefers_direct, prefixed
from app.space.system import ScaledSystem, StageOperator

FACTORS = ("lu", "cholesky")


class Snes:
    """Owns its PETSc objects until `close`. Every method is collective."""

    def __init__(
        self,
        system: ScaledSystem,
        residual: Callable[..., None],
        jacobian: Callable[..., None],
        precheck: Callable[..., bool],
        *,
        definite: bool,
        factorise: bool,
    ) -> None:
        problem, stages = system.problem, system.shape[0]
        self.definite = definite
        self.user = _undashed(problem.spec.solver.petsc)
        options, self.factored = _options(system, self.user, definite, factorise)
        unknowns = problem.nodes.total * system.shape[2]
        affordable = unknowns <= (300_000 if problem.domain.dim == 3 else 3_000_000)
        multigrid = not self.factored and "pc_type" not in self.user
        self.may_factorise = affordable and multigrid
        self._rebuilds = multigrid and "pc_gamg_reuse_interpolation" not in self.user
        # Only then is one solve known to give the solution of a linear system.
        self.trusted = stages == 1 and not any(k.startswith(("ksp_", "pc_")) for k in self.user)
        self.direct = self.factored and stages == 1 and options["ksp_type"] == "preonly"

        self._stack = ExitStack()
        self._prefix = self._stack.enter_context(prefixed(options))
        size = system.matrix.getLocalSize()[0] * stages
        self.x = self._own(PETSc.Vec().createMPI((size, None), system.shape[2], problem.comm))
        self.snes = self._own(PETSc.SNES().create(problem.comm))
        self.snes.setOptionsPrefix(self._prefix)
        self.snes.setFunction(residual, self._own(self.x.duplicate()))
        self.ksp = self.snes.getKSP()
        self._pc, operator = self.ksp.getPC(), system.matrix
        if stages > 1:
            coupled = StageOperator(system)
            self._stack.callback(coupled.close)
            self._pc = coupled.inner
            self._pc.setOptionsPrefix(self._prefix)
            operator = self._own(
                PETSc.Mat().createPython([(size, None)] * 2, coupled, problem.comm)
            )
        elif definite:
            operator.setOption(PETSc.Mat.Option.SPD, True)
        self.snes.setJacobian(jacobian, operator)
        self.ksp.setOperators(operator)
        try:
            self.snes.setFromOptions()
            if stages > 1:
                self._pc.setFromOptions()
                self.ksp.setType("gmres")
                self.ksp.setPC(self._own(PETSc.PC().createPython(_Apply(coupled), problem.comm)))
        except PETSc.Error as error:
            self.close()
            raise _rejected(error) from None
        self.is_newton = self.snes.getType() == "newtonls"
        self._search = self.snes.getLineSearch()
        if self.is_newton:
            self.snes.setLineSearchPreCheck(precheck)
        self.description = f"{self.ksp.getType()} + {options['pc_type']}"

    def _own(self, thing: Any) -> Any:
        self._stack.callback(thing.destroy)
        return thing

    def renew_preconditioner(self) -> None:
        """From the matrix as it is now. Nothing else does so."""
        if self._rebuilds:
            # Which couplings are strong changes with τ, and a used GAMG never gains a level.
            self._pc.setType("none")
            self._call(self._pc.setFromOptions)
        self._pc.setReusePreconditioner(False)
        self._call(self._pc.setUp)
        self._pc.setReusePreconditioner(True)

    def solve(self) -> tuple[int, int, int]:
        """Improve `x`; SNES's reason for stopping, its iterations, and those of its KSP."""
        snes = self.snes
        self._call(snes.solve, None, self.x)
        return snes.getConvergedReason(), snes.getIterationNumber(), snes.getLinearSolveIterations()

    def _call(self, action: Callable[..., None], *arguments: Any) -> None:
        try:
            action(*arguments)
        except PETSc.Error as error:
            if self.user:
                raise _rejected(error) from None
            raise

    def precondition(self, values: np.ndarray) -> None:
        """Apply the preconditioner of one stage, in place."""
        x, y = self._pc.getOperators()[1].createVecs()
        x.array_w[:] = values.ravel()
        self._pc.apply(x, y)
        values[:] = y.array_r.reshape(values.shape)
        x.destroy(), y.destroy()

    def backtrack(self, wanted: bool) -> None:
        """Near the solution, rounding decides a line search, and the full step is the right one."""
        if self.is_newton and "snes_linesearch_type" not in self.user:
            self._search.setType("bt" if wanted else "basic")

    def set_tolerances(self, error: float, *, linear: bool) -> None:
        """Of the Krylov method, for this error in each entry of `x`."""
        # With a good preconditioner, the preconditioned residual is about the error.
        rtol, atol = 1e-13 if linear else 1e-3, 0.03 * error * np.sqrt(self.x.getSize())
        if "pc_type" in self.user:  # it may be a weak one
            rtol, atol = 1e-6, 0.0
        self.ksp.setTolerances(
            rtol=None if "ksp_rtol" in self.user else rtol,
            atol=None if "ksp_atol" in self.user else atol,
        )

    def report_unused(self) -> None:
        for key in self.user:
            if not PETSc.Options().used(self._prefix + key):
                log.warning(f"solver.petsc.{key} has no effect: this solver has no such option.")

    def close(self) -> None:
        self._stack.close()


def _undashed(user: Mapping[str, Any]) -> dict[str, Any]:
    return {key.lstrip("-"): value for key, value in user.items()}


def _rejected(error: PETSc.Error) -> CaseError:
    lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:]]
    detail = " ".join(line.strip() for line in lines if "() at " not in line)
    return CaseError(f"solver.petsc: PETSc cannot use these options. {detail}")


def check_options(user: Mapping[str, Any]) -> None:
    """For one process: PETSc opens a monitor's file on rank 0 alone, and would fail there alone."""
    snes = PETSc.SNES().create(PETSc.COMM_SELF)
    with prefixed(_undashed(user)) as prefix:
        try:
            snes.setOptionsPrefix(prefix)
            snes.setFromOptions()
        except PETSc.Error as error:
            raise _rejected(error) from None
    snes.destroy()


class _Apply:
    def __init__(self, coupled: StageOperator) -> None:
        self.apply = coupled.apply


def _options(
    system: ScaledSystem, user: Mapping[str, Any], definite: bool, factorise: bool
) -> tuple[dict[str, Any], bool]:
    """PETSc's options, and whether the preconditioner is a factorisation."""
    nodes = system.problem.nodes
    unknowns = nodes.total * system.shape[2]
    solves = (system.problem.spec.time.steps or 400) * (8 if system.problem.is_linear else 1)
    if "pc_type" in user:
        factored = user["pc_type"] in FACTORS or user.get("ksp_type") == "preonly"
        options = {"ksp_type": "preonly" if factored else "cg" if definite else "gmres"}
    elif factored := factorise or prefers_direct(nodes, unknowns, solves):
        options = direct_options(nodes, unknowns, definite=definite)
    else:
        options = multigrid_options(definite=definite)
    # Newton's method is stopped by the size of its updates, which other methods do not show us.
    tolerance = 0 if user.get("snes_type", "newtonls") == "newtonls" else 1e-11
    stopping = {
        "snes_rtol": tolerance,
        "snes_stol": tolerance,
        "snes_atol": 1e-16 if tolerance else 1e-290,
        "snes_lag_preconditioner": -2,
        "snes_max_it": 40,
        "snes_divergence_tolerance": 1e12,
        "ksp_max_it": 10_000 if "pc_type" in user else 500,
    }
    return options | stopping | dict(user), factored
