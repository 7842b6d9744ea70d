"""Assembly of the cells' matrices into a sparse PETSc matrix, through compressed sparse rows.

DOLFINx's general assembler and sparsity pattern take about eight times as long as these kernels.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx.common import IndexMap

from egr_fem.geometry.bins import group
from egr_fem.pbe.cell_matrices import CellMatrices
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.index_maps import summed
from egr_fem.runtime.jit.decorators import kernel
from egr_fem.runtime.jit.simd import LANES


class SparseMatrix:
    """A PETSc matrix with room for the cells of all ranks. The constructor and `fill` are collective.

    Args:
        index_map: The map of the DOFs.
        dofs: The DOFs (c, d) of this rank's cells.

    Attributes:
        matrix: The matrix, which the caller must destroy.
    """

    def __init__(self, index_map: IndexMap, dofs: Indices) -> None:
        owned = index_map.size_local
        first, order = group(dofs.ravel().astype(np.int64), owned + index_map.num_ghosts)
        # The DOFs that share a cell with DOF i are columns[start[i] : start[i + 1]], in rising order.
        self._start, self._columns = _sparsity(dofs, first, order // dofs.shape[1])
        lengths = np.diff(self._start)
        ghosts = (
            np.add.reduceat(self._columns >= owned, self._start[:-1], dtype=np.int64) if owned else lengths
        )
        # Other ranks' entries in a row may fall in PETSc's diagonal or off-diagonal block, so both get space.
        foreign = summed(index_map, lengths) - lengths
        diagonal_block = np.minimum(lengths - ghosts + foreign, owned)
        off_diagonal_block = np.minimum(ghosts + foreign, index_map.size_global - owned)
        nonzeros = tuple(
            block[:owned].astype(PETSc.IntType) for block in (diagonal_block, off_diagonal_block)
        )
        sizes = (owned, index_map.size_global)
        self.matrix = PETSc.Mat().createAIJ(
            (sizes, sizes), nnz=nonzeros if owned else None, comm=index_map.comm
        )
        numbers = index_map.local_to_global(np.arange(len(lengths), dtype=np.int32))
        to_global = PETSc.LGMap().create(numbers.astype(PETSc.IntType), comm=index_map.comm)
        self.matrix.setLGMap(to_global, to_global)
        to_global.destroy()

    def fill(self, cells: CellMatrices, fixed: Indices | None = None) -> None:
        """Set the matrix to the sum of all ranks' `cells`, but to the identity at the owned DOFs `fixed`."""
        values = _entries(self._start, self._columns, cells.dofs, cells.entries)
        pattern = (np.asarray(part, PETSc.IntType) for part in (self._start, self._columns))
        self.matrix.zeroEntries()
        self.matrix.setValuesLocalCSR(*pattern, values, addv=True)
        self.matrix.assemble()
        if fixed is not None:
            self.matrix.zeroRowsColumnsLocal(fixed.astype(PETSc.IntType))
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)


@kernel
def _sparsity(dofs: Indices, dof_cell_start: Indices, dof_cells: Indices) -> tuple[Indices, Indices]:
    """Return `start` and `columns` of the pattern, given each cell's `dofs` and the cells at each DOF.

    A first pass counts the entries of each row, and a second fills them in. The pattern is symmetric, so it
    can be filled column by column, which leaves each row sorted.
    """
    size = len(dof_cell_start) - 1
    start = np.zeros(size + 2, np.int64)
    columns = np.empty(0, np.int32)
    for filling in (False, True):
        seen = np.full(size, -1, np.int32)
        for dof in range(size):
            for cell in dof_cells[dof_cell_start[dof] : dof_cell_start[dof + 1]]:
                for k in range(dofs.shape[1]):
                    other = dofs[cell, k]
                    is_new = seen[other] != dof
                    seen[other] = dof
                    if not filling:
                        start[dof + 2] += is_new
                    elif is_new:
                        columns[start[other + 1]] = dof
                        start[other + 1] += 1
        if not filling:
            for dof in range(size):
                start[dof + 2] += start[dof + 1]
            columns = np.empty(start[-1], np.int32)
    return start[:-1], columns


@kernel
def _entries(start: Indices, columns: Indices, dofs: Indices, entries: Floats) -> Floats:
    """Return the matrix's values in the order of `columns`, given the arrays of a `CellMatrices`."""
    values = np.zeros(len(columns))
    positions = np.empty(len(start), np.uint32)
    for c in range(len(dofs)):
        for k in range(dofs.shape[1]):
            for n in range(start[dofs[c, k]], start[dofs[c, k] + 1]):
                positions[np.uint32(columns[n])] = n
            diagonal = 0.0
            for j in range(dofs.shape[1]):
                place = max(k, j) * (max(k, j) + 1) // 2 + min(k, j)
                entry = np.float64(entries[c // LANES, place, c % LANES])
                values[positions[dofs[c, j]]] += entry
                diagonal += entry if j != k else 0.0
            values[positions[dofs[c, k]]] -= diagonal
    return values
