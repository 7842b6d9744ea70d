"""Assembly of the volume terms of the bilinear form into a PETSc matrix, through compressed sparse rows.

DOLFINx's general assembler and sparsity pattern take about eight times as long as these kernels.
"""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from egr_fem.geometry.bins import group
from egr_fem.pbe.matrix_free import Cells, metric
from egr_fem.pbe.vectors import local_size, summed
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel
from egr_fem.runtime.jit.simd import LANES, aligned, load, store, total, zeros


class Pattern(NamedTuple):
    """The sparsity pattern of one rank's cells, as compressed sparse rows in the local numbering of the DOFs.

    The DOFs that share one of these cells with DOF i are columns[start[i] : start[i + 1]], in rising order.
    """

    start: Indices
    columns: Indices


def pattern_of(space: fem.FunctionSpace, cells: Cells) -> Pattern:
    """Return the sparsity pattern of this rank's `cells`, with a row for each owned and ghost DOF."""
    start, order = group(cells.dofs.ravel().astype(np.int64), local_size(space))
    return Pattern(*_sparsity(cells.dofs, start, order // cells.dofs.shape[1]))


def empty_matrix(space: fem.FunctionSpace, pattern: Pattern) -> PETSc.Mat:
    """Return a matrix preallocated for all ranks' patterns. The caller must destroy it. Collective."""
    index_map = space.dofmap.index_map
    owned = index_map.size_local
    lengths = np.diff(pattern.start)
    ghosts = (
        np.add.reduceat(pattern.columns >= owned, pattern.start[:-1], dtype=np.int64) if owned else lengths
    )
    # Other ranks' entries in a row may fall in PETSc's diagonal or off-diagonal block, so both get space.
    foreign = summed(space, lengths) - lengths
    diagonal_block = np.minimum(lengths - ghosts + foreign, owned)
    off_diagonal_block = np.minimum(ghosts + foreign, index_map.size_global - owned)
    nonzeros = diagonal_block[:owned].astype(PETSc.IntType), off_diagonal_block[:owned].astype(PETSc.IntType)
    sizes = (owned, index_map.size_global)
    matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=nonzeros if owned else None, comm=space.mesh.comm)
    numbers = index_map.local_to_global(np.arange(len(lengths), dtype=np.int32))
    to_global = PETSc.LGMap().create(numbers.astype(PETSc.IntType), comm=space.mesh.comm)
    matrix.setLGMap(to_global, to_global)
    to_global.destroy()
    return matrix


def add_cells(matrix: PETSc.Mat, pattern: Pattern, cells: Cells, eps: Floats, screening: Floats) -> None:
    """Add ∫ ε ∇u·∇v + screening u v over this rank's cells to `matrix`, which must be assembled afterwards.

    `eps` and `screening` have one value for each cell.
    """
    values = _entries(pattern, cells, eps, screening, aligned(cells.shapes.shape))
    matrix.setValuesLocalCSR(*(np.asarray(part, PETSc.IntType) for part in pattern), values, addv=True)


@kernel
def _sparsity(dofs: Indices, dof_cell_start: Indices, dof_cells: Indices) -> tuple[Indices, Indices]:
    """Return the arrays of a `Pattern`, given each cell's `dofs` and the lists of the cells at each DOF.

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
def _entries(pattern: Pattern, cells: Cells, eps: Floats, screening: Floats, fluxes: Floats) -> Floats:
    """Return the matrix's values, in the order of `pattern.columns`. `fluxes` is scratch space."""
    start, columns = pattern
    dofs = cells.dofs
    values = np.zeros(len(columns))
    positions = np.empty(len(start), np.uint32)
    local = np.empty((dofs.shape[1], dofs.shape[1]))
    for c in range(len(dofs)):
        _cell_matrix(cells, c, eps[c], screening[c], fluxes, local)
        for k in range(dofs.shape[1]):
            row = values[start[dofs[c, k]] :]
            row_columns = columns[start[dofs[c, k]] : start[dofs[c, k] + 1]]
            for n in range(len(row_columns)):
                positions[np.uint32(row_columns[n])] = n
            for j in range(dofs.shape[1]):
                row[positions[dofs[c, j]]] += local[k, j]
    return values


@inner_kernel
def _cell_matrix(cells: Cells, c: int, eps: float, screening: float, fluxes: Floats, local: Floats) -> None:
    """Write the element matrix of cell c to `local`. r, s and t are derivatives on the reference cell."""
    shapes = cells.shapes
    for q in range(0, shapes.shape[1], LANES):
        volume, rr, ss, tt, rs, rt, st = metric(cells, c, q)
        for k in range(0, len(shapes), 4):
            r = eps * load(shapes, k + 1, q)
            s = eps * load(shapes, k + 2, q)
            t = eps * load(shapes, k + 3, q)
            store(fluxes, k, q, screening * volume * load(shapes, k, q))
            store(fluxes, k + 1, q, rr * r + rs * s + rt * t)
            store(fluxes, k + 2, q, rs * r + ss * s + st * t)
            store(fluxes, k + 3, q, rt * r + st * s + tt * t)
    for k in range(len(local)):
        for j in range(k + 1):
            sums = zeros()
            for q in range(0, shapes.shape[1], LANES):
                for part in range(4):
                    sums += load(fluxes, 4 * k + part, q) * load(shapes, 4 * j + part, q)
            local[k, j] = local[j, k] = total(sums)
