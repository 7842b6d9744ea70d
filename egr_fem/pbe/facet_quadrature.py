"""Quadrature on facets of the mesh, and the DOFs that lie on the molecular surface."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from egr_fem.geometry.facets import (
    facet_points,
    facet_shapes,
    geometry_element,
    on_facet,
    tabulated,
    triangle_rule,
)
from egr_fem.geometry.mapping import mapped_points
from egr_fem.model.atoms import Atoms
from egr_fem.pbe.vectors import accumulated, summed
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compat import cell_nodes
from egr_fem.summation.coulomb import singular_field


class FacetRule:
    """A quadrature rule with q points on each of f facets of this rank.

    Args:
        mesh: The mesh.
        facets: The cell and the local facet number (f, 2) of each facet.
        degree: The polynomial degree up to which the rule is exact on the reference triangle.

    Attributes:
        facets: The facets, as given.
        points: The positions (f, q, 3) of the quadrature points, in Å.
        normals: The unit normals (f, q, 3), which point out of the facet's cell.
        weights: The quadrature weights (f, q), in Å².
    """

    def __init__(self, mesh: Mesh, facets: Indices, degree: int) -> None:
        self.facets = facets
        self._reference, weights = triangle_rule(degree)
        self.points, self.normals, measure = facet_points(mesh, facets, self._reference)
        self.weights = measure * weights
        self._rows = [np.flatnonzero(facets[:, 1] == local) for local in range(4)]

    def singular_gradient(self, atoms: Atoms, eps: float) -> Floats:
        """Return the gradient (f, q, 3) of the atoms' Coulomb potential φ_c in the permittivity `eps`."""
        return singular_field(self.points.reshape(-1, 3), atoms, eps)[1].reshape(self.points.shape)

    def normal_part(self, vectors: Floats) -> Floats:
        """Return the normal components (f, q) of vectors (f, q, 3)."""
        return np.einsum("fqx,fqx->fq", vectors, self.normals)

    def shapes(self, space: fem.FunctionSpace) -> Floats:
        """Return the values (f, q, d) of the basis functions of each facet's cell."""
        return facet_shapes(space, self.facets, self._reference)

    def load(self, space: fem.FunctionSpace, density: Floats) -> Floats:
        """Return ∮ density v over this rank's facets for each basis function v, given `density` (f, q)."""
        dofs = space.dofmap.list[self.facets[:, 0]]
        contributions = np.empty(dofs.shape)
        for local, rows in enumerate(self._rows):
            shapes = tabulated(space.element.basix_element, 0, on_facet(local, self._reference))[0]
            contributions[rows] = (density[rows] * self.weights[rows]) @ shapes
        return accumulated(space, dofs, contributions)

    def gradients(self, space: fem.FunctionSpace, nodal: Floats) -> Floats:
        """Return the gradients (f, q, 3), in the facets' cells, of a function that is given at the DOFs."""
        geometry = space.mesh.geometry
        gradients = np.empty(self.points.shape)
        for local, rows in enumerate(self._rows):
            cells = self.facets[rows, 0]
            at = on_facet(local, self._reference)
            slopes = np.tensordot(
                nodal[space.dofmap.list[cells]], tabulated(space.element.basix_element, 1, at)[1:], (1, 2)
            )
            nodes = geometry.x[cell_nodes(geometry)[cells]]
            a, b, c = (table @ nodes for table in tabulated(geometry_element(space.mesh), 1, at)[1:])
            cofactors = np.cross(b, c), np.cross(c, a), np.cross(a, b)
            jacobians = np.einsum("fqx,fqx->fq", a, cofactors[0])
            gradients[rows] = sum((slopes[:, k] / jacobians)[..., None] * cofactors[k] for k in range(3))
        return gradients

    def values(self, space: fem.FunctionSpace, nodal: Floats) -> Floats:
        """Return the values (f, q) of a function that is given at the DOFs."""
        values = np.empty(self.weights.shape)
        for local, rows in enumerate(self._rows):
            shapes = tabulated(space.element.basix_element, 0, on_facet(local, self._reference))[0]
            values[rows] = nodal[space.dofmap.list[self.facets[rows, 0]]] @ shapes.T
        return values


class InterfaceDofs:
    """The DOFs of a function space that lie on the molecular surface. The constructor is collective.

    Args:
        space: A Lagrange space.
        facets: This rank's facets (f, 2) of the surface, each as a cell and a local facet number.
    """

    def __init__(self, space: fem.FunctionSpace, facets: Indices) -> None:
        element = space.element.basix_element
        closures = np.array(element.entity_closure_dofs[2])[facets[:, 1]]
        self._space = space
        self._dofs, first = np.unique(space.dofmap.list[facets[:, :1], closures], return_index=True)
        self._places = facets[first // closures.shape[1], 0], closures.ravel()[first]
        self._shapes = tabulated(geometry_element(space.mesh), 0, element.points)[0]
        # Every rank with a facet at a DOF computes its value, so the sum is divided by their number.
        self._multiplicity = summed(space, accumulated(space, self._dofs, np.ones(len(self._dofs))))

    @property
    def mask(self) -> Mask:
        """Whether each of this rank's DOFs, including ghosts, lies on the surface."""
        return self._multiplicity > 0

    def lifting(self, atoms: Atoms, eps: float) -> Floats:
        """Return the lifting L: φ_c at the DOFs on the surface, and zero at all others. Collective."""
        values, _ = singular_field(mapped_points(self._space.mesh, self._shapes, *self._places), atoms, eps)
        return summed(self._space, accumulated(self._space, self._dofs, values)) / np.maximum(
            self._multiplicity, 1
        )
