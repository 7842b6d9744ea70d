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

from egr_fem.geometry.vectors import area_normal, cross, dot, minus, row, step
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.compat import cell_nodes, coordinate_element
from egr_fem.runtime.jit.decorators import kernel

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
    closures = np.array(element.entity_closure_dofs[2], np.int64)
    tables = facet_tables(element, reference)
    # On a facet, only the basis functions of its own nodes have a value or a tangential derivative.
    along = _VERTICES[CORNERS[:, 1:]] - _VERTICES[CORNERS[:, :1]]
    tables = np.concatenate([tables[..., :1], np.einsum("lqka,lta->lqkt", tables[..., 1:], along)], axis=3)
    tables = np.array([table[:, own] for table, own in zip(tables, closures, strict=True)])
    nodes = np.asarray(mesh.geometry.x, float)
    pairs = np.array(facets, np.int64, order="C")
    return FacetPoints(*_facet_points(nodes, cell_nodes(mesh.geometry), closures, pairs, tables.copy()))


def facet_tables(element: FiniteElement, reference: Floats) -> Floats:
    """Return the value and the three derivatives (4, q, dofs, 4) of a basis on each facet of the cell."""
    return np.array(
        [tabulated(element, 1, on_facet(local, reference)).transpose(1, 2, 0) for local in range(4)]
    ).copy()


@kernel
def _facet_points(
    nodes: Floats, cells: Indices, closures: Indices, facets: Indices, tables: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the arrays of `FacetPoints`.

    Row k of `closures` lists a cell's nodes on facet k, corners first. `tables` holds the values of their
    basis functions, and the derivatives along two edges.
    """
    points = np.empty((len(facets), tables.shape[1], 3))
    normals = np.empty_like(points)
    measure = np.empty(points.shape[:2])
    for f in range(len(facets)):
        cell, local = facets[f, 0], facets[f, 1]
        a = row(nodes, cells[cell, closures[local, 0]])
        flat = area_normal(
            a, row(nodes, cells[cell, closures[local, 1]]), row(nodes, cells[cell, closures[local, 2]])
        )
        # The cell's fourth vertex lies on the inner side of the facet.
        outward = -np.sign(dot(flat, minus(row(nodes, cells[cell, local]), a)))
        for q in range(tables.shape[1]):
            x = first = second = (0.0, 0.0, 0.0)
            for k in range(tables.shape[2]):
                node = row(nodes, cells[cell, closures[local, k]])
                x = step(x, tables[local, q, k, 0], node)
                first = step(first, tables[local, q, k, 1], node)
                second = step(second, tables[local, q, k, 2], node)
            normal = cross(first, second)
            measure[f, q] = np.sqrt(dot(normal, normal))
            for axis in range(3):
                points[f, q, axis] = x[axis]
                normals[f, q, axis] = outward / measure[f, q] * normal[axis]
    return points, normals, measure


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
    shapes: Floats = facet_tables(space.element.basix_element, reference)[..., 0][facets[:, 1]]
    return shapes
