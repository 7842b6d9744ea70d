"""The linear part of the equation in DOLFINx, with coefficients that can be set by region.

a(u, v) = ∫ ε ∇u·∇v + ∫ ε_s κ² u v + ∮ ε_s α u v. On the outer boundary, ∂ₙφ = −α φ with
α = (κ + 1/r) r̂·n holds exactly for a screened monopole, whatever its effective charge.
"""

from typing import NamedTuple, Self

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLUTE, SOLVENT, Domain
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.errors import NumericalError

JIT = {"timeout": 120, "cffi_extra_compile_args": ["-O2", "-g0"]}
"""Another run may be compiling the same form into the shared cache, so wait for it that many seconds."""


class Coefficients(NamedTuple):
    """ε in the solute and outside it, ε_s κ² where ions go, and the ε_s and κ of the boundary term."""

    solute: float = 0.0
    solvent: float = 0.0
    screening: float = 0.0
    boundary: float = 0.0
    kappa: float = 0.0

    @classmethod
    def of(cls, medium: Medium) -> Self:
        """Return those of a medium; nonlinear ions are no part of the form."""
        screening = 0.0 if medium.nonlinear else medium.eps_solvent * medium.kappa**2
        return cls(medium.eps_solute, medium.eps_solvent, screening, medium.eps_solvent, medium.kappa)

    def by_cell(self, regions: Indices) -> tuple[Floats, Floats]:
        """Return ε and the screening in cells of these regions."""
        eps = np.where(regions == SOLUTE, self.solute, self.solvent)
        return eps, np.where(regions == SOLVENT, self.screening, 0.0)


def volume_rule(degree: int) -> tuple[Floats, Floats]:
    """Return the points and weights of a rule with positive weights, which Basix's default lacks."""
    kind = basix.QuadratureType.xiao_gimbutas
    points, weights = basix.make_quadrature(basix.CellType.tetrahedron, degree, kind)
    return np.asarray(points), np.asarray(weights)


def stiffness_rule(element_degree: int) -> tuple[Floats, Floats]:
    """Return the lowest rule with which curved cells still reproduce a linear potential exactly."""
    return volume_rule(max(2, 2 * element_degree - 1))


def as_metadata(rule: tuple[Floats, Floats]) -> dict[str, str | Floats]:
    """Return a rule in the form that UFL's measures take."""
    return {"quadrature_rule": "custom", "quadrature_points": rule[0], "quadrature_weights": rule[1]}


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a form, or load it from the cache. Collective."""
    try:
        return fem.form(form, jit_options=JIT)
    except (TimeoutError, RuntimeError) as problem:
        raise NumericalError(
            "compiling a form failed. It needs a C compiler and Python.h; if an earlier run was killed, "
            f"remove the file that it left in the cache: {problem}"
        ) from problem


def add_to_matrix(matrix: PETSc.Mat, form: fem.Form) -> None:
    """Add a bilinear form to a matrix that has its sparsity. Collective."""
    petsc.assemble_matrix(matrix, form)  # type: ignore[arg-type]  # mypy sees one case of its dispatch
    matrix.assemble()


class Operator:
    """The form a on a Lagrange space. All methods are collective."""

    def __init__(self, domain: Domain, degree: int, center: Floats) -> None:
        mesh = domain.mesh
        self.space = fem.functionspace(mesh, ("Lagrange", degree))
        by_cell = fem.functionspace(mesh, ("DG", 0))
        self._regions = domain.regions
        self._cell_dofs = by_cell.dofmap.list[:, 0]
        self._eps = fem.Function(by_cell)
        self._screening = fem.Function(by_cell)
        self._boundary = fem.Constant(mesh, 0.0)
        self._kappa = fem.Constant(mesh, 0.0)
        self._argument = fem.Function(self.space)
        u = ufl.TrialFunction(self.space)
        v = ufl.TestFunction(self.space)
        offset = ufl.SpatialCoordinate(mesh) - fem.Constant(mesh, center)
        r = ufl.sqrt(ufl.dot(offset, offset))
        decay = (self._kappa + 1 / r) * abs(ufl.dot(offset, ufl.FacetNormal(mesh))) / r
        dx = ufl.dx(metadata=as_metadata(stiffness_rule(degree)))
        form = (self._eps * ufl.dot(ufl.grad(u), ufl.grad(v)) + self._screening * u * v) * dx
        form += self._boundary * decay * u * v * ufl.ds(degree=2 * degree)
        self._form = compile_form(form)
        self._action = compile_form(ufl.action(form, self._argument))

    def new_matrix(self) -> PETSc.Mat:
        """Return a matrix with the form's sparsity, which the caller must destroy."""
        return petsc.create_matrix(self._form)

    def assemble(self, matrix: PETSc.Mat, coefficients: Coefficients) -> None:
        """Fill a matrix from `new_matrix`, in place of what it held."""
        self._set(coefficients)
        matrix.zeroEntries()
        add_to_matrix(matrix, self._form)
        matrix.setOption(PETSc.Mat.Option.SPD, True)

    def action(self, coefficients: Coefficients, values: Floats) -> Floats:
        """Return a(u, ·) over this rank's cells, ghosts included and not yet summed over ranks."""
        self._set(coefficients)
        self._argument.x.array[:] = values
        return fem.assemble_vector(self._action).array

    def _set(self, coefficients: Coefficients) -> None:
        self._boundary.value[...] = coefficients.boundary
        self._kappa.value[...] = coefficients.kappa
        eps, screening = coefficients.by_cell(self._regions)
        self._eps.x.array[self._cell_dofs] = eps
        self._screening.x.array[self._cell_dofs] = screening
