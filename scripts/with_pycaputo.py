"""The paper's example on a small mesh by pycaputo's trapezoidal rule; prints the centre's value.

The finite element system is a dense ODE, ∂^α U = M⁻¹(F(U) − κKU), with its exact Jacobian.
"""

import argparse

import numpy as np
from pycaputo.controller import make_fixed_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from scipy import sparse


def discretise(cells: int) -> tuple[np.ndarray, ...]:
    """Points and weights of a rule exact to degree 4, and there the inner basis functions."""
    g, w = np.polynomial.legendre.leggauss(3)
    a, b = (m.ravel() for m in np.meshgrid((g + 1) / 2, (g + 1) / 2))
    shapes = np.column_stack([1 - a, a * (1 - b), a * b])
    weights = np.outer(w, w).ravel() / 4 * a / cells**2
    index = np.arange((cells + 1) ** 2).reshape(cells + 1, -1)
    low, high = index[:-1, :-1].ravel(), index[1:, 1:].ravel()
    triangles = np.vstack([np.column_stack([low, low + side, high]) for side in (1, cells + 1)])
    nodes = np.column_stack(np.divmod(index.ravel(), cells + 1)) / cells
    corners = np.concatenate([nodes[triangles], np.ones((len(triangles), 3, 1))], axis=2)
    tables = np.zeros((3, len(triangles), len(a), len(nodes)))
    for cell, (vertices, inverse) in enumerate(zip(triangles, np.linalg.inv(corners))):
        for table, values in zip(tables, (shapes, inverse[0], inverse[1])):
            table[cell][:, vertices] = values
    phi, phi_x, phi_y = tables.reshape(3, -1, len(nodes))
    inner = index[1:-1, 1:-1].ravel()
    return (
        phi @ nodes,
        np.tile(weights, len(triangles)),
        *(t[:, inner] for t in (phi, phi_x, phi_y)),
    )


def solve(cells: int, steps: int, alpha: float) -> float:
    points, w, dense, phi_x, phi_y = discretise(cells)
    phi, (x, y) = sparse.csr_array(dense), points.T
    stiffness = phi_x.T * w @ phi_x + phi_y.T * w @ phi_y
    load = phi_x.T @ (w * 4 * (1 - 2 * x) * y * (1 - y)) + phi_y.T @ (
        w * 4 * (1 - 2 * y) * x * (1 - x)
    )
    inverse_mass = np.linalg.inv(dense.T * w @ dense)

    def source(_: float, u: np.ndarray) -> np.ndarray:
        v = phi @ u
        return inverse_mass @ (phi.T @ (w * 4 * (v - v * v * v)) - 0.1 * stiffness @ u)

    def jacobian(_: float, u: np.ndarray) -> np.ndarray:
        slope = sparse.diags_array(w * 4 * (1 - 3 * (phi @ u) ** 2))
        return inverse_mass @ ((phi.T @ slope @ phi).toarray() - 0.1 * stiffness)

    method = caputo.Trapezoidal(
        ds=(CaputoDerivative(alpha),) * len(load),
        control=make_fixed_controller(1 / steps, tfinal=1.0),
        source=source,
        source_jac=jacobian,
        y0=(np.linalg.solve(stiffness, load),),
    )
    *_, last = (e for e in evolve(method, dtinit=1 / steps) if isinstance(e, StepCompleted))
    return float(last.y[len(load) // 2])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, kind in (("cells", int), ("steps", int), ("alpha", float)):
        parser.add_argument(name, type=kind)
    print(repr(solve(**vars(parser.parse_args()))))
