"""The linear part of the equation in DOLFINx, with coefficients that can be set by region.

a(u, v) = ∫ ε ∇u·∇v + ∫ ε_s κ² u v + ∮ ε_s α u v. On the outer boundary, ∂ₙφ = −α φ with
α = (κ + 1/r) r̂·n holds exactly for a screened monopole, whatever its effective charge.
"""

from typing import Any, NamedTuple

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from egr_fem.model.mesh import SOLUTE, SOLVENT, Domain
from egr_fem.runtime.arrays import Array
from egr_fem.runtime.errors import NumericalError

JIT = {"timeout": 120, "cffi_extra_compile_args": ["-O2", "-g0"]}
"""Another run may be compiling the same form into the shared cache, so wait for it that many seconds."""


class Coefficients(NamedTuple):
    """ε in the solute and outside it, ε_s κ² where ions go, and the ε_s of the boundary term."""

    solute: float = 0.0
    solvent: float = 0.0
    screening: float = 0.0
    boundary: float = 0.0


def volume_rule(degree: int) -> dict[str, Any]:
    """Return the metadata of a quadrature rule with positive weights, which Basix's default lacks."""
    points, weights = basix.make_quadrature(
        basix.CellType.tetrahedron, degree, basix.QuadratureType.xiao_gimbutas
    )
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def compile_form(form: ufl.Form) -> Any:
    """Compile a form, or load it from the cache. Collective."""
    try:
        return fem.form(form, jit_options=JIT)
    except (TimeoutError, RuntimeError) as problem:
        raise NumericalError(
            "compiling a form failed. It needs a C compiler and Python.h; if an earlier run was killed, "
            f"remove the file that it left in the cache: {problem}"
        ) from problem


class Operator:
    """The form a on a Lagrange space. All methods are collective."""

    def __init__(self, domain: Domain, degree: int, kappa: float, center: Array) -> None:
        mesh = domain.mesh
        self._regions = domain.regions
        self.space = fem.functionspace(mesh, ("Lagrange", degree))
        by_cell = fem.functionspace(mesh, ("DG", 0))
        self._cell_dofs = by_cell.dofmap.list[:, 0]
        self._eps = fem.Function(by_cell)
        self._screening = fem.Function(by_cell)
        self._boundary = fem.Constant(mesh, 0.0)
        self._argument = fem.Function(self.space)
        u = ufl.TrialFunction(self.space)
        v = ufl.TestFunction(self.space)
        offset = ufl.SpatialCoordinate(mesh) - fem.Constant(mesh, center)
        r = ufl.sqrt(ufl.dot(offset, offset))
        decay = (fem.Constant(mesh, kappa) + 1 / r) * abs(ufl.dot(offset, ufl.FacetNormal(mesh))) / r
        # The lowest rule with which curved cells still reproduce a linear potential exactly.
        rule = volume_rule(2 * degree - 1 + (degree == 1))
        form = (self._eps * ufl.dot(ufl.grad(u), ufl.grad(v)) + self._screening * u * v) * ufl.dx(
            metadata=rule
        )
        form += self._boundary * decay * u * v * ufl.ds(degree=2 * degree)
        self._form = compile_form(form)
        self._action = compile_form(ufl.action(form, self._argument))

    def matrix(self, coefficients: Coefficients) -> PETSc.Mat:
        """Return the assembled matrix."""
        self._set(coefficients)
        matrix = petsc.assemble_matrix(self._form)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def action(self, coefficients: Coefficients, values: Array) -> Array:
        """Return a(u, ·) over this rank's cells, ghosts included and not yet summed over ranks."""
        self._set(coefficients)
        self._argument.x.array[:] = values
        load: Array = fem.assemble_vector(self._action).array.copy()
        return load

    def _set(self, coefficients: Coefficients) -> None:
        solute, solvent, screening, boundary = coefficients
        self._boundary.value[...] = boundary
        self._eps.x.array[self._cell_dofs] = np.where(self._regions == SOLUTE, solute, solvent)
        self._screening.x.array[self._cell_dofs] = np.where(self._regions == SOLVENT, screening, 0.0)
