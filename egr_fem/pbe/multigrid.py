"""Conjugate gradients, preconditioned by multigrid.

From degree 2, the first coarse level is the P1 space on the same mesh. The levels below P1 are algebraic,
from PETSc's GAMG.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from egr_fem.pbe.vectors import with_ghosts
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import NumericalError

PREFIX = "egr_"
"""The prefix of our PETSc options. One that the user has set, as in PETSC_OPTIONS, overrides ours."""

TOLERANCE = 1e-7
"""The relative residual at which a solve stops. The energy's error is of second order in the field's."""

ROUNDING = 1e-12
"""A barycentric coordinate below this is the rounding error of a zero."""

_KRYLOV = {"ksp_type": "cg", "ksp_max_it": 500}
# After scaling by the absolute sums of its rows (ℓ¹ Jacobi), a matrix has no eigenvalue above 1. So this
# Chebyshev smoother keeps the preconditioner positive definite. One with estimated eigenvalues may not, and
# neither may Gauss-Seidel on many ranks.
_SMOOTHER = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}
_ALGEBRAIC = _SMOOTHER | {
    "mg_levels_ksp_max_it": 4,
    "mg_levels_ksp_chebyshev_eigenvalues": "0.03,1",
    "pc_type": "gamg",
    "pc_gamg_use_sa_esteig": False,
    "pc_gamg_threshold": 0.02,
    # Without these two, a large protein's coarse matrices become dense and take ten times as long to build.
    "pc_gamg_aggressive_coarsening": 2,
    "pc_gamg_threshold_scale": 0.3,
}
_TWO_LEVEL = _SMOOTHER | {
    "mg_levels_ksp_max_it": 2,
    "mg_levels_ksp_chebyshev_eigenvalues": "0.06,1",
    "pc_mg_galerkin": "both",
    "mg_coarse_ksp_type": "preonly",
    **{f"mg_coarse_{name}": value for name, value in _ALGEBRAIC.items()},
}


class LinearSolver:
    """Solves linear systems with one matrix. All methods are collective.

    The preconditioner is set up again only when the matrix has changed. The last solution is kept, as the
    starting guess of the next solve.

    Args:
        space: The function space on which the matrix is assembled.
        matrix: The matrix. The solver takes it over, and frees it in `destroy`.
    """

    def __init__(self, space: fem.FunctionSpace, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._space = space
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        self._ksp.setInitialGuessNonzero(True)
        self._load, self._solution = matrix.createVecs()
        add_levels(self._ksp, space)

    def solve(self, load: Floats) -> tuple[Floats, int]:
        """Return the solution, including ghost values, and the number of iterations.

        `load` is the right-hand side at this rank's DOFs, with the contributions of all ranks already summed.
        """
        self._load.array_w[:] = load[: self._load.getLocalSize()]
        self._rescale_start()
        with our_options(self._space, TOLERANCE):
            self._ksp.setFromOptions()
            self._ksp.solve(self._load, self._solution)
        reason = self._ksp.getConvergedReason()
        iterations = self._ksp.getIterationNumber()
        if reason <= 0:
            self._solution.zeroEntries()
            raise NumericalError(
                f"the linear solve did not converge ({reason_name(self._ksp, reason)} after {iterations} "
                "iterations); try a slightly different h, or less extreme dielectric constants"
            )
        return with_ghosts(self._space, self._solution.array_r), iterations

    def destroy(self) -> None:
        """Free the PETSc objects, the matrix included."""
        for part in (self._ksp, self._load, self._solution, self.matrix):
            part.destroy()

    def _rescale_start(self) -> None:
        """Scale the last solution to minimize the error in the energy norm, so it is no worse than zero."""
        image = self._load.duplicate()
        self.matrix.mult(self._solution, image)
        square = self._solution.dot(image)
        image.destroy()
        self._solution.scale(self._solution.dot(self._load) / square if square > 0 else 0.0)


def add_levels(ksp: PETSc.KSP, space: fem.FunctionSpace) -> None:
    """Give a new Krylov solver our options prefix and, from degree 2, the interpolation from P1."""
    ksp.setOptionsPrefix(PREFIX)
    if _has_coarse_level(space):
        interpolation = _interpolation(space)
        ksp.pc.setType("mg")
        ksp.pc.setMGLevels(2)
        ksp.pc.setMGInterpolation(1, interpolation)
        interpolation.destroy()


@contextmanager
def our_options(space: fem.FunctionSpace, tolerance: float) -> Iterator[None]:
    """Set our PETSc options for the duration of a `with` block, except those that the user has set.

    The block must include the solve itself, since PETSc reads some options only then.
    """
    options = PETSc.Options(PREFIX)
    wanted = _KRYLOV | {"ksp_rtol": tolerance} | (_TWO_LEVEL if _has_coarse_level(space) else _ALGEBRAIC)
    ours = {name: value for name, value in wanted.items() if name not in options}
    for name, value in ours.items():
        options[name] = value
    try:
        yield
    finally:
        for name in ours:
            del options[name]


def reason_name(solver: PETSc.KSP | PETSc.SNES, reason: int) -> str:
    """Return PETSc's name for the reason why a solver stopped."""
    return next((name for name, code in vars(solver.ConvergedReason).items() if code == reason), str(reason))


def _has_coarse_level(space: fem.FunctionSpace) -> bool:
    return space.element.basix_element.degree > 1


def _interpolation(space: fem.FunctionSpace) -> PETSc.Mat:
    """Return the matrix that interpolates from the vertices to all DOFs of `space`. It stores no zeros."""
    topology = space.mesh.topology
    dofs = space.dofmap.list
    owned = space.dofmap.index_map.size_local
    points = np.asarray(space.element.basix_element.points)
    vertex_map = topology.index_map(0)
    # A DOF's row holds its barycentric coordinates, which any one of its cells can supply.
    place = np.empty(dofs.max(initial=-1) + 1, np.int64)
    place[dofs.ravel()] = np.arange(dofs.size)
    cell, local = np.divmod(place[:owned], dofs.shape[1])
    weights = np.column_stack([1 - points.sum(axis=1), points])[local]
    vertices = topology.connectivity(3, 0).array.reshape(-1, 4)[cell]
    kept = weights > ROUNDING
    start = np.r_[0, kept.sum(axis=1).cumsum()].astype(PETSc.IntType)
    columns = vertex_map.local_to_global(vertices[kept]).astype(PETSc.IntType)
    sizes = (owned, None), (vertex_map.size_local, None)
    return PETSc.Mat().createAIJ(sizes, csr=(start, columns, weights[kept]), comm=space.mesh.comm)
