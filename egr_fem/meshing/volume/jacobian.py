"""A guaranteed lower bound on the Jacobian of a quadratic tetrahedron.

The Jacobian's determinant is a cubic, which lies above the least of its 20 Bernstein coefficients
(Johnen, Remacle and Geuzaine, J. Comput. Phys. 233, 359, 2013).
"""

import numpy as np

from egr_fem.geometry.vectors import Vector, between, cross, dot, minus, row
from egr_fem.runtime.arrays import Array
from egr_fem.runtime.compiled import inner_kernel, kernel

_NODE = np.array([[0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3]])
"""The node between two vertices, or the vertex itself."""


@kernel
def jacobian_bounds(nodes: Array, cells: Array) -> Array:
    """Return `jacobian_bound` for each of (m, 10) cells."""
    bounds = np.empty(len(cells))
    scratch = np.empty((4, 12))
    for c in range(len(cells)):
        bounds[c] = jacobian_bound(nodes, cells[c], scratch)
    return bounds


@inner_kernel
def jacobian_bound(nodes: Array, cell: Array, columns: Array) -> float:
    """Return the bound as a share of the flat cell's Jacobian. `columns` is (4, 12) scratch space."""
    origin = row(nodes, cell[0])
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
                least = min(least, 8 / 6 * total / flat)
    return least


@inner_kernel
def _control(nodes: Array, cell: Array, a: int, b: int) -> Vector:
    """Return the Bézier control point of the edge between two vertices."""
    return between(between(row(nodes, cell[a]), row(nodes, cell[b]), 0.5), row(nodes, cell[_NODE[a, b]]), 2.0)


@inner_kernel
def _mixed(m: Array, a: int, b: int, c: int) -> float:
    return dot(cross((m[a, 3], m[a, 4], m[a, 5]), (m[b, 6], m[b, 7], m[b, 8])), (m[c, 9], m[c, 10], m[c, 11]))
