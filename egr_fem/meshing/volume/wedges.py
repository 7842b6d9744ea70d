"""Removing cells that have two facets on a smooth surface.

Curved onto it, such a cell would open to 180° at the edge between them, where its Jacobian vanishes.
Halving the opposite edge gives each facet a cell of its own.
"""

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.geometry.vectors import area_normal, between, distance, dot, minus, row, set_row, step
from egr_fem.meshing.surface.shells import compact
from egr_fem.model.mesh import EDGES, Tetrahedra
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compiled import inner_kernel, kernel

BLUNT = -0.3
"""Cosine of the angle between two facets. A sharper wedge sits in a crease, and can stay."""


def blunt_wedges(mesh: Tetrahedra, on_surface: Mask) -> Indices:
    """Return the ends (n, 2) of the edges of `mesh` to halve; `on_surface` (c, 6) marks its cells' edges."""
    # Two facets have five edges. The sixth lies opposite their hinge, and `EDGES` lists k opposite 5 − k.
    rows = np.flatnonzero(on_surface.sum(axis=1) == 5)
    inner = on_surface[rows].argmin(axis=1)
    ends = mesh.cells[rows[:, None], EDGES[inner]]
    hinge = mesh.cells[rows[:, None], EDGES[5 - inner]]
    axis = mesh.nodes[hinge[:, 1:]] - mesh.nodes[hinge[:, :1]]
    wings = np.cross(mesh.nodes[ends] - mesh.nodes[hinge[:, :1]], axis)
    wings /= np.linalg.norm(wings, axis=2, keepdims=True)
    blunt: Indices = ends[np.einsum("nx,nx->n", wings[:, 0], wings[:, 1]) < BLUNT]
    return blunt


def halve(mesh: Tetrahedra, ends: Indices) -> Tetrahedra:
    """Halve the inner edges `ends` (n, 2) of `mesh`, save those that share a cell with an earlier one."""
    nodes = np.vstack([mesh.nodes, mesh.nodes[ends].mean(axis=1)])
    cells = mesh.cells.copy()
    start, order = group(cells.ravel(), len(mesh.nodes))
    added, parents = _halve(nodes, cells, ends, start, order // 4)
    regions = np.r_[mesh.regions, mesh.regions[parents]]
    # The middles of the edges that were passed over belong to no cell.
    used_nodes, all_cells = compact(nodes, np.vstack([cells, added]))
    return Tetrahedra(used_nodes, all_cells, regions)


@kernel
def _halve(
    nodes: Floats, cells: Indices, ends: Indices, start: Indices, users: Indices
) -> tuple[Indices, Indices]:
    """The last nodes are the edges' middles. Return the new cells, and the cells that they were cut from."""
    added = np.empty_like(cells)
    parents = np.empty(2 * len(cells), np.int64)
    cut = np.zeros(len(cells), np.bool_)
    uncut = cells.copy()
    count = 0
    for e in range(len(ends)):
        a = ends[e, 0]
        b = ends[e, 1]
        middle = len(nodes) - len(ends) + e
        last = count
        free = True
        for c in users[start[a] : start[a + 1]]:
            if uncut[c, 0] == b or uncut[c, 1] == b or uncut[c, 2] == b or uncut[c, 3] == b:  # noqa: SIM109
                parents[last] = c
                last = last + 1
                free = free and not cut[c]
        if not free:
            continue
        for n in range(count, last):
            c = parents[n]
            cut[c] = True
            for k in range(4):
                added[n, k] = middle if cells[c, k] == a else cells[c, k]
                cells[c, k] = middle if cells[c, k] == b else cells[c, k]
        _settle(nodes, cells, added[count:last], parents[count:last], middle)
        count = last
    return added[:count], parents[:count]


@inner_kernel
def _settle(nodes: Floats, cells: Indices, added: Indices, parents: Indices, vertex: int) -> None:
    """Move a vertex toward the centre of its neighbours, to where its worst cell is best."""
    origin = row(nodes, vertex)
    center = origin
    best = origin
    for n in range(len(added)):
        for k in range(4):
            center = step(center, 1 / (2 * len(added)), minus(row(nodes, added[n, k]), origin))
    highest = -np.inf
    for tenth in range(11):
        set_row(nodes, vertex, between(origin, center, tenth / 10))
        worst = np.inf
        for n in range(len(added)):
            worst = min(worst, _shape(nodes, added[n]), _shape(nodes, cells[parents[n]]))
        if worst > highest:
            highest = worst
            best = row(nodes, vertex)
    set_row(nodes, vertex, best)


@inner_kernel
def _shape(nodes: Floats, cell: Indices) -> float:
    """Return a cell's signed volume over the cube of its edges' length, up to a factor."""
    a = row(nodes, cell[0])
    b = row(nodes, cell[1])
    c = row(nodes, cell[2])
    d = row(nodes, cell[3])
    length = (
        distance(a, b) + distance(a, c) + distance(a, d) + distance(b, c) + distance(b, d) + distance(c, d)
    )
    return dot(area_normal(a, b, c), minus(d, a)) / length**3
