"""Linear systems from UFL forms, in calls that all supported versions of DOLFINx have."""

from petsc4py import PETSc

from dolfinx import fem, la
from dolfinx.fem import petsc

PREFIX = "grounded_"
SMOOTHER = {
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
    "mg_levels_ksp_chebyshev_eigenvalues": "0.05,1",
    "pc_gamg_use_sa_esteig": False,
}
"""Scaled by the ℓ¹ norms of its rows, a matrix has no eigenvalue above 1. With estimated eigenvalues instead,
the multigrid can become indefinite on an adapted mesh, and conjugate gradients then fail."""


def assembled(form, **options):
    """Return a linear form as a function, whose values are its integrals against the basis."""
    (test,) = form.arguments()
    result = fem.Function(test.ufl_function_space())
    fem.assemble_vector(result.x.array, fem.form(form, **options))
    result.x.scatter_reverse(la.InsertMode.add)
    result.x.scatter_forward()
    return result


class GroundedSystem:
    """A symmetric bilinear form whose solutions vanish at some nodes, with its factors or its multigrid."""

    def __init__(self, form, grounded, *, direct=False):
        self.space = form.arguments()[0].ufl_function_space()
        self.condition = fem.dirichletbc(fem.Function(self.space), grounded)
        matrix = petsc.assemble_matrix(fem.form(form), bcs=[self.condition])
        matrix.assemble()
        self.ksp = PETSc.KSP().create(self.space.mesh.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setType("preonly" if direct else "cg")
        self.ksp.pc.setType("cholesky" if direct else "gamg")
        if direct:
            self.ksp.pc.setFactorSolverType("mumps")
        else:
            self.ksp.setOptionsPrefix(PREFIX)
            for name, value in SMOOTHER.items():
                PETSc.Options(PREFIX)[name] = value
            self.ksp.setFromOptions()
        self.ksp.setTolerances(rtol=1e-10)
        self.ksp.setErrorIfNotConverged(True)

    def solve(self, load):
        """Return the solution for the values of an `assembled` load."""
        right = fem.Function(self.space)
        right.x.array[:] = load.ravel()
        self.condition.set(right.x.array)
        solution = fem.Function(self.space)
        self.ksp.solve(right.x.petsc_vec, solution.x.petsc_vec)
        solution.x.scatter_forward()
        return solution
