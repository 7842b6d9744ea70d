"""The two finest levels of the multigrid preconditioner, as PETSc matrices.

The finest level multiplies by the cells' matrices. The next is the P1 space on the same mesh, whose matrix is
assembled.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from egr_fem.pbe.assembly import SparseMatrix
from egr_fem.pbe.cell_matrices import CellMatrices
from egr_fem.pbe.smoother import Smoother
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import kernel

PREFIX = "egr_"
"""The prefix of our PETSc options. One that the user has set, as in PETSC_OPTIONS, overrides ours."""

ROUNDING = 1e-12
"""A barycentric coordinate below this is the rounding error of a zero."""

_NEED_ENTRIES = ("pc_type", "mg_levels_pc_type")
"""With one of these options the user chooses another preconditioner, which gets an assembled matrix."""


class _Product:
    """The product of the finest level's PETSc matrix. It is the identity at the `fixed` DOFs."""

    def __init__(self, space: fem.FunctionSpace, fixed: Indices) -> None:
        self.cells: CellMatrices | None = None
        self._fixed = fixed
        self._values, self._image = (la.vector(space.dofmap.index_map) for _ in range(2))

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.cells
        given = x.array_r
        values = self._values.array
        image = self._image.array
        values[: len(given)] = given
        values[self._fixed] = 0.0
        self._values.scatter_forward()
        image[:] = 0.0
        self.cells.add_product(values, image)
        self._image.scatter_reverse(la.InsertMode.add)
        image[self._fixed] = given[self._fixed]
        y.array_w[:] = image[: len(given)]
        del matrix, x, y, given  # See `multigrid.calling_back`.


class Levels:
    """The matrices of the two finest levels, and the interpolation between them. All methods are collective.

    Args:
        space: The function space of the finest level.
        fixed: A mask of the DOFs, ghosts included, at which the solution is zero. With each such DOF, it must
            hold the vertices of its edge, facet or cell.

    Attributes:
        matrix: The finest level's matrix, which is valid after `update`.
    """

    def __init__(self, space: fem.FunctionSpace, fixed: Mask | None = None) -> None:
        topology = space.mesh.topology
        index_map = space.dofmap.index_map
        points = np.asarray(space.element.basix_element.points)
        self._weights = np.column_stack([1 - points.sum(axis=1), points])
        self._vertices = topology.connectivity(3, 0).array.reshape(-1, 4).astype(np.uint32)
        self._vertices.flags.writeable = space.dofmap.list.flags.writeable  # They share compiled kernels.
        self._fixed: Indices | None = None
        self._fixed_vertices: Indices | None = None
        vertex_map = topology.index_map(0)
        is_free = np.ones(vertex_map.size_local + vertex_map.num_ghosts, bool)
        if fixed is not None:
            is_free[self._vertices] = ~fixed[space.dofmap.list[:, :4]]
            self._fixed = np.flatnonzero(fixed[: index_map.size_local])
            self._fixed_vertices = np.flatnonzero(~is_free[: vertex_map.size_local])
        self._coarse = SparseMatrix(vertex_map, self._vertices)
        self._interpolation = _interpolation(space, self._weights, self._vertices, is_free)
        fixed_dofs = np.zeros(0, int) if self._fixed is None else self._fixed
        self._product = _Product(space, fixed_dofs)
        self._smoother = Smoother(space, fixed_dofs)
        self._assembled: SparseMatrix | None = None
        if any(name in PETSc.Options(PREFIX) for name in _NEED_ENTRIES):
            self._assembled = SparseMatrix(index_map, space.dofmap.list.view(np.uint32))
            self.matrix = self._assembled.matrix
        else:
            sizes = (index_map.size_local, index_map.size_global)
            self.matrix = PETSc.Mat().createPython((sizes, sizes), self._product, space.mesh.comm)
            self.matrix.setUp()

    def precondition(self, ksp: PETSc.KSP) -> None:
        """Give a new Krylov solver our options prefix and these levels."""
        ksp.setOptionsPrefix(PREFIX)
        ksp.pc.setType("mg")
        ksp.pc.setMGLevels(2)
        ksp.pc.setMGInterpolation(1, self._interpolation)
        smoothing = ksp.pc.getMGSmoother(1).pc
        smoothing.setType("python")
        smoothing.setPythonContext(self._smoother)
        ksp.pc.getMGCoarseSolve().setOperators(self._coarse.matrix)

    def update(self, cells: CellMatrices) -> None:
        """Make the sum of these cells' matrices the finest matrix, and derive the coarse one from it."""
        linear = cells.restricted(self._weights, self._vertices)
        self._coarse.fill(linear, self._fixed_vertices)
        self._smoother.update(cells, linear)
        if self._assembled:
            self._assembled.fill(cells, self._fixed)
        else:
            self._product.cells = cells
            self.matrix.assemble()  # This tells PETSc that the matrix has changed.

    def destroy(self) -> None:
        """Free the PETSc objects and the cells' matrices."""
        self._product.cells = None
        self._smoother.free()
        for part in (self.matrix, self._coarse.matrix, self._interpolation):
            part.destroy()


def _interpolation(space: fem.FunctionSpace, weights: Floats, vertices: Indices, is_free: Mask) -> PETSc.Mat:
    """Return the matrix that interpolates from the free vertices to all DOFs of `space`. It stores no zeros.

    `weights` (d, 4) are the barycentric coordinates of a cell's DOFs, and `vertices` (c, 4) its vertices.
    """
    vertex_map = space.mesh.topology.index_map(0)
    owned = space.dofmap.index_map.size_local
    numbers = vertex_map.local_to_global(np.arange(len(is_free), dtype=np.int32))
    dofs = space.dofmap.list.view(np.uint32)
    start, columns, values = _interpolation_rows(
        dofs, owned, weights, vertices, np.where(is_free, numbers, -1)
    )
    rows = (np.asarray(start, PETSc.IntType), np.asarray(columns, PETSc.IntType), values)
    return PETSc.Mat().createAIJ(
        ((owned, None), (vertex_map.size_local, None)), csr=rows, comm=space.mesh.comm
    )


@kernel
def _interpolation_rows(
    dofs: Indices, owned: int, weights: Floats, vertices: Indices, numbers: Indices
) -> tuple[Indices, Indices, Floats]:
    """Return the compressed rows of the `owned` DOFs. A vertex with a negative number has no column."""
    # Any one of a DOF's cells can supply its row.
    place = np.empty(owned, np.int64)
    for c in range(len(dofs)):
        for k in range(dofs.shape[1]):
            if dofs[c, k] < owned:
                place[dofs[c, k]] = c * dofs.shape[1] + k
    start = np.zeros(owned + 1, np.int64)
    columns = np.empty(4 * owned, np.int64)
    values = np.empty(4 * owned)
    filled = 0
    for dof in range(owned):
        c, k = divmod(place[dof], dofs.shape[1])
        for corner in range(4):
            if weights[k, corner] > ROUNDING and numbers[vertices[c, corner]] >= 0:
                columns[filled] = numbers[vertices[c, corner]]
                values[filled] = weights[k, corner]
                filled += 1
        start[dof + 1] = filled
    return start, columns[:filled], values[:filled]
