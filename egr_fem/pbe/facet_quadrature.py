"""Quadrature on facets of the mesh, and the DOFs that lie on the molecular surface."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from egr_fem.geometry.facets import (
    facet_points,
    facet_shapes,
    facet_tables,
    geometry_element,
    tabulated,
    triangle_rule,
)
from egr_fem.geometry.mapping import mapped_points
from egr_fem.geometry.vectors import cross, dot, row, set_row, step
from egr_fem.model.atoms import Atoms
from egr_fem.pbe.vectors import accumulated, local_size, summed
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.jit.decorators import kernel, vector_kernel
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
        self.facets = np.array(facets, np.int64, order="C")
        self._reference, weights = triangle_rule(degree)
        self.points, self.normals, measure = facet_points(mesh, facets, self._reference)
        self.weights = measure * weights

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
        result = np.zeros(local_size(space))
        tables = facet_tables(space.element.basix_element, self._reference)
        _add_load(space.dofmap.list, self.facets, tables, density * self.weights, result)
        return result

    def jets(self, space: fem.FunctionSpace, nodal: Floats) -> Floats:
        """Return the value and the gradient (f, q, 4), in each facet's cell, of a function at the DOFs."""
        geometry = space.mesh.geometry
        slopes = facet_tables(geometry_element(space.mesh), self._reference)
        shapes = facet_tables(space.element.basix_element, self._reference)
        return _jets(geometry.x, cell_nodes(geometry), slopes, space.dofmap.list, shapes, self.facets, nodal)


@kernel
def _add_load(dofs: Indices, facets: Indices, tables: Floats, weighted: Floats, result: Floats) -> None:
    for f in range(len(facets)):
        for k in range(dofs.shape[1]):
            integral = 0.0
            for q in range(weighted.shape[1]):
                integral += weighted[f, q] * tables[facets[f, 1], q, k, 0]
            result[dofs[facets[f, 0], k]] += integral


@vector_kernel
def _jets(
    nodes: Floats,
    cells: Indices,
    slopes: Floats,
    dofs: Indices,
    shapes: Floats,
    facets: Indices,
    nodal: Floats,
) -> Floats:
    """`slopes` and `shapes` are the `facet_tables` of the geometry and of the function."""
    jets = np.empty((len(facets), shapes.shape[1], 4))
    own = np.empty(dofs.shape[1])
    positions = np.empty((cells.shape[1], 3))
    for f in range(len(facets)):
        cell, local = facets[f, 0], facets[f, 1]
        for k in range(len(own)):
            own[k] = nodal[dofs[cell, k]]
        for k in range(len(positions)):
            set_row(positions, k, row(nodes, cells[cell, k]))
        for q in range(shapes.shape[1]):
            value = r = s = t = 0.0
            for k in range(len(own)):
                value += own[k] * shapes[local, q, k, 0]
                r += own[k] * shapes[local, q, k, 1]
                s += own[k] * shapes[local, q, k, 2]
                t += own[k] * shapes[local, q, k, 3]
            a = b = c = (0.0, 0.0, 0.0)
            for k in range(len(positions)):
                a = step(a, slopes[local, q, k, 1], row(positions, k))
                b = step(b, slopes[local, q, k, 2], row(positions, k))
                c = step(c, slopes[local, q, k, 3], row(positions, k))
            # With a, b and c the columns of the Jacobian, the rows of its adjugate are these cross products.
            u, v, w = cross(b, c), cross(c, a), cross(a, b)
            inverse = 1 / dot(a, u)
            jets[f, q, 0] = value
            for axis in range(3):
                jets[f, q, 1 + axis] = inverse * (r * u[axis] + s * v[axis] + t * w[axis])
    return jets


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
        # Any one of the facets at a DOF can give its position.
        places = np.full(local_size(space), -1)
        places[space.dofmap.list[facets[:, :1], closures].ravel()] = np.arange(closures.size)
        self._dofs = np.flatnonzero(places >= 0)
        first = places[self._dofs]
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
