"""The linear part of the equation, with coefficients that can be set by region.

a(u, v) = ∫ ε ∇u·∇v + ∫ ε_s κ² u v + ∮ ε_s α u v. On the outer boundary, ∂ₙφ = −α φ with
α = (κ + 1/r) r̂·n holds exactly for a screened monopole, whatever its effective charge.
"""

from functools import cached_property
from typing import NamedTuple, Self

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem

from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLUTE, SOLVENT, Domain
from egr_fem.pbe import assembly, matrix_free
from egr_fem.pbe.facet_quadrature import FacetRule
from egr_fem.pbe.vectors import accumulated, local_size
from egr_fem.runtime.arrays import Floats, Indices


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


class Operator:
    """The form a on a Lagrange space. Making it, `new_matrix` and `assemble` are collective.

    Attributes:
        cells: This rank's, tabulated.
    """

    def __init__(self, domain: Domain, degree: int, center: Floats) -> None:
        self.space = fem.functionspace(domain.mesh, ("Lagrange", degree))
        self.cells = matrix_free.cells_of(self.space, *stiffness_rule(degree))
        self._regions = domain.regions
        self._far_facets = domain.far_facets
        self._far_dofs = self.space.dofmap.list[domain.far_facets[:, 0]]
        self.follow(center)

    def follow(self, center: Floats) -> None:
        """Take in where the nodes are now, and the centre of the outer boundary. `cells` sees them anyway."""
        self._far = FacetRule(self.space.mesh, self._far_facets, 2 * self.space.element.basix_element.degree)
        self._far_shapes = self._far.shapes(self.space)
        offsets = self._far.points - center
        self._far_distances = np.linalg.norm(offsets, axis=2)
        self._far_cosines = np.abs(self._far.normal_part(offsets)) / self._far_distances

    def new_matrix(self) -> PETSc.Mat:
        """Return a matrix with room for the form, which the caller must destroy."""
        return assembly.empty_matrix(self.space, self._pattern)

    def assemble(self, matrix: PETSc.Mat, coefficients: Coefficients) -> None:
        """Fill a matrix from `new_matrix`, in place of what it held."""
        matrix.zeroEntries()
        assembly.add_cells(matrix, self._pattern, self.cells, *coefficients.by_cell(self._regions))
        if len(self._far_dofs):
            dofs = self._far_dofs.astype(PETSc.IntType)
            blocks = self._boundary_blocks(coefficients)
            matrix.setValuesLocalRCV(dofs, dofs, blocks.reshape(len(dofs), -1), addv=True)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)

    def action(self, coefficients: Coefficients, values: Floats) -> Floats:
        """Return a(u, ·) over this rank's cells, ghosts included and not yet summed over ranks."""
        return self.action_by_side(coefficients, values, values)[0]

    def action_by_side(
        self, coefficients: Coefficients, solute: Floats, solvent: Floats
    ) -> tuple[Floats, float]:
        """Return `action` and this rank's share of a(u, u), for a u that is given for each side."""
        in_solute = self._regions == SOLUTE
        image, square = matrix_free.action(
            self.cells, *coefficients.by_cell(self._regions), in_solute, solute, solvent
        )
        shares = self._boundary_blocks(coefficients) @ solvent[self._far_dofs][..., None]
        boundary = accumulated(self.space, self._far_dofs, shares)
        return image + boundary, square + float(boundary @ solvent)

    def diagonal(self, coefficients: Coefficients) -> Floats:
        """Return this rank's share of a(v, v), for each basis function v."""
        inner = matrix_free.diagonal(self.cells, *coefficients.by_cell(self._regions), local_size(self.space))
        shares = np.einsum("fkk->fk", self._boundary_blocks(coefficients))
        return inner + accumulated(self.space, self._far_dofs, shares)

    @cached_property
    def _pattern(self) -> assembly.Pattern:
        return assembly.pattern_of(self.space, self.cells)

    def _boundary_blocks(self, coefficients: Coefficients) -> Floats:
        """Return the matrix (f, d, d) of each facet of the outer boundary."""
        decay = (coefficients.kappa + 1 / self._far_distances) * self._far_cosines
        weights = coefficients.boundary * decay * self._far.weights
        return self._far_shapes.transpose(0, 2, 1) @ (weights[..., None] * self._far_shapes)
