"""The geometry of selected facets of a DOLFINx mesh of flat or curved tetrahedra.

An array `facets` (f, 2) gives each facet as a cell and a local facet number, which is the number of the
opposite vertex. Normals point out of that cell. No function here communicates between ranks, or needs the
mesh's facet connectivity.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import basix
import numpy as np
from basix.finite_element import FiniteElement
from numpy.typing import ArrayLike

from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.compat import cell_nodes, coordinate_element

if TYPE_CHECKING:
    from dolfinx import fem
    from dolfinx.mesh import Mesh

CORNERS = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])
"""Row k lists the three vertices of a cell that lie on its local facet k."""

CENTER = np.array([[1 / 3, 1 / 3]])
"""The centre of the reference triangle."""

_CLOSURES = np.hstack([CORNERS, [[4, 5, 6], [4, 7, 8], [5, 7, 9], [6, 8, 9]]])
"""Row k lists the six nodes of a quadratic cell on facet k: the corners, then the edges' midpoints."""

_VERTICES = np.vstack([np.zeros(3), np.eye(3)])
"""The vertices of the reference tetrahedron."""


class FacetPoints(NamedTuple):
    """The geometry at q points on each of f facets.

    Attributes:
        points: The positions (f, q, 3).
        normals: The unit normals (f, q, 3).
        measure: The ratio (f, q) of the facet's area element to that of the reference triangle.
    """

    points: Floats
    normals: Floats
    measure: Floats


def triangle_rule(degree: int) -> tuple[Floats, Floats]:
    """Return the points (q, 2) and weights (q,) of a quadrature rule on the reference triangle.

    The rule is exact for polynomials up to `degree`, and its weights add up to 1/2.
    """
    points, weights = basix.make_quadrature(basix.CellType.triangle, degree)
    return np.asarray(points), np.asarray(weights)


def on_facet(local: int, reference: Floats) -> Floats:
    """Map the triangle's points `reference` (q, 2) onto facet `local` of the reference tetrahedron."""
    corners = _VERTICES[CORNERS[local]]
    return corners[0] + reference @ (corners[1:] - corners[0])


def geometry_element(mesh: Mesh) -> FiniteElement:
    """Return the Basix element of the coordinate map of `mesh`."""
    cmap = coordinate_element(mesh.geometry)
    variant = basix.LagrangeVariant(int(cmap.variant))
    return basix.create_element(basix.ElementFamily.P, basix.CellType.tetrahedron, cmap.degree, variant)


def tabulated(element: FiniteElement, order: int, points: ArrayLike) -> Floats:
    """Return the values (1, q, dofs) of the basis functions of `element` at the reference `points` (q, 3).

    If `order` is 1 instead of 0, the result is (4, q, dofs), and the three derivatives follow the values.
    """
    return np.asarray(element.tabulate(order, np.asarray(points)))[..., 0]


def facet_points(mesh: Mesh, facets: Indices, reference: Floats) -> FacetPoints:
    """Map the points `reference` (q, 2) of the reference triangle onto each of the `facets` (f, 2)."""
    element = geometry_element(mesh)
    dofmap = cell_nodes(mesh.geometry)
    points, normals = np.empty((2, len(facets), len(reference), 3))
    for local, (first, *others) in enumerate(CORNERS):
        rows = facets[:, 1] == local
        nodes = mesh.geometry.x[dofmap[facets[rows, 0]]]
        table = tabulated(element, 1, on_facet(local, reference))
        along = np.tensordot(_VERTICES[others] - _VERTICES[first], table[1:], 1)
        points[rows] = table[0] @ nodes
        edges = nodes[:, [*others, local]] - nodes[:, [first]]
        # The cell's fourth vertex lies on the inner side of the facet.
        outward = -np.sign(np.einsum("fx,fx->f", np.cross(edges[:, 0], edges[:, 1]), edges[:, 2]))
        normals[rows] = np.cross(along[0] @ nodes, along[1] @ nodes) * outward[:, None, None]
    measure = np.linalg.norm(normals, axis=2)
    return FacetPoints(points, normals / measure[..., None], measure)


def facet_centers(mesh: Mesh, facets: Indices) -> tuple[Floats, Floats, Floats]:
    """Return the centres (f, 3), the normals there (f, 3) and the areas (f,) of `facets` (f, 2)."""
    reference, weights = triangle_rule(4)
    at = facet_points(mesh, facets, np.vstack([CENTER, reference]))
    return at.points[:, 0].copy(), at.normals[:, 0].copy(), at.measure[:, 1:] @ weights


def typical_edges(areas: Floats) -> Floats:
    """Return the edge lengths of equilateral triangles with these areas."""
    return np.sqrt(4 / np.sqrt(3) * areas)


def facet_nodes(mesh: Mesh, facets: Indices) -> Indices:
    """Return the geometry nodes (f, 3) at the corners of `facets` (f, 2), in the order of `CORNERS`."""
    return cell_nodes(mesh.geometry)[facets[:, :1], CORNERS[facets[:, 1]]]


def facet_closures(mesh: Mesh, facets: Indices) -> Indices:
    """Return all geometry nodes on each of the `facets` (f, 2).

    On a flat mesh these are the corners (f, 3). On a quadratic mesh the result is (f, 6), and the corners are
    followed by the midpoints of the edges opposite them.
    """
    cells = cell_nodes(mesh.geometry)
    return cells[facets[:, :1], _CLOSURES[facets[:, 1], : 3 if cells.shape[1] == 4 else 6]]


def facet_vertices(mesh: Mesh, facets: Indices) -> Indices:
    """Return the geometry's nodes (f, 3) at the corners of `facets` (f, 2), anticlockwise from outside."""
    cells = cell_nodes(mesh.geometry)[facets[:, 0], :4]
    rows = np.arange(len(facets))
    vertices: Indices = cells[rows[:, None], CORNERS[facets[:, 1]]]
    opposite = mesh.geometry.x[cells[rows, facets[:, 1]]]
    a, b, c = (mesh.geometry.x[corner] - opposite for corner in vertices.T)
    inward = np.einsum("fx,fx->f", np.cross(a, b), c) < 0
    vertices[inward] = vertices[inward, ::-1]
    return vertices


def facet_corners(mesh: Mesh, facets: Indices) -> Floats:
    """Return the positions (f, 3, 3) of the corners of `facets` (f, 2), anticlockwise from outside."""
    corners: Floats = mesh.geometry.x[facet_vertices(mesh, facets)]
    return corners


def facet_shapes(space: fem.FunctionSpace, facets: Indices, reference: Floats) -> Floats:
    """Return the values (f, q, dofs) of `space`'s basis at the points `reference` (q, 2) of `facets`."""
    element = space.element.basix_element
    tables = np.array([element.tabulate(0, on_facet(local, reference)) for local in range(4)])
    values = tables[:, 0, :, :, 0]
    shapes: Floats = values[facets[:, 1]]
    return shapes
