"""Removing cells that have two facets on a smooth surface.

Curved onto it, such a cell would open to 180° at the edge between them, where its Jacobian vanishes.
Halving the opposite edge gives each facet a cell of its own.
"""

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.geometry.vectors import area_normal, between, distance, dot, minus, row, set_row, step, unit
from egr_fem.model.mesh import EDGES, Tetrahedra
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compiled import inner_kernel, kernel

BLUNT = -0.3
"""Cosine of the angle between two facets. A sharper wedge sits in a crease, and can stay."""


def without_wedges(mesh: Tetrahedra) -> Tetrahedra:
    """Halve the inner edge of each of a mesh's blunt wedges, unless it shares a cell with an earlier one."""
    flat = np.ascontiguousarray(mesh.cells, np.int64)
    regions = mesh.regions.astype(np.int32, copy=False)
    nodes, cells, parents = _without_wedges(np.ascontiguousarray(mesh.nodes), flat, regions)
    return Tetrahedra(nodes, cells, regions[parents])


@kernel
def _without_wedges(nodes: Floats, cells: Indices, regions: Indices) -> tuple[Floats, Indices, Indices]:
    """Return the new nodes and cells, and the old cell that each is or was cut from."""
    start, users = group(cells.ravel(), len(nodes))
    for n in range(len(users)):
        users[n] >>= 2
    ends = _blunt_wedges(nodes, cells, regions, start, users)
    new_nodes = np.empty((len(nodes) + len(ends), 3))
    for n in range(len(nodes)):
        set_row(new_nodes, n, row(nodes, n))
    # No cell is cut twice.
    new_cells = np.empty((2 * len(cells), 4), np.int64)
    parents = np.empty(2 * len(cells), np.int64)
    for c in range(len(cells)):
        parents[c] = c
        for k in range(4):
            new_cells[c, k] = cells[c, k]
    cut = np.zeros(len(cells), np.bool_)
    middle = len(nodes)
    count = len(cells)
    for e in range(len(ends)):
        a = ends[e, 0]
        b = ends[e, 1]
        last = count
        for c in users[start[a] : start[a + 1]]:
            if _has(cells, c, b):
                if cut[c]:
                    last = count
                    break
                parents[last] = c
                last += 1
        if last > count:
            _halve(new_nodes, new_cells, parents, count, last, a, b, middle, cut)
            middle += 1
            count = last
    return new_nodes[:middle], new_cells[:count], parents[:count]


@kernel
def _blunt_wedges(nodes: Floats, cells: Indices, regions: Indices, start: Indices, users: Indices) -> Indices:
    """Return the ends (n, 2) of their inner edges; vertex v is in the cells users[start[v]:start[v + 1]]."""
    first_region = np.zeros(len(nodes), np.int32)
    on_surface = np.zeros(len(nodes), np.bool_)
    for c in range(len(cells)):
        for k in range(4):
            if first_region[cells[c, k]] == 0:
                first_region[cells[c, k]] = regions[c]
            on_surface[cells[c, k]] |= first_region[cells[c, k]] != regions[c]
    ends = np.empty((len(cells), 2), np.int64)
    count = 0
    for c in range(len(cells)):
        enclosed = True
        for k in range(4):
            enclosed &= on_surface[cells[c, k]]
        inner = _only_inner_edge(cells, regions, start, users, c) if enclosed else -1
        if inner >= 0 and _cosine(nodes, cells[c], inner) < BLUNT:
            ends[count, 0] = cells[c, EDGES[inner, 0]]
            ends[count, 1] = cells[c, EDGES[inner, 1]]
            count += 1
    return ends[:count]


@inner_kernel
def _only_inner_edge(cells: Indices, regions: Indices, start: Indices, users: Indices, cell: int) -> int:
    """Return the one edge of a cell that touches no other region, or −1. Two facets have the other five."""
    inner = -1
    for edge in range(6):
        a = cells[cell, EDGES[edge, 0]]
        b = cells[cell, EDGES[edge, 1]]
        touches = False
        for n in range(start[a], start[a + 1]):
            if regions[users[n]] != regions[cell] and _has(cells, users[n], b):
                touches = True
                break
        if not touches:
            if inner >= 0:
                return -1
            inner = edge
    return inner


@inner_kernel
def _has(cells: Indices, cell: int, vertex: int) -> bool:
    found = False
    for k in range(4):
        found |= cells[cell, k] == vertex
    return found


@inner_kernel
def _cosine(nodes: Floats, cell: Indices, edge: int) -> float:
    """Return the cosine of the angle between the two facets that do not hold an edge."""
    # They meet at the opposite edge, and `EDGES` lists k opposite 5 − k.
    a = row(nodes, cell[EDGES[5 - edge, 0]])
    b = row(nodes, cell[EDGES[5 - edge, 1]])
    first = area_normal(a, b, row(nodes, cell[EDGES[edge, 0]]))
    second = area_normal(a, b, row(nodes, cell[EDGES[edge, 1]]))
    return dot(unit(first), unit(second))


@inner_kernel
def _halve(
    nodes: Floats,
    cells: Indices,
    parents: Indices,
    first: int,
    last: int,
    a: int,
    b: int,
    middle: int,
    cut: Mask,
) -> None:
    """Cut the cells parents[first:last] around the edge ab; their halves at b become cells[first:last]."""
    origin = between(row(nodes, a), row(nodes, b), 0.5)
    center = origin
    for n in range(first, last):
        c = parents[n]
        cut[c] = True
        for k in range(4):
            vertex = cells[c, k]
            cells[n, k] = middle if vertex == a else vertex
            cells[c, k] = middle if vertex == b else vertex
            # Each vertex of the ring around the edge is in two of the cells, and the ends cancel.
            center = step(center, 1 / (2 * (last - first)), minus(row(nodes, vertex), origin))
    # The new vertex moves toward the ring's centre, to where its worst cell is best.
    best = origin
    highest = -np.inf
    for tenth in range(11):
        set_row(nodes, middle, between(origin, center, tenth / 10))
        worst = np.inf
        for n in range(first, last):
            worst = min(worst, _shape(nodes, cells[n]), _shape(nodes, cells[parents[n]]))
        if worst > highest:
            highest = worst
            best = row(nodes, middle)
    set_row(nodes, middle, best)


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
