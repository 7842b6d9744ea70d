"""A guaranteed lower bound on a tetrahedron's Jacobian determinant, and its gradient in the node positions.

In a quadratic cell the determinant is a cubic polynomial. It is nowhere less than the smallest of its 20
Bernstein coefficients (Johnen, Remacle and Geuzaine, J. Comput. Phys. 233, 359, 2013).
"""

import math

import numpy as np

from egr_fem.geometry.vectors import Vector, area_normal, between, cross, dot, minus, row, set_row, step
from egr_fem.model.mesh import EDGES
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel

NODE = np.array([[0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3]])
"""NODE[a, b] is the node of a quadratic cell on the edge between vertices a and b. NODE[a, a] is a."""

WORK_ROWS = 32
"""The number of rows of the scratch array (WORK_ROWS, 3).

The first 12 rows hold the Jacobian's three columns at each vertex, and the other 20 the coefficients.
"""

_SUMS = 12
"""The row of the scratch array at which the Bernstein coefficients begin."""

# The determinant is the sum of λ_a λ_b λ_c det(first column at vertex a, second at b, third at c).
# A coefficient is the mean of those terms whose (a, b, c) differ only in their order.
_TRIPLES = np.indices((4, 4, 4)).reshape(3, -1).T.copy()
_, _COEFFICIENT, _TERMS = np.unique((4**_TRIPLES).sum(axis=1), return_inverse=True, return_counts=True)
_WEIGHT = 1.0 / _TERMS


@inner_kernel
def flat_jacobian(nodes: Floats, cell: Indices) -> float:
    """Return six times the signed volume of the flat tetrahedron on the first four nodes of `cell`."""
    origin = row(nodes, cell[0])
    normal = area_normal(origin, row(nodes, cell[1]), row(nodes, cell[2]))
    return dot(normal, minus(row(nodes, cell[3]), origin))


@inner_kernel
def shape(nodes: Floats, cell: Indices) -> float:
    """Return a cell's signed volume, divided by that of a regular one with the same mean square edge."""
    squares = 0.0
    for k in range(6):
        edge = minus(row(nodes, cell[EDGES[k, 0]]), row(nodes, cell[EDGES[k, 1]]))
        squares += dot(edge, edge)
    return math.sqrt(432) * flat_jacobian(nodes, cell) / (squares * math.sqrt(squares))


@inner_kernel
def jacobian_bound(nodes: Floats, cell: Indices, unit: float, work: Floats) -> tuple[float, int]:
    """Return the lower bound of the Jacobian divided by `unit`, and the number of the smallest coefficient.

    Args:
        nodes: The positions (n, 3) of the nodes, in Å.
        cell: The nodes (4,) of a flat cell, or (10,) of a quadratic one.
        unit: The Jacobian to compare with, in Å³. Its sign gives the orientation that the cell should have.
        work: Scratch space (WORK_ROWS, 3).
    """
    if len(cell) == 4:
        return flat_jacobian(nodes, cell) / unit, 0
    for a in range(4):
        origin = _control_point(nodes, cell, a, 0)
        for k in range(3):
            half = minus(_control_point(nodes, cell, a, k + 1), origin)
            set_row(work, 3 * a + k, step(half, 1.0, half))
    for j in range(len(_WEIGHT)):
        work[_SUMS + j, 0] = 0.0
    for a in range(4):
        for b in range(4):
            normal = cross(row(work, 3 * a), row(work, 3 * b + 1))
            for c in range(4):
                work[_SUMS + _COEFFICIENT[16 * a + 4 * b + c], 0] += dot(normal, row(work, 3 * c + 2))
    inverse = 1.0 / unit
    least = np.inf
    which = 0
    for j in range(len(_WEIGHT)):
        coefficient = work[_SUMS + j, 0] * _WEIGHT[j] * inverse
        if coefficient < least:
            least = coefficient
            which = j
    return least, which


@inner_kernel
def bound_with_slopes(nodes: Floats, cell: Indices, unit: float, work: Floats, slopes: Floats) -> float:
    """Return the bound of `jacobian_bound`, and write its gradient by each node's position to `slopes`.

    `slopes` has a row for each node of the cell, in 1/Å. The corners of a quadratic cell are taken to be
    fixed, so their rows are zero.
    """
    bound, which = jacobian_bound(nodes, cell, unit, work)
    for k in range(len(cell)):
        set_row(slopes, k, (0.0, 0.0, 0.0))
    if len(cell) == 4:
        for k in range(4):
            a = row(nodes, cell[(k + 1) % 4])
            b = row(nodes, cell[(k + 2) % 4])
            c = row(nodes, cell[(k + 3) % 4])
            _add(slopes, k, (1.0 if k % 2 else -1.0) / unit, area_normal(a, b, c))
        return bound
    # A column is twice a difference of control points, and these move twice as far as their nodes.
    scale = 4 * _WEIGHT[which] / unit
    for term in range(len(_TRIPLES)):
        if _COEFFICIENT[term] != which:
            continue
        for k in range(3):
            second = (k + 1) % 3
            third = (k + 2) % 3
            cofactor = cross(
                row(work, 3 * _TRIPLES[term, second] + second), row(work, 3 * _TRIPLES[term, third] + third)
            )
            _add(slopes, NODE[_TRIPLES[term, k], k + 1], scale, cofactor)
            _add(slopes, NODE[_TRIPLES[term, k], 0], -scale, cofactor)
    for k in range(4):
        set_row(slopes, k, (0.0, 0.0, 0.0))
    return bound


@inner_kernel
def _control_point(nodes: Floats, cell: Indices, a: int, b: int) -> Vector:
    """Return the Bézier control point of the edge between vertices a and b, or the vertex if a = b."""
    middle = between(row(nodes, cell[a]), row(nodes, cell[b]), 0.5)
    return between(middle, row(nodes, cell[NODE[a, b]]), 2.0)


@inner_kernel
def _add(array: Floats, index: int, factor: float, a: Vector) -> None:
    """Add factor × a to a row of `array`."""
    set_row(array, index, step(row(array, index), factor, a))
