"""The linear part of the equation, with coefficients by region.

a(u, v) = ∫ ε ∇u·∇v + ∫ ε κ² u v + ∮ ε α u v, where κ is zero in a region without ions. On the outer
boundary, ∂ₙφ = −α φ with α = (κ + 1/r) r̂·n holds exactly for a screened monopole of any effective charge.
"""

from typing import NamedTuple, Self

import basix
import numpy as np
from dolfinx import fem

from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLUTE, Domain
from egr_fem.model.regions import REGIONS, materials_of
from egr_fem.pbe import matrix_free
from egr_fem.pbe.cell_matrices import CellMatrices, packed
from egr_fem.pbe.facet_quadrature import FacetRule
from egr_fem.pbe.vectors import accumulated, local_size
from egr_fem.runtime.arrays import Floats, Indices


class Coefficients(NamedTuple):
    """The coefficients of the form a, as arrays that are indexed by a region's tag.

    Attributes:
        eps: The ε of the stiffness term.
        screening: The ε κ² of the mass term.
        boundary: The ε of the term on the outer boundary.
        kappa: The κ of that term.
    """

    eps: Floats
    screening: Floats
    boundary: Floats
    kappa: Floats

    @classmethod
    def of(cls, medium: Medium) -> Self:
        """Return the coefficients of a medium. Nonlinear ions are no part of the form."""
        eps, ions = materials_of(medium)
        kappa = medium.kappa * ions
        return cls(eps, np.zeros_like(eps) if medium.nonlinear else eps * kappa**2, eps, kappa)

    @classmethod
    def laplacian(cls, *tags: int) -> Self:
        """Return the coefficients of ∫ ∇u·∇v over the regions with these tags."""
        eps = np.isin(np.arange(max(REGIONS) + 1), tags).astype(float)
        return cls(eps, *np.zeros((3, len(eps))))

    def by_cell(self, regions: Indices) -> tuple[Floats, Floats]:
        """Return ε and ε κ² in cells with these tags."""
        return self.eps[regions], self.screening[regions]


def volume_rule(degree: int) -> tuple[Floats, Floats]:
    """Return the points and weights of a rule with positive weights, which Basix's default lacks."""
    kind = basix.QuadratureType.xiao_gimbutas
    points, weights = basix.make_quadrature(basix.CellType.tetrahedron, degree, kind)
    return np.asarray(points), np.asarray(weights)


def stiffness_rule(element_degree: int) -> tuple[Floats, Floats]:
    """Return the lowest rule with which curved cells still reproduce a linear potential exactly."""
    return volume_rule(max(2, 2 * element_degree - 1))


class Operator:
    """The form a on a Lagrange space. Only the constructor is collective.

    Attributes:
        space: The Lagrange space.
        cells: This rank's cells, with the basis tabulated at the quadrature points.
    """

    def __init__(self, domain: Domain, degree: int, center: Floats) -> None:
        self.space = fem.functionspace(domain.mesh, ("Lagrange", degree))
        self.cells = matrix_free.cells_of(self.space, *stiffness_rule(degree))
        self._regions = domain.regions
        self._far_facets = domain.far_facets
        self._far_dofs = self.space.dofmap.list[domain.far_facets[:, 0]]
        self.update_geometry(center)

    def update_geometry(self, center: Floats) -> None:
        """Update the outer boundary after the nodes have moved. `cells` holds a view of the nodes."""
        self._far = FacetRule(self.space.mesh, self._far_facets, 2 * self.space.element.basix_element.degree)
        self._far_shapes = self._far.shapes(self.space)
        offsets = self._far.points - center
        self._far_distances = np.linalg.norm(offsets, axis=2)
        self._far_cosines = np.abs(self._far.normal_part(offsets)) / self._far_distances

    def matrices(self, coefficients: Coefficients) -> CellMatrices:
        """Return the form's matrix in each of this rank's cells."""
        products = packed(matrix_free.basis_products(self.cells).transpose(2, 0, 1)).T
        entries = matrix_free.integrals(self.cells, *coefficients.by_cell(self._regions), products)
        matrices = CellMatrices(self.cells.dofs, entries)
        matrices.add(self._far_facets[:, 0], packed(self._boundary_blocks(coefficients)))
        return matrices

    def action(self, coefficients: Coefficients, values: Floats) -> Floats:
        """Return a(u, ·) over this rank's cells, ghosts included and not yet summed over ranks."""
        return self.action_by_side(coefficients, None, values)[0]

    def action_by_side(
        self, coefficients: Coefficients, solute: Floats | None, solvent: Floats
    ) -> tuple[Floats, float]:
        """Return `action` and this rank's share of a(u, u), for a u that may differ in the `solute`."""
        inner = None if solute is None else (self._regions == SOLUTE, solute)
        image, square = matrix_free.action(self.cells, *coefficients.by_cell(self._regions), solvent, inner)
        outermost = solvent[self._far_dofs][..., None]
        shares = self._boundary_blocks(coefficients) @ outermost
        np.add.at(image, self._far_dofs.ravel(), shares.ravel())
        return image, square + float(np.vdot(shares, outermost))

    def diagonal(self, coefficients: Coefficients) -> Floats:
        """Return this rank's share of a(v, v), for each basis function v."""
        inner = matrix_free.diagonal(self.cells, *coefficients.by_cell(self._regions), local_size(self.space))
        shares = np.einsum("fkk->fk", self._boundary_blocks(coefficients))
        return inner + accumulated(self.space, self._far_dofs, shares)

    def _boundary_blocks(self, coefficients: Coefficients) -> Floats:
        """Return the matrix (f, d, d) of each facet of the outer boundary."""
        regions = self._regions[self._far_facets[:, :1]]
        decay = (coefficients.kappa[regions] + 1 / self._far_distances) * self._far_cosines
        weights = coefficients.boundary[regions] * decay * self._far.weights
        return self._far_shapes.transpose(0, 2, 1) @ (weights[..., None] * self._far_shapes)
