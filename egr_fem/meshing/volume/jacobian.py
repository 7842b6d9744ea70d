"""A guaranteed lower bound on the Jacobian of a quadratic tetrahedron.

The Jacobian's determinant is a cubic, which lies above the least of its 20 Bernstein coefficients
(Johnen, Remacle and Geuzaine, J. Comput. Phys. 233, 359, 2013).
"""

import numpy as np

from egr_fem.geometry.vectors import Vector, between, cross, dot, minus, row
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.compiled import inner_kernel, kernel

_NODE = np.array([[0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3]])
"""The node between two vertices, or the vertex itself."""


@kernel
def jacobian_bounds(nodes: Floats, cells: Indices) -> Floats:
    """Return `jacobian_bound` for each of `cells` (m, 10) on `nodes` (n, 3)."""
    bounds = np.empty(len(cells))
    scratch = np.empty((4, 12))
    for c in range(len(cells)):
        bounds[c] = jacobian_bound(nodes, cells[c], scratch)
    return bounds


@inner_kernel
def jacobian_bound(nodes: Floats, cell: Indices, columns: Floats) -> float:
    """Return the bound as a share of the flat cell's Jacobian.

    Args:
        nodes: (n, 3), Å.
        cell: (10,) rows of `nodes`.
        columns: (4, 12) scratch space.
    """
    origin = row(nodes, cell[0])
    # The Jacobian's columns are linear in the cell. Row a gets half of each, at vertex a.
    for a in range(4):
        for k in range(1, 4):
            column = minus(_control(nodes, cell, a, k), _control(nodes, cell, a, 0))
            columns[a, 3 * k], columns[a, 3 * k + 1], columns[a, 3 * k + 2] = column
    first = minus(row(nodes, cell[1]), origin)
    second = minus(row(nodes, cell[2]), origin)
    flat = dot(cross(first, second), minus(row(nodes, cell[3]), origin))
    least = np.inf
    for a in range(4):
        for b in range(a, 4):
            for c in range(b, 4):
                total = _mixed(columns, a, b, c) + _mixed(columns, b, c, a) + _mixed(columns, c, a, b)
                total += _mixed(columns, a, c, b) + _mixed(columns, b, a, c) + _mixed(columns, c, b, a)
                # The coefficient is the mean of the six orders, and the 8 undoes the three halves.
                least = min(least, 8 / 6 * total / flat)
    return least


@inner_kernel
def _control(nodes: Floats, cell: Indices, a: int, b: int) -> Vector:
    """Return the Bézier control point of the edge between two vertices."""
    middle = between(row(nodes, cell[a]), row(nodes, cell[b]), 0.5)
    return between(middle, row(nodes, cell[_NODE[a, b]]), 2.0)


@inner_kernel
def _mixed(columns: Floats, a: int, b: int, c: int) -> float:
    """Return the determinant of the first column at vertex a, the second at b and the third at c."""
    first = (columns[a, 3], columns[a, 4], columns[a, 5])
    second = (columns[b, 6], columns[b, 7], columns[b, 8])
    third = (columns[c, 9], columns[c, 10], columns[c, 11])
    return dot(cross(first, second), third)
