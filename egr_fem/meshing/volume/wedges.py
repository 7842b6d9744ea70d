"""Removal of wedges, which are cells with a corner whose three edges all lie on a surface.

A cell with two facets on the surface is an example. When the mesh is curved onto a smooth surface, those
three edges become tangent to one plane, and the Jacobian vanishes at the corner. Splitting an interior edge
of the cell removes the problem, since each half then has an interior edge at that corner.
"""

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.geometry.vectors import area_normal, between, dot, minus, row, set_row, step, unit
from egr_fem.meshing.volume.jacobian import shape
from egr_fem.model.mesh import EDGES, Tetrahedra
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

_AT_CORNER = np.array([sum(1 << edge for edge in range(6) if k in EDGES[edge]) for k in range(4)])
"""For each corner of a cell, a bit mask of the three `EDGES` that meet there."""


def without_wedges(mesh: Tetrahedra, triangles: Indices, walls: Indices) -> Tetrahedra:
    """Return the mesh with all its wedges split.

    Args:
        mesh: A mesh of flat cells.
        triangles: The vertices (m, 3) of the triangles on the surfaces that will be curved. They do not
            change.
        walls: The vertices (w, 3) of the triangles on the mesh's boundary, which do not change either.
    """
    nodes = np.ascontiguousarray(mesh.nodes)
    cells: Indices = np.ascontiguousarray(mesh.cells, np.int64)
    regions = mesh.regions.astype(np.int32, copy=False)
    triangles = np.ascontiguousarray(triangles, np.int64)
    walls = np.ascontiguousarray(walls, np.int64)
    postponed = 1
    # The loop ends, since each pass removes an interior edge between two surface vertices and creates none.
    while postponed:
        nodes, cells, parents, postponed = _one_pass(nodes, cells, triangles, walls)
        regions = regions[parents]
    return Tetrahedra(nodes, cells, regions)


@kernel
def _one_pass(
    nodes: Floats, cells: Indices, triangles: Indices, walls: Indices
) -> tuple[Floats, Indices, Indices, int]:
    """Split the edges of as many wedges as possible, without splitting any cell twice.

    Returns:
        The new nodes, the new cells, the old cell from which each came, and the number of splits that were
        postponed because a cell at their edge had already been split.
    """
    start, incident = group(cells.ravel(), len(nodes))
    for n in range(len(incident)):
        incident[n] >>= 2
    ends = _edges_to_split(nodes, cells, triangles, walls)
    new_nodes = np.empty((len(nodes) + len(ends), 3))
    for n in range(len(nodes)):
        set_row(new_nodes, n, row(nodes, n))
    # No cell is split twice, so their number at most doubles.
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
        for c in incident[start[a] : start[a + 1]]:
            if _has(cells, c, b):
                if cut[c]:
                    last = count
                    break
                parents[last] = c
                last += 1
        if last > count:
            _split_edge(new_nodes, new_cells, parents, count, last, a, b, middle, cut)
            middle += 1
            count = last
    return new_nodes[:middle], new_cells[:count], parents[:count], len(new_nodes) - middle


@kernel
def _edges_to_split(nodes: Floats, cells: Indices, triangles: Indices, walls: Indices) -> Indices:
    """Return the ends (n, 2) of the edge to be split in each wedge."""
    start, incident = group(triangles.ravel(), len(nodes))
    for n in range(len(incident)):
        incident[n] //= 3
    wall_start, wall_incident = group(walls.ravel(), len(nodes))
    for n in range(len(wall_incident)):
        wall_incident[n] //= 3
    ends = np.empty((len(cells), 2), np.int64)
    count = 0
    for c in range(len(cells)):
        all_on_surface = True
        for k in range(4):
            all_on_surface &= start[cells[c, k] + 1] > start[cells[c, k]]
        if not all_on_surface:
            continue
        on_surface = _surface_edges(cells[c], triangles, start, incident)
        on_wall = _surface_edges(cells[c], walls, wall_start, wall_incident)
        inner = _edge_to_split(nodes, cells[c], on_surface, on_wall)
        if inner >= 0:
            ends[count, 0] = cells[c, EDGES[inner, 0]]
            ends[count, 1] = cells[c, EDGES[inner, 1]]
            count += 1
    return ends[:count]


@inner_kernel
def _surface_edges(cell: Indices, triangles: Indices, start: Indices, incident: Indices) -> int:
    """Return a bit mask of the cell's edges that lie on a surface.

    Vertex v belongs to the surface triangles incident[start[v]:start[v + 1]].
    """
    edges = 0
    for edge in range(6):
        a = cell[EDGES[edge, 0]]
        b = cell[EDGES[edge, 1]]
        for n in range(start[a], start[a + 1]):
            if _has(triangles, incident[n], b):
                edges |= 1 << edge
                break
    return edges


@inner_kernel
def _edge_to_split(nodes: Floats, cell: Indices, on_surface: int, on_wall: int) -> int:
    """Return the interior edge opposite a wedge's widest dihedral angle, or −1 for any other cell."""
    is_wedge = False
    for k in range(4):
        is_wedge |= on_surface & _AT_CORNER[k] == _AT_CORNER[k]
    chosen = -1
    least = np.inf
    for edge in range(6):
        if is_wedge and not (on_surface | on_wall) >> edge & 1:
            cosine = _dihedral_cosine(nodes, cell, edge)
            if cosine < least:
                least = cosine
                chosen = edge
    return chosen


@inner_kernel
def _has(cells: Indices, cell: int, vertex: int) -> bool:
    """Return whether `vertex` is in row `cell` of `cells`."""
    found = False
    for k in range(cells.shape[1]):
        found |= cells[cell, k] == vertex
    return found


@inner_kernel
def _dihedral_cosine(nodes: Floats, cell: Indices, edge: int) -> float:
    """Return the cosine of the dihedral angle between the two facets that do not contain `edge`."""
    # They meet at the opposite edge, and `EDGES` lists k opposite 5 − k.
    a = row(nodes, cell[EDGES[5 - edge, 0]])
    b = row(nodes, cell[EDGES[5 - edge, 1]])
    first = area_normal(a, b, row(nodes, cell[EDGES[edge, 0]]))
    second = area_normal(a, b, row(nodes, cell[EDGES[edge, 1]]))
    return dot(unit(first), unit(second))


@inner_kernel
def _split_edge(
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
    """Split the edge ab at the new node `middle`, together with the cells parents[first:last] around it.

    The halves at a replace those cells, and the halves at b become cells[first:last].
    """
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
    # Move the new vertex toward the ring's centre, as far as that improves the worst of its cells.
    best = origin
    highest = -np.inf
    for tenth in range(11):
        set_row(nodes, middle, between(origin, center, tenth / 10))
        worst = np.inf
        for n in range(first, last):
            worst = min(worst, shape(nodes, cells[n]), shape(nodes, cells[parents[n]]))
        # Along a line the worst shape has a single maximum, so the search can stop once it falls.
        if worst <= highest:
            break
        highest = worst
        best = row(nodes, middle)
    set_row(nodes, middle, best)
