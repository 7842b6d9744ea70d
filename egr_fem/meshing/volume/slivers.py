"""Improvement of the worst tetrahedra by moving their vertices.

`optimization` leaves a few slivers where a feature of the surface is smaller than its triangles, since it
moves no vertex of a surface. A single sliver can slow the linear solver, and the larger the molecule, the
worse its worst cell is.

The quality of a cell is its radius ratio, 3 × inradius / circumradius. The star of a vertex is the set of
cells that contain it.
"""

import math
from itertools import product

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.geometry.vectors import Vector, cross, distance, dot, minus, row, set_row, step, unit
from egr_fem.meshing.volume.jacobian import flat_jacobian
from egr_fem.model.mesh import STERN, Tetrahedra
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

POOR = 0.1
"""The interior vertices of a cell are moved if its radius ratio is below this."""

SLIVER = 0.05
"""If the ratio stays below this, vertices on a surface may move too, until the ratio reaches it."""

SURFACE_FREEDOM = 0.1
"""A vertex on a surface may move by at most this fraction of its longest edge."""

SWEEPS = 6
"""The number of passes over the poor cells. The first moves only interior vertices."""

HALVINGS = 6
"""The pattern search for a vertex's best position halves its step this many times."""

_STEPS = np.array([direction for direction in product((-1.0, 0.0, 1.0), repeat=3) if any(direction)])
_DIRECTIONS = _STEPS / np.linalg.norm(_STEPS, axis=1, keepdims=True)
"""The 26 directions of the pattern search, from the centre of a cube to its neighbours."""


def without_slivers(mesh: Tetrahedra, fixed: Mask) -> Tetrahedra:
    """Return the mesh with the vertices of its worst cells moved to better positions.

    Args:
        mesh: Flat, positively oriented cells. None becomes inverted.
        fixed: Whether (n,) each vertex must stay. That includes all which have further cells outside `mesh`.
    """
    nodes = mesh.nodes.copy()
    _improve_cells(nodes, mesh.cells, mesh.regions, cells_below(nodes, mesh.cells, POOR), fixed, _DIRECTIONS)
    return Tetrahedra(nodes, mesh.cells, mesh.regions)


@kernel
def cell_volumes(nodes: Floats, cells: Indices) -> Floats:
    """Return the signed volume (m,) of each flat cell, in Å³."""
    volumes = np.empty(len(cells))
    for c in range(len(cells)):
        volumes[c] = flat_jacobian(nodes, cells[c]) / 6
    return volumes


@kernel
def cells_below(nodes: Floats, cells: Indices, ratio: float) -> Indices:
    """Return the cells whose radius ratio is below `ratio`."""
    poor = np.empty(len(cells), np.int64)
    count = 0
    for c in range(len(cells)):
        poor[count] = c
        count += radius_ratio(nodes, cells[c]) < ratio
    return poor[:count]


@kernel
def _improve_cells(
    nodes: Floats, cells: Indices, regions: Indices, poor: Indices, fixed: Mask, directions: Floats
) -> None:
    """Move the vertices of the `poor` cells in place, except the `fixed` ones."""
    if not len(poor):
        return
    start, incident = group(cells.ravel(), len(nodes))
    for n in range(len(incident)):
        incident[n] //= 4
    original_nodes = nodes.copy()
    for sweep in range(SWEEPS):
        wanted = SLIVER if sweep else POOR
        for c in poor:
            for v in cells[c]:
                star = incident[start[v] : start[v + 1]]
                if fixed[v] or radius_ratio(nodes, cells[c]) >= wanted:
                    continue
                on_surface = False
                longest = 0.0
                for other in star:
                    on_surface |= regions[other] != regions[c]
                    for w in cells[other]:
                        longest = max(longest, distance(row(original_nodes, v), row(original_nodes, w)))
                if not on_surface:
                    _optimize_vertex(nodes, cells, star, v, row(original_nodes, v), longest, POOR, directions)
                # The cells of a thin Stern layer are flat because the layer is thin, so its surfaces stay.
                elif sweep and regions[c] != STERN:
                    _optimize_vertex(
                        nodes,
                        cells,
                        star,
                        v,
                        row(original_nodes, v),
                        SURFACE_FREEDOM * longest,
                        SLIVER,
                        directions,
                    )


@inner_kernel
def _optimize_vertex(
    nodes: Floats,
    cells: Indices,
    star: Indices,
    v: int,
    original: Vector,
    reach: float,
    enough: float,
    directions: Floats,
) -> None:
    """Move v within `reach` of `original` by a pattern search, until its `star` is good `enough`."""
    best = row(nodes, v)
    highest = _merit(nodes, cells, star, enough, 0.0)
    # If several cells are flat, few directions improve them all. That toward the star's centre usually does.
    inward = (0.0, 0.0, 0.0)
    for c in star:
        for w in cells[c]:
            inward = step(inward, 1.0, minus(row(nodes, w), best))
    length = reach / 4
    for _ in range(HALVINGS):
        for n in range(-1, len(directions)):
            trial = step(best, length, unit(inward) if n < 0 else row(directions, n))
            if highest == 1 or distance(trial, original) > reach:
                continue
            set_row(nodes, v, trial)
            merit = _merit(nodes, cells, star, enough, highest)
            if merit > highest:
                best = trial
                highest = merit
        length /= 2
    set_row(nodes, v, best)


@inner_kernel
def _merit(nodes: Floats, cells: Indices, star: Indices, enough: float, floor: float) -> float:
    """Return the product of min(radius ratio / `enough`, 1) over the `star`, or 0 if it is not above `floor`.

    Maximizing only the worst ratio would let all other cells sink to that level, for however small a gain.
    """
    merit = 1.0
    for c in star:
        merit *= min(radius_ratio(nodes, cells[c]) / enough, 1.0)
        if not merit > floor:
            return 0.0
    return merit


@inner_kernel
def radius_ratio(nodes: Floats, cell: Indices) -> float:
    """Return 3 × inradius / circumradius of a flat cell, with the sign of its volume."""
    origin = row(nodes, cell[0])
    a = minus(row(nodes, cell[1]), origin)
    b = minus(row(nodes, cell[2]), origin)
    c = minus(row(nodes, cell[3]), origin)
    ab = cross(a, b)
    bc = cross(b, c)
    ca = cross(c, a)
    fourth = step(step(ab, 1.0, bc), 1.0, ca)
    # With J six times the volume, the inradius is J/areas and the circumradius |offset|/2J.
    areas = _length(ab) + _length(bc) + _length(ca) + _length(fourth)
    offset = step(step(step((0.0, 0.0, 0.0), dot(a, a), bc), dot(b, b), ca), dot(c, c), ab)
    jacobian = dot(a, bc)
    scale = areas * _length(offset)
    return 6 * jacobian * abs(jacobian) / scale if scale > 0 else 0.0


@inner_kernel
def _length(a: Vector) -> float:
    return math.sqrt(dot(a, a))
