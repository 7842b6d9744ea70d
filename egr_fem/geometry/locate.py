"""Point location in a mesh of flat or quadratic tetrahedra.

The bulge of an edge is the offset of its middle node from the midpoint of its ends. With the barycentric
coordinates λ and the vertices v, a cell is the image of x = Σ λᵢ vᵢ + 4 Σ λᵢ λⱼ bulgeᵢⱼ.
"""

import numpy as np

from egr_fem.geometry.bins import sort_into_bins, within
from egr_fem.geometry.vectors import Vector, between, cross, distance, dot, minus, row, set_row, step
from egr_fem.model.mesh import EDGES
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

TOLERANCE = 1e-8
"""A point counts as inside a cell if none of its barycentric coordinates is below −TOLERANCE."""

RADIUS_MARGIN = 1.001
"""This factor enlarges a cell's bounding ball, so that rounding cannot exclude a point at a corner."""

BULGE_REACH = 1.5
"""A curved cell lies within this many times its largest bulge of the flat one, as 4 Σ λᵢ λⱼ ≤ 3/2."""

NEWTON_STEPS = 20
"""A point counts as outside if Newton's method needs more steps than this. A flat cell takes two."""


@kernel
def locate(nodes: Floats, cells: Indices, points: Floats) -> tuple[Indices, Floats]:
    """Find a cell that contains each point.

    Args:
        nodes: The positions (n, 3) of the mesh's nodes, in Å.
        cells: The corners (c, 4) of each cell. For quadratic cells the shape is (c, 10), and the nodes on the
            `EDGES` follow the corners.
        points: The points (p, 3) to be located, in Å.

    Returns:
        The cell (p,) of each point, or −1 if it lies in none, and its reference coordinates (p, 3) there.
    """
    bins = sort_into_bins(points, 1.0)
    found = np.empty(len(points), np.int64)
    containing = np.full(len(points), -1)
    reference = np.zeros((len(points), 3))
    corners = np.empty((4, 3))
    bulges = np.zeros((6, 3))
    for c in range(len(cells)):
        for k in range(4):
            set_row(corners, k, row(nodes, cells[c, k]))
        center = between(
            between(row(corners, 0), row(corners, 1), 0.5),
            between(row(corners, 2), row(corners, 3), 0.5),
            0.5,
        )
        radius = bulge = 0.0
        for k in range(4):
            radius = max(radius, distance(center, row(corners, k)))
        for e in range(cells.shape[1] - 4):
            middle = between(row(corners, EDGES[e, 0]), row(corners, EDGES[e, 1]), 0.5)
            set_row(bulges, e, minus(row(nodes, cells[c, 4 + e]), middle))
            bulge = max(bulge, distance(middle, row(nodes, cells[c, 4 + e])))
        reach = RADIUS_MARGIN * radius + BULGE_REACH * bulge
        hits = within(bins, center[0], center[1], center[2], reach, found)
        for p in found[:hits]:
            if containing[p] < 0:
                inside, at = _pull_back(corners, bulges, row(points, p))
                if inside:
                    containing[p] = c
                    set_row(reference, p, at)
    return containing, reference


@inner_kernel
def _pull_back(corners: Floats, bulges: Floats, x: Vector) -> tuple[bool, Vector]:
    """Return whether x lies in a cell, and its reference coordinates.

    The cell's map is inverted by Newton's method, starting from the centre.
    """
    at = (0.25, 0.25, 0.25)
    origin = row(corners, 0)
    for _ in range(NEWTON_STEPS):
        weights = (1 - at[0] - at[1] - at[2], at[0], at[1], at[2])
        residual = minus(x, origin)
        u = minus(row(corners, 1), origin)
        v = minus(row(corners, 2), origin)
        w = minus(row(corners, 3), origin)
        residual = step(step(step(residual, -at[0], u), -at[1], v), -at[2], w)
        for e in range(6):
            a = EDGES[e, 0]
            b = EDGES[e, 1]
            bulge = row(bulges, e)
            residual = step(residual, -4 * weights[a] * weights[b], bulge)
            # u, v and w are the Jacobian's columns. λ₀ falls as each of the three coordinates rises.
            first = weights[b] * (a == 0)
            u = step(u, 4 * (weights[b] * (a == 1) + weights[a] * (b == 1) - first), bulge)
            v = step(v, 4 * (weights[b] * (a == 2) + weights[a] * (b == 2) - first), bulge)
            w = step(w, 4 * (weights[a] * (b == 3) - first), bulge)
        change = (dot(residual, cross(v, w)), dot(residual, cross(w, u)), dot(residual, cross(u, v)))
        before = at
        at = step(at, 1 / dot(u, cross(v, w)), change)
        least = min(at[0], at[1], at[2], 1 - at[0] - at[1] - at[2])
        # Give up far outside the cell; `not >` also catches the NaN of a singular Jacobian.
        if distance(before, at) < TOLERANCE / 10 or not least > -1:
            return least > -TOLERANCE, at
    return False, at
