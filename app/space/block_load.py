"""The load vector ∫ f v dx on affine simplices, computed for a block of cells at a time.

A compiled form works on one cell, and spends most of its time on moving data and on the cell's
geometry. Here the volumes are kept, and the processor's vector lanes each take a cell. The
quadrature rule is the form's own, so the two agree to rounding.
"""

import ctypes
from string import Template
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from app.space.c_code import UnsupportedError, statements
from app.space.jit import compile_library

# A rule with few points is written out whole, so that a cell's sums stay in registers.
FEW_POINTS = 16
# Cells in a block: a few vector registers' worth, so that their work overlaps. Half as many do
# where the rule is written out, since its points overlap too.
LANES, LANES_FOR_FEW = 16, 8
CHUNK = 2**14  # cells measured at a time, to keep the temporaries small

_SOURCE = Template("""
#include <math.h>
#include <stdint.h>
enum { LANES = $lanes, POINTS = $points, GROUP = $group, NODES = $nodes, FIELDS = $fields };
static const double weights[POINTS] = $weights;
$tables
static inline __attribute__((always_inline))
void add_block(int64_t first, int count, const double *restrict volumes,
               const int32_t *restrict dofs, const double *restrict constants,
               const void *const *arrays, double *restrict out) {
  double sums[NODES][LANES] = {{0}};
  $declarations
  for (int l = 0; l < LANES; l++) {
    const int64_t cell = first + (l < count ? l : 0);
    $gathers
  }
  for (int group = 0; group < POINTS; group += GROUP) {
#pragma GCC unroll 1
    for (int l = 0; l < LANES; l++) {
#pragma GCC unroll 64
      for (int i = 0; i < GROUP; i++) {
        const int q = group + i;
        $body
        const double weighted = weights[q] * $value;
#pragma GCC unroll 64
        for (int a = 0; a < NODES; a++) sums[a][l] += test[q][a] * weighted;
      }
    }
  }
  for (int l = 0; l < count; l++)
    for (int a = 0; a < NODES; a++)
      out[(int64_t) dofs[(first + l) * NODES + a] * FIELDS + $field]
          += volumes[first + l] * sums[a][l];
}
void add_load(int64_t cells, const double *volumes, const int32_t *dofs, const double *constants,
              const void *const *arrays, double *out) {
  int64_t first = 0;
  for (; first + LANES <= cells; first += LANES)
    add_block(first, LANES, volumes, dofs, constants, arrays, out);
  if (first < cells) add_block(first, cells - first, volumes, dofs, constants, arrays, out);
}
""")
# The reads are volatile to keep them single: gather instructions are slower on many processors.
_GATHER = Template("""for (int a = 0; a < $nodes; a++) {
        const int64_t node = ((const int32_t *) arrays[2 * $i + 1])[cell * $nodes + a];
        nodal$i[a][l] = ((const volatile double *) arrays[2 * $i])[node * $stride + $part];
      }""")
_INTERPOLATE = Template("""double value$i = 0;
#pragma GCC unroll 64
        for (int a = 0; a < $nodes; a++) value$i += basis$i[q][a] * nodal$i[a][l];""")


class BlockLoad:
    """A linear form without derivatives, over all cells. Make one with `block_load`."""

    def __init__(self, form: ufl.Form, space: fem.FunctionSpace) -> None:
        (integral,) = form.integrals()
        self._space, grid = space, space.mesh
        self._points, weights = _rule(grid.basix_cell(), integral.metadata())
        self._constants: list[np.ndarray] = []  # views of their values
        self._tested: set[int] = set()
        # What is interpolated: values, each cell's nodes, the basis, the stride and the component.
        self._inputs: dict[Any, tuple[np.ndarray, np.ndarray, np.ndarray, int, int]] = {}
        lines, value = statements(integral.integrand(), self._leaf)
        if len(self._tested) != 1:
            raise UnsupportedError
        self._add = compile_library(self._source(weights, lines, value), grid.comm).add_load
        self._add.argtypes, self._add.restype = [ctypes.c_int64, *[ctypes.c_void_p] * 5], None
        self._numbers = np.zeros(len(self._constants))
        addresses = [array.ctypes.data for each in self._inputs.values() for array in each[:2]]
        volumes = _jacobian_determinants(grid)
        self._kept = volumes, space.dofmap.list, self._numbers, np.array(addresses, np.uintp)
        self._arguments = len(volumes), *(array.ctypes.data for array in self._kept)
        nodes = space.dofmap.index_map
        self._size = (nodes.size_local + nodes.num_ghosts) * space.dofmap.bs

    def add_to(self, ghosted: np.ndarray) -> None:
        """Add the owned cells' share, for the present values of the functions and constants."""
        assert ghosted.size == self._size and ghosted.dtype == float and ghosted.flags.c_contiguous
        self._numbers[:] = self._constants
        self._add(*self._arguments, ghosted.ctypes.data)

    def _leaf(self, terminal: Any, part: int) -> str:
        """The C for a component of a terminal; what it needs is noted."""
        if isinstance(terminal, ufl.Argument):  # the form is linear in it, so it is factored out
            self._tested.add(part)
            return "1.0"
        if isinstance(terminal, fem.Constant) and not terminal.ufl_shape:
            self._constants.append(terminal.value)
            return f"constants[{len(self._constants) - 1}]"
        if isinstance(terminal, fem.Function):
            key, space = (id(terminal), part), terminal.function_space
            found = terminal.x.array, space.dofmap.list, self._basis(space), space.dofmap.bs
        elif isinstance(terminal, ufl.SpatialCoordinate):
            key, geometry = (0, part), self._space.mesh.geometry
            barycentric = np.column_stack([1 - self._points.sum(axis=1), self._points])
            found = geometry.x, geometry.dofmaps[0], barycentric, 3
        else:
            raise UnsupportedError
        self._inputs.setdefault(key, (*found, part))
        return f"value{list(self._inputs).index(key)}"

    def _basis(self, space: fem.FunctionSpace) -> np.ndarray:
        """A Lagrange space's basis at the quadrature points: (points, nodes)."""
        element = space.element.basix_element
        if element.family != basix.ElementFamily.P:
            raise UnsupportedError
        return element.tabulate(0, self._points)[0, :, :, 0]

    def _source(self, weights: np.ndarray, lines: list[str], value: str) -> str:
        test, few = self._basis(self._space), len(weights) <= FEW_POINTS
        tables = {"test": test} | {f"basis{i}": e[2] for i, e in enumerate(self._inputs.values())}
        inputs = [
            {"i": i, "nodes": basis.shape[1], "stride": stride, "part": part}
            for i, (_, _, basis, stride, part) in enumerate(self._inputs.values())
        ]
        return _SOURCE.substitute(
            lanes=LANES_FOR_FEW if few else LANES,
            points=len(weights),
            group=len(weights) if few else 1,
            nodes=test.shape[1],
            fields=self._space.dofmap.bs,
            field=min(self._tested),
            weights=_initialiser(weights),
            tables="\n".join(
                f"static const double {name}[POINTS][{table.shape[1]}] = {_initialiser(table)};"
                for name, table in tables.items()
            ),
            declarations=" ".join(f"double nodal{e['i']}[{e['nodes']}][LANES];" for e in inputs),
            gathers="\n".join(map(_GATHER.substitute, inputs)),
            body="\n".join([*map(_INTERPOLATE.substitute, inputs), *lines]),
            value=value,
        )


def block_load(form: ufl.Form, space: fem.FunctionSpace) -> BlockLoad | None:
    """A fast way to assemble a linear form, or None if it needs the form compiler. Collective."""
    first, *others = form.integrals()
    is_plain = not others and first.integral_type() == "cell" and first.subdomain_data() is None
    if not (is_plain and space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()):
        return None
    try:
        return BlockLoad(form, space)
    except UnsupportedError:
        return None


def _rule(cell: basix.CellType, metadata: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The points and the weights that the form compiler takes for an integral."""
    scheme = metadata.get("quadrature_rule", "default")
    if scheme == "vertex":
        points = basix.geometry(cell)
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    if "quadrature_degree" not in metadata:
        raise UnsupportedError
    return basix.make_quadrature(cell, metadata["quadrature_degree"], basix.QuadratureType[scheme])


def _jacobian_determinants(grid: Any) -> np.ndarray:
    """Each owned cell's volume over the reference cell's, also on a line or a surface in space."""
    dim, x = grid.topology.dim, np.ascontiguousarray(grid.geometry.x.T)
    cells = grid.geometry.dofmaps[0][: grid.topology.index_map(dim).size_local]
    found = np.empty(len(cells))
    for start in range(0, len(cells), CHUNK):
        origin, *ends = (x.take(corner, axis=1) for corner in cells[start : start + CHUNK].T)
        a, *edges = (end - origin for end in ends)
        spanned = np.cross(a, edges[0], axis=0) if edges else a
        sizes = (spanned * edges[1]).sum(axis=0) if dim == 3 else np.hypot.reduce(spanned)
        found[start : start + CHUNK] = np.abs(sizes)
    return found


def _initialiser(table: np.ndarray) -> str:
    return repr(table.tolist()).replace("[", "{").replace("]", "}")
