"""Improvement of gmsh's tetrahedra by flips, by smoothing, and by splitting edges.

A cell's quality is its `shape_of`, which is 1 if it is regular. The facets on the boundary and between two
regions never change. gmsh's own optimizer takes several times as long, and would leave the wedges.

A wedge is a cell with a corner whose three edges all lie on a surface, as when two of its facets do. When the
mesh is curved onto a smooth surface, those three edges become tangent to one plane, and the Jacobian vanishes
at the corner. So an inner edge of each wedge is removed or split.
"""

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.geometry.vectors import Vector, between, minus, row, set_row, step
from egr_fem.meshing.volume.cavity import (
    CELLS,
    NO_CELL,
    VERTICES,
    CellMesh,
    cell_shape,
    facet,
    is_full,
    link,
    orient,
    replace_cavity,
    ring,
    shape_of,
    signed,
    unlinked,
)
from egr_fem.meshing.volume.smoothing import descend, smooth
from egr_fem.model.mesh import EDGES, Tetrahedra
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

FAIR = 0.35
"""Cells with a lower shape than this are flipped, and have their vertices smoothed."""

POOR = 0.12
"""If a cell's shape stays below this, one of its edges may be split at a new vertex."""

FLIP_GAIN = 1.01
SPLIT_GAIN = 1.3
"""An edit must raise the worst shape by these factors. So no flip is undone, and each new vertex pays."""

FLAT = 1e-6
"""No edit may leave a worse shape than this. One flat cell would else be flipped into another by rounding."""

WEDGE_FLIP = 0.3
"""A wedge is removed by a flip, which adds no unknowns, if that makes no shape worse than this."""

LONGEST_RING = 9
"""An edge with more cells around it is not flipped, since a fan of that many would be poor."""

SPLIT_STEPS = 6
"""The vertex that splits an edge takes this many steps of smoothing from the edge's midpoint."""

LIFT = 0.2
"""It may start from this share of the way from there to the centre of the ring around the edge."""

SWEEPS = 4
"""The number of passes over the cells. Wedges go in the second, after which no flip may make another."""

SMOOTHING_SWEEPS = 2
"""All free vertices are smoothed after each of this many first passes."""

_AT_CORNER = np.array([sum(1 << edge for edge in range(6) if k in EDGES[edge]) for k in range(4)])
"""For each corner of a cell, a bit mask of the three `EDGES` that meet there."""


def optimized(mesh: Tetrahedra, curved: Indices) -> Tetrahedra:
    """Return a mesh of better cells in the same regions, in which the old nodes keep their numbers.

    Args:
        mesh: Flat, positively oriented cells.
        curved: The vertices (m, 3) of the triangles on the surfaces that will be curved. No wedge remains on
            them, except one whose other edges all lie on the mesh's boundary.
    """
    triangles = np.ascontiguousarray(curved, np.int64)
    room = len(triangles) // 4 + 64
    while True:
        work = unlinked(mesh.nodes, mesh.cells, mesh.regions, room)
        if _optimize(work, triangles):
            break
        room *= 4
    rows = np.flatnonzero(work.labels != NO_CELL)
    cells = np.take(work.corners.reshape(-1, 4), rows, axis=0).astype(np.int64)
    return Tetrahedra(work.points[: work.counts[VERTICES]].copy(), cells, work.labels[rows])


@kernel
def _optimize(mesh: CellMesh, triangles: Indices) -> bool:
    """Do the work of `optimized`, and return False if the arrays are too short."""
    n = mesh.counts[VERTICES]
    link(
        mesh, np.zeros(n + 2, np.uint32), np.empty(4 * mesh.counts[CELLS], np.uint32), np.zeros(n, np.uint32)
    )
    for t in range(1, mesh.counts[CELLS]):
        if cell_shape(mesh.points, mesh.corners, t) < FLAT:
            orient(mesh, t)
    start, places = group(triangles.ravel(), len(mesh.points))
    for sweep in range(SWEEPS):
        for t in range(mesh.counts[CELLS]):
            if is_full(mesh):
                return False
            if mesh.labels[t] != NO_CELL and cell_shape(mesh.points, mesh.corners, t) < FAIR:
                _mend(mesh, t, sweep > 0, sweep > 1 and len(triangles) > 0)
        # No new cell is a wedge, since it has a free vertex. So one pass finds them all.
        for t in range(mesh.counts[CELLS] if sweep == 1 else 0):
            if is_full(mesh):
                return False
            wedge = mesh.labels[t] != NO_CELL and _is_wedge(mesh, t, triangles, start, places)
            if wedge and not _remove_edge(mesh, t, WEDGE_FLIP, wedge):
                _split_edge(mesh, t, -np.inf)
        for v in range(mesh.counts[VERTICES] if sweep < SMOOTHING_SWEEPS else 0):
            smooth(mesh, v)
    return True


@inner_kernel
def _mend(mesh: CellMesh, t: int, thorough: bool, avoid_wedges: bool) -> None:
    """Improve cell t by a flip. Failing that, if `thorough`, smooth its vertices or split an edge."""
    least = max(FLIP_GAIN * cell_shape(mesh.points, mesh.corners, t), FLAT)
    if (
        _remove_edge(mesh, t, least, avoid_wedges)
        or _remove_facet(mesh, t, least, avoid_wedges)
        or not thorough
    ):
        return
    for slot in range(4 * t, 4 * t + 4):
        smooth(mesh, signed(mesh.corners[slot]))
    shape = cell_shape(mesh.points, mesh.corners, t)
    if shape < POOR:
        _split_edge(mesh, t, max(SPLIT_GAIN * shape, FLAT))


@inner_kernel
def _is_wedge(mesh: CellMesh, t: int, triangles: Indices, start: Indices, places: Indices) -> bool:
    """Return whether cell t is a wedge. Vertex v is in the triangles places[start[v]:start[v + 1]] // 3."""
    corners = mesh.corners
    for slot in range(4 * t, 4 * t + 4):
        if not mesh.fixed[corners[slot]]:
            return False
    on_surface = 0
    for edge in range(6):
        a = corners[4 * t + EDGES[edge, 0]]
        b = corners[4 * t + EDGES[edge, 1]]
        for n in range(start[a], start[a + 1]):
            for k in range(3):
                on_surface |= (triangles[places[n] // 3, k] == b) << edge
    found = False
    for k in range(4):
        found |= on_surface & _AT_CORNER[k] == _AT_CORNER[k]
    return found


@inner_kernel
def _remove_edge(mesh: CellMesh, t: int, least: float, avoid_wedges: bool) -> bool:
    """Replace the cells around an edge of cell t by a fan, if all its shapes exceed `least`; tell if it did.

    With `avoid_wedges`, each new cell must have a free vertex.
    """
    points = mesh.points
    fixed = mesh.fixed
    around = mesh.facets
    for edge in range(6):
        a = signed(mesh.corners[4 * t + EDGES[edge, 0]])
        b = signed(mesh.corners[4 * t + EDGES[edge, 1]])
        count = ring(mesh, t, a, b)
        if not 0 < count <= LONGEST_RING:
            continue
        best = least
        apex = -1
        for first in range(count if count > 4 else count - 2):
            x = around[first, 0]
            worst = np.inf
            for n in range(first + 1, first + count - 1):
                y = around[n - count if n >= count else n, 0]
                z = around[n + 1 - count if n + 1 >= count else n + 1, 0]
                xs, ys, zs = row(points, x), row(points, y), row(points, z)
                worst = min(worst, shape_of(xs, ys, zs, row(points, b)), shape_of(xs, zs, ys, row(points, a)))
                if avoid_wedges and fixed[x] and fixed[y] and fixed[z] and (fixed[a] or fixed[b]):
                    worst = -np.inf
                if worst <= best:
                    break
            if worst > best:
                best = worst
                apex = signed(x)
        if apex >= 0:
            replace_cavity(mesh, count, apex)
            return True
    return False


@inner_kernel
def _remove_facet(mesh: CellMesh, t: int, least: float, avoid_wedges: bool) -> bool:
    """Replace cell t and a neighbour by three cells, on the terms of `_remove_edge`."""
    points = mesh.points
    corners = mesh.corners
    for slot in range(4 * t, 4 * t + 4):
        beyond = signed(mesh.neighbours[slot])
        if mesh.labels[beyond >> 2] != mesh.labels[t]:
            continue
        if avoid_wedges and mesh.fixed[corners[slot]] and mesh.fixed[corners[beyond]]:
            continue
        u, v, w = facet(corners, slot)
        x, y, z = row(points, u), row(points, v), row(points, w)
        a = row(points, corners[beyond])
        b = row(points, corners[slot])
        if min(shape_of(a, x, y, b), shape_of(a, y, z, b), shape_of(a, z, x, b)) > least:
            mesh.cavity[0] = t
            mesh.cavity[1] = beyond >> 2
            replace_cavity(mesh, signed(2), signed(corners[slot]))
            return True
    return False


@inner_kernel
def _split_edge(mesh: CellMesh, t: int, least: float) -> None:
    """Split the inner edge of cell t that gives the best worst shape, if that exceeds `least`."""
    best = least
    place = (0.0, 0.0, 0.0)
    ends = (signed(-1), signed(-1))
    for edge in range(6):
        a = signed(mesh.corners[4 * t + EDGES[edge, 0]])
        b = signed(mesh.corners[4 * t + EDGES[edge, 1]])
        count = ring(mesh, t, a, b)
        if count:
            x, worst = _best_place(mesh.points, mesh.facets, count, a, b)
            if worst > best:
                best = worst
                place = x
                ends = (a, b)
    if ends[0] >= 0:
        v = mesh.counts[VERTICES]
        mesh.counts[VERTICES] += 1
        set_row(mesh.points, v, place)
        replace_cavity(mesh, ring(mesh, t, ends[0], ends[1]), v)


@inner_kernel
def _best_place(points: Floats, facets: Indices, count: int, a: int, b: int) -> tuple[Vector, float]:
    """Return where to split the edge ab whose `ring` was just found, and the worst shape that results."""
    for n in range(count):
        y = facets[n, 0]
        z = facets[(n + 1) % count, 0]
        facets[count + n, 0], facets[count + n, 1], facets[count + n, 2] = a, y, z
        facets[2 * count + n, 0], facets[2 * count + n, 1], facets[2 * count + n, 2] = b, z, y
    x = between(row(points, a), row(points, b), 0.5)
    # If a cell is flat, so are its halves, and smoothing could not start. A step toward the ring lifts them.
    lifted = x
    for n in range(count):
        lifted = step(lifted, LIFT / count, minus(row(points, facets[n, 0]), x))
    if _worst_shape(points, facets, count, lifted) > _worst_shape(points, facets, count, x):
        x = lifted
    for _ in range(SPLIT_STEPS):
        x = descend(points, facets, count, 3 * count, x)
    return x, _worst_shape(points, facets, count, x)


@inner_kernel
def _worst_shape(points: Floats, facets: Indices, count: int, x: Vector) -> float:
    """Return the worst shape of the cells between x and the facets that `_best_place` has listed."""
    worst = np.inf
    for n in range(count, 3 * count):
        p, q, r = row(points, facets[n, 0]), row(points, facets[n, 1]), row(points, facets[n, 2])
        worst = min(worst, shape_of(p, q, r, x))
    return worst
