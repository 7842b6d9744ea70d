"""Integrals of the nonlinear ions' density and pressure over the cells that ions can enter."""

import numpy as np
from dolfinx import fem

from egr_fem.pbe import matrix_free
from egr_fem.pbe.cell_matrices import CellMatrices, packed
from egr_fem.pbe.vectors import accumulated
from egr_fem.runtime.arrays import Floats, Mask

CHUNK = 8192
"""The matrices of this many cells are computed at a time, so that they stay in the processor's cache."""


class IonRule:
    """A quadrature rule with q points in each of this rank's m cells with ions. No method communicates.

    Args:
        space: A Lagrange space.
        table: Its cells, tabulated at the points of the rule.
        has_ions: Whether ions can enter each of those cells.
    """

    def __init__(self, space: fem.FunctionSpace, table: matrix_free.Cells, has_ions: Mask) -> None:
        self._cells = np.flatnonzero(has_ions)
        self._space = space
        self._dofs = space.dofmap.list.take(self._cells, axis=0)
        self._shapes = table.shapes[:, :, 0].copy()
        self._volumes = np.ascontiguousarray(matrix_free.point_volumes(table, self._cells))

    def values(self, nodal: Floats) -> Floats:
        """Return the values (m, q) of a function that is given at the DOFs."""
        return nodal.take(self._dofs) @ self._shapes.T

    def integral(self, density: Floats) -> float:
        """Return the integral of a `density` (m, q)."""
        return float(np.vdot(density, self._volumes))

    def load(self, density: Floats, power: int = 1) -> Floats:
        """Return ∫ density v^power for each basis function v."""
        return accumulated(self._space, self._dofs, (density * self._volumes) @ self._shapes**power)

    def add_mass(self, matrices: CellMatrices, density: Floats) -> None:
        """Add the form ∫ density u v to the cells' matrices."""
        products = packed(np.einsum("qk,qj->qkj", self._shapes, self._shapes))
        for first in range(0, len(self._cells), CHUNK):
            rows = slice(first, first + CHUNK)
            matrices.add(self._cells[rows], (density[rows] * self._volumes[rows]) @ products)
