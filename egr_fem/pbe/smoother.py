"""The preconditioner B of the finest level's Chebyshev smoother: ℓ¹ Jacobi, but exact in thin cells.

Each cell adds the ℓ¹ norms of its matrix's rows to the diagonal of B. That cannot smooth across a thin cell,
which ties its DOFs together, as where a molecule grazes a membrane's face. So a thin cell adds its whole
matrix instead. Either way B − A is positive semidefinite, and B⁻¹A has no eigenvalue above 1.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from egr_fem.pbe.cell_matrices import CellMatrices
from egr_fem.pbe.vectors import local_size, summed
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import kernel
from egr_fem.runtime.jit.simd import LANES, load, store

THIN = 16.0
"""A cell is thin if the trace of its P1 matrix exceeds this many times the cube root of a 3 × 3 minor.

That ratio depends only on the cell's shape, and is 4.8 for a regular tetrahedron.
"""

MOST_THIN = 0.02
"""At most this share of a rank's cells count as thin, so that the factors of B stay small."""


class Smoother:
    """The context of a PETSc preconditioner that applies B⁻¹.

    Args:
        space: The function space.
        fixed: The owned DOFs at which the matrix is the identity.
    """

    def __init__(self, space: fem.FunctionSpace, fixed: Indices) -> None:
        self._space = space
        self._fixed = fixed
        self._inverse: Floats = np.zeros(0)
        self._tied: Indices = np.zeros(0, int)
        self._factors: tuple[PETSc.PC, PETSc.Vec, PETSc.Vec] | None = None

    def update(self, cells: CellMatrices, linear: CellMatrices) -> None:
        """Make B for these `cells`, whose restrictions to the P1 space are `linear`. Collective."""
        self.free()
        owned = self._space.dofmap.index_map.size_local
        norms = summed(self._space, cells.row_norms(local_size(self._space)))
        norms[self._fixed] = 1.0
        self._inverse = 1 / norms[:owned]
        thin = _thin_cells(linear)
        dofs = cells.dofs[thin].astype(np.int64)
        # Entries that involve another rank's DOF stay on the diagonal, so that B needs no communication.
        is_free = (dofs < owned) & ~np.isin(dofs, self._fixed)
        kept = is_free[:, :, None] & is_free[:, None, :]
        blocks = cells.unpacked(thin) * kept
        np.einsum("ckk->ck", blocks)[:] -= np.abs(blocks).sum(axis=2)
        self._tied = np.unique(dofs[is_free])
        if len(self._tied):
            places = np.searchsorted(self._tied, dofs)
            rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None, :])
            self._factors = _factorized(norms[self._tied], rows[kept], columns[kept], blocks[kept])

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to B⁻¹x. PETSc calls this."""
        given = x.array_r
        result = y.array_w
        np.multiply(given, self._inverse, out=result)
        if self._factors:
            cholesky, tied, solution = self._factors
            tied.array_w[:] = given[self._tied]
            cholesky.apply(tied, solution)
            result[self._tied] = solution.array_r

    def free(self) -> None:
        """Free the PETSc objects."""
        factors, self._factors = self._factors, None
        for part in factors or ():
            part.destroy()


def _thin_cells(linear: CellMatrices) -> Indices:
    """Return the cells that are `THIN`, given their P1 matrices."""
    thickness = _thickness(linear.entries)
    thin = np.flatnonzero(thickness < THIN**-3)
    return thin[np.argsort(thickness[thin])[: int(MOST_THIN * len(thickness))]]


@kernel
def _thickness(entries: Floats) -> Floats:
    """Return minor / trace³ for the P1 matrices with these `CellMatrices.entries`, and NaN in spare lanes."""
    ratios = np.empty((len(entries), LANES))
    for batch in range(len(entries)):
        ab, ac, bc = load(entries[batch], 1, 0), load(entries[batch], 3, 0), load(entries[batch], 4, 0)
        ad, bd, cd = load(entries[batch], 6, 0), load(entries[batch], 7, 0), load(entries[batch], 8, 0)
        aa = load(entries[batch], 0, 0) - ab - ac - ad
        bb = load(entries[batch], 2, 0) - ab - bc - bd
        cc = load(entries[batch], 5, 0) - ac - bc - cd
        trace = aa + bb + cc + load(entries[batch], 9, 0) - ad - bd - cd
        minor = aa * (bb * cc - bc * bc) - ab * (ab * cc - 2 * ac * bc) - ac * ac * bb
        store(ratios, batch, 0, minor / (trace * trace * trace))
    return ratios.ravel()


def _factorized(
    diagonal: Floats, rows: Indices, columns: Indices, entries: Floats
) -> tuple[PETSc.PC, PETSc.Vec, PETSc.Vec]:
    """Return the Cholesky factors of a `diagonal` plus `entries` that may repeat, and two work vectors."""
    size = len(diagonal)
    keys, places = np.unique(rows * size + columns, return_inverse=True)
    values = np.bincount(places, entries)
    values[np.searchsorted(keys, (size + 1) * np.arange(size))] += diagonal
    start = np.searchsorted(keys, size * np.arange(size + 1))
    table = (start.astype(PETSc.IntType), (keys % size).astype(PETSc.IntType), values)
    matrix = PETSc.Mat().createAIJ((size, size), csr=table, comm=PETSc.COMM_SELF)
    cholesky = PETSc.PC().create(PETSc.COMM_SELF)
    cholesky.setOperators(matrix)
    cholesky.setType("cholesky")
    cholesky.setFactorOrdering("nd")
    cholesky.setUp()
    vectors = matrix.createVecs()
    matrix.destroy()
    return cholesky, *vectors
