"""Conjugate gradients, preconditioned by multigrid.

`levels` has the two finest levels. Those below P1 are algebraic, from PETSc's GAMG.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from dolfinx import fem

from egr_fem.pbe.levels import PREFIX, Levels
from egr_fem.pbe.vectors import with_ghosts
from egr_fem.runtime.arrays import Floats, Mask
from egr_fem.runtime.errors import NumericalError

TOLERANCE = 1e-7
"""The relative residual at which a solve stops. The energy's error is of second order in the field's."""

# After scaling by the absolute sums of its rows (ℓ¹ Jacobi), a matrix has no eigenvalue above 1. So these
# Chebyshev smoothers keep the preconditioner positive definite. One with estimated eigenvalues may not, and
# neither may Gauss-Seidel on many ranks.
_ALGEBRAIC = {
    "mg_levels_ksp_type": "chebyshev",
    "ksp_type": "preonly",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
    "mg_levels_ksp_max_it": 4,
    "mg_levels_ksp_chebyshev_eigenvalues": "0.03,1",
    "pc_type": "gamg",
    "pc_gamg_use_sa_esteig": False,
    "pc_gamg_threshold": 0.08,
    # Without these two, a large protein's coarse matrices become dense and take ten times as long to build.
    "pc_gamg_aggressive_coarsening": 2,
    "pc_gamg_threshold_scale": 0.3,
}
_OPTIONS = {
    "mg_levels_ksp_type": "chebyshev",
    "ksp_type": "cg",
    "ksp_max_it": 500,
    "mg_levels_ksp_max_it": 2,
    "mg_levels_ksp_chebyshev_eigenvalues": "0.06,1",
    **{f"mg_coarse_{name}": value for name, value in _ALGEBRAIC.items()},
}


class LinearSolver:
    """Solves linear systems with one matrix. All methods are collective.

    The preconditioner is set up again only when the matrix has changed.

    Args:
        space: The function space of the unknown.
        fixed: The DOFs at which it is zero, as for `Levels`.

    Attributes:
        levels: Their `update` sets the matrix, and must come before the first solve.
    """

    def __init__(self, space: fem.FunctionSpace, fixed: Mask | None = None) -> None:
        self.levels = Levels(space, fixed)
        self._space = space
        self._ksp = PETSc.KSP().create(space.mesh.comm)
        self._ksp.setOperators(self.levels.matrix)
        self._load, self._solution = self.levels.matrix.createVecs()
        self.levels.precondition(self._ksp)

    def solve(self, load: Floats, start: Floats | None = None) -> tuple[Floats, int]:
        """Return the solution, including ghost values, and the number of iterations.

        `load` is the right-hand side at this rank's DOFs, with the contributions of all ranks already summed.
        The iteration begins at the best multiple of `start`, or else of this solver's last solution.
        """
        self._load.array_w[:] = load[: self._load.getLocalSize()]
        if start is not None:
            self._solution.array_w[:] = start[: self._load.getLocalSize()]
        self._ksp.setInitialGuessNonzero(self._rescale_start())
        with our_options(TOLERANCE), calling_back(self._ksp, self._load, self._solution):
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
        for part in (self._ksp, self._load, self._solution, self.levels):
            part.destroy()

    def _rescale_start(self) -> bool:
        """Scale the start to minimize its error in the energy norm, and return whether it is not zero."""
        if self._solution.norm() == 0:
            return False
        image = self._load.duplicate()
        self.levels.matrix.mult(self._solution, image)
        square = self._solution.dot(image)
        image.destroy()
        self._solution.scale(self._solution.dot(self._load) / square if square > 0 else 0.0)
        return True


@contextmanager
def our_options(tolerance: float) -> Iterator[None]:
    """Set our PETSc options for the duration of a `with` block, except those that the user has set.

    The block must include the solve itself, since PETSc reads some options only then.
    """
    options = PETSc.Options(PREFIX)
    wanted = _OPTIONS | {"ksp_rtol": tolerance}
    ours = {name: value for name, value in wanted.items() if name not in options}
    for name, value in ours.items():
        options[name] = value
    try:
        yield
    finally:
        for name in ours:
            del options[name]


@contextmanager
def calling_back(*objects: PETSc.Object) -> Iterator[None]:
    """Run a PETSc solve that calls Python code, and raise that code's own exception, such as for Ctrl-C.

    An exception leaves PETSc's solver half way, and to destroy it then would crash the process. So the
    `objects` get a further reference, and are never freed.

    A callback that calls a kernel must end by deleting its names for PETSc's objects. numba keeps its
    callers' frames when it compiles, perhaps on one rank alone. If these held an object, the ranks would
    disagree on whether PETSc's communicator still exists, and would hang.
    """
    try:
        yield
    except BaseException as problem:
        for each in objects:
            each.incRef()
        if isinstance(problem, PETSc.Error) and problem.__cause__:
            raise problem.__cause__ from None
        raise


def reason_name(solver: PETSc.KSP | PETSc.SNES, reason: int) -> str:
    """Return PETSc's name for the reason why a solver stopped."""
    return next((name for name, code in vars(solver.ConvergedReason).items() if code == reason), str(reason))
