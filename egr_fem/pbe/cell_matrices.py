"""A symmetric matrix that is kept as the sum of its cells' matrices, in single precision.

For quadratic elements this takes half the memory of a sparse matrix, is several times as fast to make and to
multiply by, and needs no sparsity pattern.

A cell keeps the lower triangle of its matrix A, row by row, with the sum m of each row in place of the
diagonal entry. Then (A x)ₖ = mₖ xₖ + Σⱼ Aₖⱼ (xⱼ − xₖ). So a constant stays in the null space of a stiffness
matrix, and the rounding acts only like a change of the permittivity in its seventh digit.
"""

from typing import NamedTuple, Self

import numpy as np

from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import kernel
from egr_fem.runtime.jit.simd import LANES, aligned, gather, load, magnitude, scatter_add, store, zeros


def packed(matrices: Floats) -> Floats:
    """Return the entries (..., d (d + 1) / 2) that are kept of symmetric `matrices` (..., d, d)."""
    rows, columns = np.tril_indices(matrices.shape[-1])
    entries = matrices[..., rows, columns]
    entries[..., rows == columns] = matrices.sum(axis=-1)
    return entries


class CellMatrices(NamedTuple):
    """The matrices of one rank's c cells. No method communicates between ranks.

    Attributes:
        dofs: The DOFs (c, d) of each cell, as unsigned integers.
        entries: The `packed` entries (batches, d (d + 1) / 2, LANES). Cell c is in lane c % LANES of batch
            c // LANES, and the unused lanes are zero.
    """

    dofs: Indices
    entries: Floats

    def add(self, cells: Indices, entries: Floats) -> None:
        """Add `packed` entries (m, d (d + 1) / 2) to the matrices of m cells, of which some may repeat."""
        _add(self.entries, np.asarray(cells, np.int64), np.ascontiguousarray(entries, np.float32))

    def unpacked(self, cells: Indices) -> Floats:
        """Return the whole matrices (m, d, d) of m cells."""
        size = self.dofs.shape[1]
        rows, columns = np.tril_indices(size)
        matrices = np.empty((len(cells), size, size))
        matrices[:, rows, columns] = matrices[:, columns, rows] = self.entries[
            cells // LANES, :, cells % LANES
        ]
        diagonal = np.einsum("ckk->ck", matrices)
        diagonal -= matrices.sum(axis=2) - diagonal
        return matrices

    def add_product(self, values: Floats, result: Floats) -> None:
        """Add the product with `values` to `result`. Both are given at the DOFs, ghosts included."""
        work = aligned((2 * self.dofs.shape[1], LANES))
        _add_product(self.dofs, self.entries.reshape(-1, LANES), values, work, result)

    def row_norms(self, size: int) -> Floats:
        """Return the sum of the magnitudes of all cells' entries in each of the `size` rows."""
        result = np.zeros(size)
        _add_row_norms(self.dofs, self.entries.reshape(-1, LANES), result)
        return result

    def restricted(self, weights: Floats, dofs: Indices) -> Self:
        """Return the Galerkin matrices Pᵀ A P of a coarser space with the `dofs` (c, e).

        Column j of P = `weights` (d, e) holds the values of coarse basis function j at a cell's DOFs.
        """
        rows, columns = np.tril_indices(len(weights))
        # Entry (k, j) stands for −(eₖ − eⱼ)(eₖ − eⱼ)ᵀ, and the sum of row k for eₖ eₖᵀ.
        is_sum = rows == columns
        vectors = weights[rows] - weights[columns] * ~is_sum[:, None]
        table = packed(np.einsum("n,na,nb->nab", np.where(is_sum, 1, -1), vectors, vectors))
        table[np.ix_(~is_sum, np.equal(*np.tril_indices(weights.shape[1])))] = 0.0  # Only rounding is there.
        return type(self)(dofs, _combined(self.entries, table.T.copy()))


@kernel
def _combined(entries: Floats, table: Floats) -> Floats:
    """Return the product of a `table` with each batch of `entries`. Most of the table is zero."""
    result = np.empty((len(entries), len(table), LANES), np.float32)
    for batch in range(len(entries)):
        given = entries[batch]
        combined = result[batch]
        for row in range(len(table)):
            sums = zeros()
            for n in range(table.shape[1]):
                if table[row, n]:
                    sums += table[row, n] * load(given, n, 0)
            store(combined, row, 0, sums)
    return result


@kernel
def _add(entries: Floats, cells: Indices, further: Floats) -> None:
    for m in range(len(cells)):
        for n in range(further.shape[1]):
            entries[cells[m] // LANES, n, cells[m] % LANES] += further[m, n]


@kernel
def _add_product(dofs: Indices, entries: Floats, values: Floats, work: Floats, result: Floats) -> None:
    """The rows of `work` hold the values at a batch's DOFs, and then the sums for them."""
    d = dofs.shape[1]
    row = 0
    for first in range(0, len(dofs), LANES):
        for k in range(d):
            own = gather(values, dofs, first, k, 1, 0)
            store(work, k, 0, own)
            sums = load(entries, row + k, 0) * own
            for j in range(k):
                flow = load(entries, row + j, 0) * (load(work, j, 0) - own)
                sums += flow
                store(work, d + j, 0, load(work, d + j, 0) - flow)
            store(work, d + k, 0, sums)
            row += k + 1
        for k in range(d):
            scatter_add(result, dofs, first, k, load(work, d + k, 0))


@kernel
def _add_row_norms(dofs: Indices, entries: Floats, result: Floats) -> None:
    d = dofs.shape[1]
    for first in range(0, len(dofs), LANES):
        start = first // LANES * (d * (d + 1) // 2)
        for k in range(d):
            diagonal = load(entries, start + k * (k + 1) // 2 + k, 0)
            others = zeros()
            for j in range(d):
                if j != k:
                    entry = load(entries, start + max(k, j) * (max(k, j) + 1) // 2 + min(k, j), 0)
                    diagonal -= entry
                    others += magnitude(entry)
            scatter_add(result, dofs, first, k, magnitude(diagonal) + others)
