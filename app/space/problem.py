"""The case, discretised in space:  Σ Mᵢ ∂^αᵢ U + R(U, t) = 0,  with U given on Dirichlet nodes.

R(U, t) = K U + b + data(t) + varying(U, t). K and b are assembled once, and only `varying` at
every iteration. A Dirichlet value is `fixed`, unless an integral of the fields has it `tied`.
"""

from functools import cached_property, partial
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from app.case.expression import NONLOCAL, is_affine
from app.case.spec import Spec
from app.case.values import Coefficient, depends_on
from app.coefficients.forcing import Forcing
from app.fractional.kernels import LEAST_ORDER, Kernel
from app.space import structure
from app.space.assembly import FormSum, sparser
from app.space.boundary import BoundaryConditions
from app.space.domain import Domain
from app.space.integrals import Integrals
from app.space.jit import compile_form
from app.space.nodes import Nodes
from app.space.quadrature.loads import Loads
from app.space.ranges import Ranges
from app.space.symbolic import Translator
from app.space.time_terms import TimeTerm, time_terms
from app.space.weak_form import weak_form

FORCING_POINTS = 1000  # at which data that mix position and time are examined
DIFFERENCE_STEP = 1e-7  # of an integral's size: near √eps, to balance truncation and rounding


class Problem:
    """Owns its PETSc objects until `close`. Every method is collective.

    A field is `dynamic` if its equation has a time derivative of it, and else algebraic.
    """

    def __init__(self, spec: Spec, domain: Domain) -> None:
        self.spec, self.domain, self.comm = spec, domain, domain.comm
        self.nodes = nodes = Nodes(domain, spec.space.degree, list(spec.field))
        self.shape = (nodes.owned, len(spec.field))
        self.space = nodes.space if len(spec.field) == 1 else nodes.blocked_space()
        self.u = fem.Function(self.space)
        self.translate = Translator(nodes, self.u)
        self._integrals = Integrals(nodes, self.translate, self.u)
        self.conditions = [
            BoundaryConditions(nodes, name, field) for name, field in spec.field.items()
        ]
        self.fixed = self._flat([each.prescribed for each in self.conditions])
        self.tied = self._flat([each.tied for each in self.conditions])
        self.ranges = Ranges(spec, nodes, self.conditions)
        self.terms = list(time_terms(spec, nodes, self.space, self.translate))
        self.dynamic = np.array([bool(field.time_terms) for field in spec.field.values()])
        self.initial_rate = np.zeros(self.shape)  # ∂U/∂t at t = 0, for orders above 1
        self.is_pointwise = structure.is_pointwise(spec)
        self._loads = Loads(nodes, spec.time.end)

        forms: dict[str, list[ufl.Form]] = {"constant": [], "data": [], "varying": []}
        self.is_linear = self.is_time_invariant = True  # the latter: linear, with a fixed operator
        for form, affine, used in weak_form(self, self._loads):
            self.is_linear &= affine
            self.is_time_invariant &= affine and ("t" not in used or used.isdisjoint(spec.field))
            kind = "constant" if affine and used.isdisjoint(("t", NONLOCAL)) else "varying"
            forms["data" if used == {"t"} else kind].append(form)
        for value in (value for each in self.conditions for value in each.ties.values()):
            self.translate(value)
            self.is_linear &= is_affine(value.tree, spec.field)
        self.is_time_invariant &= self.is_linear
        self.couplings = list(self.translate.integrals)  # those that the equations use
        constant = FormSum(forms["constant"], self.u)
        self._data = FormSum(forms["data"], self.u, refill=True)
        self._varying = FormSum(forms["varying"], self.u, refill=True)
        self._slope = self._varying.derivative()
        self.has_constant_jacobian = not (self._varying or self.couplings)

        self._ghosted, self._state = fem.Function(self.space).x, self.u.x
        self._sum, self.values = self._ghosted.array, self._state.array  # ghosts included
        self._factor, self._product = np.zeros((2, *self.shape))
        self._input, self._output = (  # the same memory, as PETSc's vectors
            PETSc.Vec().createWithArray(each, (each.size, None), self.shape[1], self.comm)
            for each in (self._factor, self._product)
        )
        self._offset = self._assemble(constant).copy()
        self._stiffness = self._zero_matrix()
        constant.derivative().add_to_matrix(self._stiffness)
        self._stiffness.assemble()
        # Right angles in the mesh leave zeros, and so do fields that K does not couple.
        self._sparse_stiffness = sparser(self._stiffness, lambda values: values != 0)

    def _flat(self, nodes: list[np.ndarray]) -> np.ndarray:
        """Indices into a flattened state, from some nodes for each field."""
        return np.concatenate([at * len(nodes) + i for i, at in enumerate(nodes)]).astype(np.int32)

    def _zero_matrix(self) -> PETSc.Mat:
        """A zero matrix with every entry that a form could touch, since PETSc drops unset ones."""
        if self.shape[1] == 1:
            return self.terms[0].mass.duplicate()
        form = ufl.inner(ufl.TrialFunction(self.space), ufl.TestFunction(self.space)) * ufl.dx
        matrix = dolfinx.fem.petsc.assemble_matrix(compile_form(form, self.comm))
        matrix.assemble()
        matrix.zeroEntries()
        return matrix

    def split(self, function: Any) -> list[Any]:
        return [function] if self.shape[1] == 1 else [function[i] for i in range(self.shape[1])]

    def coefficient(
        self, coefficient: Coefficient, key: str, lift: Any = None, *, as_written: bool = False
    ) -> Any:
        """The coefficient in UFL, continued beyond the fields' ranges unless `as_written`."""
        if as_written:
            return self.translate(coefficient, key, lift)
        return self.ranges.continued(
            partial(self.translate, coefficient, key, lift),
            dict(zip(self.spec.field, self.split(self.u))),
            depends_on(coefficient),
            transport=key.endswith((".diffusion", ".velocity", ".flux")),
        )

    def diffusive_flux(self, name: str, u: Any, *, as_written: bool = False) -> Any:
        """κ∇u, with the diffusion of the named field."""
        diffusion, key = self.spec.field[name].diffusion, f"field.{name}.diffusion"
        return self.coefficient(diffusion, key, lambda k: k * ufl.grad(u), as_written=as_written)

    def vector(self, name: str, key: str, *, as_written: bool = False) -> Any:
        """The named field's "velocity" or "flux"."""

        def lift(value: Any) -> Any:
            return value if value.ufl_shape else ufl.as_vector([value] * self.domain.gdim)

        value = getattr(self.spec.field[name], key)
        return self.coefficient(value, f"field.{name}.{key}", lift, as_written=as_written)

    def terms_of(self, field: int) -> list[TimeTerm]:
        """The time terms in a field's equation. All act on the same field."""
        return [term for term in self.terms if term.field == field]

    @property
    def kernels(self) -> list[list[Kernel]]:
        """For each field, the kernels of its time terms."""
        fields = map(self.terms_of, range(self.shape[1]))
        return [[kernel for term in terms for kernel in term.kernels] for terms in fields]

    @cached_property
    def orders(self) -> list[float]:
        """Every order that a time term acts like at some time."""
        return [order for term in self.terms for order in term.orders]

    @property
    def start_exponent(self) -> float:
        """β such that the solution starts like t^β, for smooth data."""
        own = [self.terms_of(i) for i in np.flatnonzero(self.dynamic).tolist()]
        least = min(max(term.orders[0] for term in terms) for terms in own)
        singular = max((term.orders[0] for term in self.terms if term.from_zero), default=0)
        return max(least - singular, min(least, LEAST_ORDER))

    def shifts(self, tau: float, t: float) -> list[Any]:
        """The factor of each time term's mass in an implicit Euler step of length τ: τ^−α."""
        return [term.shift(tau, t) for term in self.terms]

    @cached_property
    def forcing(self) -> Forcing:
        """What the data do in time."""
        return Forcing(self.spec, self._sample_points)

    def _sample_points(self, key: str) -> np.ndarray:
        """Positions of some nodes on which the coefficient with this key acts."""
        at: Any = slice(None)
        for conditions in self.conditions:
            label = key.removeprefix(f"{conditions.key}.").rpartition(".")[0]
            if key.startswith(f"{conditions.key}.") and label in conditions.parts:
                at = self.nodes.owned_among(conditions.parts[label].dofs(self.nodes.space))
        return self.nodes.scattered(at, FORCING_POINTS)

    @cached_property
    def may_grow(self) -> bool:
        """Whether a small disturbance could grow."""
        return structure.has_reactions(self.spec) or not self.is_pointwise

    @cached_property
    def has_moving_coefficients(self) -> bool:
        """Whether the Jacobian may depend on t itself."""
        moving = any(term.variable for term in self.terms)
        return moving or "t" in depends_on(structure.factors_of_fields(self.spec))

    @property
    def is_symmetric(self) -> bool:
        """Whether a step's Jacobian is symmetric."""
        nodal = any(term.variable and term.variable.is_nodal for term in self.terms)
        return structure.is_symmetric(self.spec) and not nodal

    def set_state(self, state: np.ndarray, t: float) -> None:
        """Make the forms, and the integrals in expressions, see this state."""
        self.values[: state.size] = state.ravel()
        self._state.scatter_forward()
        self.translate.set_time(t)
        self._integrals.update()

    def impose(self, state: np.ndarray, t: float) -> None:
        """Write the fixed Dirichlet values into a state."""
        for column, conditions in zip(state.T, self.conditions):
            conditions.impose(column, t)

    def tied_values(self, t: float) -> np.ndarray:
        """The values of the `tied` unknowns, for the state that was set last."""
        return np.concatenate([conditions.tied_values(t) for conditions in self.conditions])

    def _assemble(self, forms: FormSum) -> np.ndarray:
        self._sum[:] = 0
        forms.add_to_vector(self._sum)
        self._ghosted.scatter_reverse(la.InsertMode.add)
        return self._sum[: self.shape[0] * self.shape[1]].reshape(self.shape)

    def _add_product(self, matrix: PETSc.Mat, out: np.ndarray) -> None:
        matrix.mult(self._input, self._output)
        out += self._product

    def add_mass(self, term: TimeTerm, values: np.ndarray, out: np.ndarray) -> None:
        """out += M values, for nodal values of the field that the term acts on."""
        self._factor[:, term.of] = values
        self._add_product(term.mass, out)

    def add_stiffness(self, state: np.ndarray, out: np.ndarray) -> None:
        """out += K state."""
        self._factor[:] = state
        self._add_product(self._sparse_stiffness or self._stiffness, out)

    @cached_property
    def stiffness_bias(self) -> np.ndarray:
        """K's row sums over its diagonal. Where they should vanish, they show its rounding."""
        starts, _, values = (self._sparse_stiffness or self._stiffness).getValuesCSR()
        sums, filled = np.zeros(len(starts) - 1), np.diff(starts) > 0
        sums[filled] = np.add.reduceat(values, starts[:-1][filled], dtype=np.longdouble)
        diagonal = self._stiffness.getDiagonal()
        shares = np.divide(
            sums, diagonal.array_r, out=np.ones(len(sums)), where=diagonal.array_r != 0
        )
        diagonal.destroy()
        return shares.reshape(self.shape)

    def add_data(self, t: float, out: np.ndarray) -> None:
        """out += b + data(t)."""
        out += self._offset
        self._loads.add_to(out, t, sign=-1)
        if self._data:
            self.translate.set_time(t)
            out += self._assemble(self._data)

    def add_varying(self, state: np.ndarray, t: float, out: np.ndarray) -> None:
        """out += varying(state, t). If there is such a part, the state is then set."""
        if not self.has_constant_jacobian:
            self.set_state(state, t)
            out += self._assemble(self._varying)

    def residual(self, state: np.ndarray, t: float) -> np.ndarray:
        """R(U, t), Dirichlet rows included."""
        out = np.zeros(self.shape)
        self.add_stiffness(state, out)
        self.add_data(t, out)
        self.add_varying(state, t, out)
        return out

    def create_jacobian(self) -> PETSc.Mat:
        """A new matrix with the Jacobian's pattern, which the caller owns."""
        matrix = self._stiffness.duplicate()
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return matrix

    def jacobian(self, state: np.ndarray, t: float, shifts: list[Any], out: PETSc.Mat) -> None:
        """out = Σ shiftᵢ Mᵢ + ∂R/∂U with the integrals held fixed, Dirichlet rows included."""
        patterns = PETSc.Mat.Structure
        self._stiffness.copy(out, patterns.SAME_NONZERO_PATTERN)
        if self._slope:
            self.set_state(state, t)
            self._slope.add_to_matrix(out)
            out.assemble()
        single = self.shape[1] == 1
        pattern = patterns.SAME_NONZERO_PATTERN if single else patterns.SUBSET_NONZERO_PATTERN
        for shift, term in zip(shifts, self.terms):
            if np.ndim(shift):
                self._factor[:] = shift[:, None]
                (scaled := term.mass.copy()).diagonalScale(None, self._input)
                out.axpy(1.0, scaled, pattern)
                scaled.destroy()
            else:
                out.axpy(shift, term.mass, pattern)

    def coupling(self, state: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The rest of the Jacobian, Σ effectₖ ⊗ gradientₖ over the integrals, as those two stacks.

        In a tied row, the effect is that on the unknown less its value.
        """
        self.set_state(state, t)
        base, values = self._assemble(self._varying).copy(), self.tied_values(t)
        effects, gradients = np.zeros((2, len(self.couplings), *self.shape))
        for leaf, forms, effect, gradient in zip(
            self.couplings, self._gradients, effects, gradients
        ):
            gradient[:] = self._assemble(forms)
            value = self.nodes.integrals[leaf]
            size = max(abs(value), self.comm.allreduce(np.abs(gradient * state).sum()))
            step = DIFFERENCE_STEP * (size or self.comm.allreduce(np.abs(gradient).sum()) or 1.0)
            self._integrals.set(leaf, value + step)
            effect[:] = (self._assemble(self._varying) - base) / step
            effect.flat[self.tied] = (values - self.tied_values(t)) / step
            self._integrals.set(leaf, value)
        return effects, gradients

    @cached_property
    def _gradients(self) -> list[FormSum]:
        return [self._integrals.gradient(leaf) for leaf in self.couplings]

    def close(self) -> None:
        matrices = self._stiffness, self._sparse_stiffness, *(term.mass for term in self.terms)
        for owned in filter(None, (self._input, self._output, *matrices)):
            owned.destroy()
