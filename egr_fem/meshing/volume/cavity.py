"""An editable mesh of tetrahedra, and the one operation that edits it.

A cavity is a set of cells. The operation removes them, and joins one vertex, the apex, to each facet of the
cavity's boundary. With a new apex that splits an edge, and with an old one it flips an edge or a facet. If
all new cells have positive volumes, they fill exactly the same space.

Slot 4t + k stands for corner k of cell t, and for the facet opposite that corner. Cell 0 stands for all that
lies outside the mesh. Indices are stored unsigned, which spares numba its test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.vectors import Vector, cross, dot, minus, row
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel

FACETS = np.array([[1, 3, 2], [0, 2, 3], [0, 3, 1], [0, 1, 2]], np.uint8)
"""The corners of the facet opposite each corner, anticlockwise as seen from inside the cell."""

NO_CELL = -1
"""The label of a row that holds no cell."""

VERTICES, CELLS, SPARE, STAMP = range(4)
"""The entries of `CellMesh.counts`."""

LARGEST_CAVITY = 400
"""The scratch arrays have space for this many cells around a vertex or an edge."""


class CellMesh(NamedTuple):
    """Tetrahedra with their neighbours. The arrays have space for n vertices and m cells.

    Attributes:
        points: The positions (n, 3) of the vertices, in Å.
        fixed: Whether (n,) each vertex lies on the mesh's boundary or between two labels.
        holders: One cell (n,) at each vertex.
        corners: The vertex (4m,) in each slot. All cells are positively oriented.
        neighbours: The slot (4m,) of the same facet in the cell on its other side.
        labels: The region (m,) of each cell, or `NO_CELL`.
        marks: The value (m,) of the stamp when each cell was last put into a cavity.
        spare: A stack (m,) of the rows whose cells have been removed.
        cavity: The cells of the current cavity.
        facets: Scratch space for rows of three vertices and a slot.
        counts: The numbers of vertices, of rows of cells and of `spare` rows, and the current stamp.
    """

    points: Floats
    fixed: Mask
    holders: Indices
    corners: Indices
    neighbours: Indices
    labels: Indices
    marks: Indices
    spare: Indices
    cavity: Indices
    facets: Indices
    counts: Indices


def unlinked(nodes: Floats, cells: Indices, labels: Indices, room: int) -> CellMesh:
    """Return a copy of these cells with `room` for more vertices. `link` must then find the neighbours."""
    n = len(nodes)
    m = len(cells) + 1
    rows = m + 8 * room + 2 * LARGEST_CAVITY
    mesh = CellMesh(
        points=np.empty((n + room, 3)),
        fixed=np.zeros(n + room, bool),
        holders=np.zeros(n + room, np.uint32),
        corners=np.zeros(4 * rows, np.uint32),
        neighbours=np.zeros(4 * rows, np.uint32),
        labels=np.full(rows, NO_CELL, np.int32),
        marks=np.zeros(rows, np.int64),
        spare=np.empty(rows, np.uint32),
        cavity=np.empty(LARGEST_CAVITY + 4, np.uint32),
        facets=np.empty((10 * LARGEST_CAVITY, 4), np.uint32),
        counts=np.array([n, m, 0, 0]),
    )
    mesh.points[:n] = nodes
    mesh.corners[4 : 4 * m] = cells.ravel()
    mesh.labels[1:m] = labels
    return mesh


@inner_kernel
def signed(index: int) -> int:
    """Return an unsigned index or a constant as a plain integer, so that a callee is compiled only once."""
    return int(np.int64(index))


@inner_kernel
def link(mesh: CellMesh, start: Indices, order: Indices, waiting: Indices) -> None:
    """Find the neighbours, the holders and the fixed vertices.

    Args:
        mesh: A mesh from `unlinked`.
        start: Scratch space for two more entries than there are vertices, filled with zeros.
        order: Scratch space for an entry for each slot.
        waiting: Scratch space for an entry for each vertex, filled with zeros.
    """
    corners = mesh.corners
    neighbours = mesh.neighbours
    slots = 4 * mesh.counts[CELLS]
    # The facets are grouped by their lowest vertex, with a counting sort.
    for slot in range(4, slots):
        mesh.holders[corners[slot]] = slot >> 2
        start[min(facet(corners, slot)) + 2] += 1
    for v in range(2, len(start)):
        start[v] += start[v - 1]
    for slot in range(4, slots):
        v = min(facet(corners, slot)) + 1
        order[start[v]] = slot
        start[v] += 1
    # In a group, a facet waits in a list at its middle vertex until its other side arrives. Entries of
    # earlier groups end a list. `marks` holds each waiting facet's highest vertex, and `chain` the next one.
    chain = mesh.spare
    for v in range(mesh.counts[VERTICES]):
        for n in range(start[v], start[v + 1]):
            a, b, c = facet(corners, signed(order[n]))
            high = max(a, b, c)
            middle = max(min(a, b), min(max(a, b), c))
            entry = signed(waiting[middle])
            while entry > start[v] and mesh.marks[entry - start[v]] != high:
                entry = signed(chain[entry - start[v]])
            if entry > start[v]:
                neighbours[order[n]] = order[entry - 1]
                neighbours[order[entry - 1]] = order[n]
            else:
                mesh.marks[n + 1 - start[v]] = high
                chain[n + 1 - start[v]] = waiting[middle]
                waiting[middle] = n + 1
    for t in range(len(mesh.marks)):
        mesh.marks[t] = 0
    for slot in range(4, slots):
        if mesh.labels[cell_beyond(neighbours, slot)] != mesh.labels[slot >> 2]:
            for v in facet(corners, slot):
                mesh.fixed[v] = True


@inner_kernel
def orient(mesh: CellMesh, t: int) -> None:
    """Turn cell t over if it disagrees with its best neighbour. gmsh orients a flat cell by its rounding."""
    corners = mesh.corners
    neighbours = mesh.neighbours
    best = 0.0
    overturned = False
    for slot in range(4 * t, 4 * t + 4):
        other = cell_beyond(neighbours, slot)
        shape = cell_shape(mesh.points, corners, other) if other else 0.0
        if shape > best:
            best = shape
            a, b, _ = facet(corners, slot)
            x, y, z = facet(corners, signed(neighbours[slot]))
            overturned = (x == a and y == b) or (y == a and z == b) or (z == a and x == b)
    if overturned:
        corners[4 * t], corners[4 * t + 1] = corners[4 * t + 1], corners[4 * t]
        neighbours[4 * t], neighbours[4 * t + 1] = neighbours[4 * t + 1], neighbours[4 * t]
        neighbours[neighbours[4 * t]] = 4 * t
        neighbours[neighbours[4 * t + 1]] = 4 * t + 1


@inner_kernel
def is_full(mesh: CellMesh) -> bool:
    """Return whether one more edit might not find space."""
    counts = mesh.counts
    return bool(counts[VERTICES] == len(mesh.points) or counts[CELLS] + 2 * LARGEST_CAVITY > len(mesh.labels))


@inner_kernel
def cell_beyond(neighbours: Indices, slot: int) -> int:
    """Return the cell on the other side of the facet in a slot."""
    return signed(neighbours[slot]) >> 2


@inner_kernel
def facet(corners: Indices, slot: int) -> tuple[int, int, int]:
    """Return the vertices of the facet in a slot, anticlockwise as seen from inside its cell."""
    first = slot & ~3
    k = slot & 3
    return corners[first + FACETS[k, 0]], corners[first + FACETS[k, 1]], corners[first + FACETS[k, 2]]


@inner_kernel
def slot_of(corners: Indices, t: int, v: int) -> int:
    """Return the slot in which cell t has the vertex v."""
    first = 4 * t
    return int(
        first + (corners[first + 1] == v) + 2 * (corners[first + 2] == v) + 3 * (corners[first + 3] == v)
    )


@inner_kernel
def shape_of(a: Vector, b: Vector, c: Vector, d: Vector) -> float:
    """Return the signed volume of abcd, divided by that of a regular cell with the same mean square edge."""
    a = minus(a, d)
    b = minus(b, d)
    c = minus(c, d)
    squares = 3 * (dot(a, a) + dot(b, b) + dot(c, c)) - 2 * (dot(a, b) + dot(b, c) + dot(c, a))
    return float(np.sqrt(432.0) * dot(cross(b, a), c) / (squares * np.sqrt(squares)))


@inner_kernel
def cell_shape(points: Floats, corners: Indices, t: int) -> float:
    """Return the `shape_of` cell t."""
    a, b, c, d = corners[4 * t], corners[4 * t + 1], corners[4 * t + 2], corners[4 * t + 3]
    return shape_of(row(points, a), row(points, b), row(points, c), row(points, d))


@inner_kernel
def star(mesh: CellMesh, v: int) -> int:
    """Make the cells at the free vertex v the cavity; return their number, or 0 if they are too many."""
    mesh.counts[STAMP] += 1
    stamp = mesh.counts[STAMP]
    mesh.cavity[0] = mesh.holders[v]
    mesh.marks[mesh.holders[v]] = stamp
    count = 1
    done = 0
    while done < count:
        if count >= LARGEST_CAVITY:
            return 0
        own = slot_of(mesh.corners, signed(mesh.cavity[done]), v)
        mesh.facets[done, 0], mesh.facets[done, 1], mesh.facets[done, 2] = facet(mesh.corners, own)
        done += 1
        for k in range(1, 4):
            other = cell_beyond(mesh.neighbours, own ^ k)
            # Every cell is written, but only a new one is counted. That avoids an unpredictable branch.
            mesh.cavity[count] = other
            count += mesh.marks[other] != stamp
            mesh.marks[other] = stamp
    return count


@inner_kernel
def ring(mesh: CellMesh, t: int, a: int, b: int) -> int:
    """Make a cavity of the cells around the edge ab of cell t, and return their number.

    That is 0 if the edge lies on the boundary or between two labels. Column 0 of `mesh.facets` receives the
    cells' other vertices, in such an order that any two in a row make a positive cell (a, x, y, b).
    """
    corners = mesh.corners
    x, y, z = facet(corners, slot_of(corners, t, b))
    behind, ahead = (y, z) if x == a else (z, x) if y == a else (x, y)
    cell = t
    for count in range(LARGEST_CAVITY):
        mesh.cavity[count] = cell
        mesh.facets[count, 0] = behind
        beyond = signed(mesh.neighbours[slot_of(corners, cell, signed(behind))])
        cell = beyond >> 2
        if cell == t:
            return count + 1
        if mesh.labels[cell] != mesh.labels[t]:
            break
        behind, ahead = ahead, corners[beyond]
    return 0


@inner_kernel
def replace_cavity(mesh: CellMesh, count: int, apex: int) -> None:
    """Replace the first `count` cells of the cavity by cells at `apex`, which must come out positive."""
    facets = mesh.facets
    neighbours = mesh.neighbours
    label = mesh.labels[mesh.cavity[0]]
    for n in range(count):
        mesh.labels[mesh.cavity[n]] = NO_CELL
        mesh.spare[mesh.counts[SPARE]] = mesh.cavity[n]
        mesh.counts[SPARE] += 1
    size = 0
    for n in range(count):
        for slot in range(4 * mesh.cavity[n], 4 * mesh.cavity[n] + 4):
            facets[size, 0], facets[size, 1], facets[size, 2] = facet(mesh.corners, slot)
            facets[size, 3] = neighbours[slot]
            other = cell_beyond(neighbours, slot)
            size += other == 0 or mesh.labels[other] != NO_CELL
    # Further rows list the facets at the apex, each by its edge on the cavity's boundary and by its slot.
    last = size
    for n in range(size):
        t = 0
        if facets[n, 0] != apex and facets[n, 1] != apex and facets[n, 2] != apex:
            t = _new_row(mesh)
            mesh.labels[t] = label
            mesh.corners[4 * t + 3] = apex
            mesh.holders[apex] = t
            neighbours[4 * t + 3] = facets[n, 3]
            neighbours[facets[n, 3]] = 4 * t + 3
        for k in range(3):
            if t:
                mesh.corners[4 * t + k] = facets[n, k]
                mesh.holders[facets[n, k]] = t
            if t or facets[n, k] == apex:
                facets[last, 0] = facets[n, (k + 1) % 3]
                facets[last, 1] = facets[n, (k + 2) % 3]
                facets[last, 3] = 4 * t + k if t else facets[n, 3]
                last += 1
    for n in range(size, last):
        for other in range(size, n):
            if facets[n, 0] == facets[other, 1] and facets[n, 1] == facets[other, 0]:
                neighbours[facets[n, 3]] = facets[other, 3]
                neighbours[facets[other, 3]] = facets[n, 3]


@inner_kernel
def _new_row(mesh: CellMesh) -> int:
    """Return a row for a new cell."""
    if mesh.counts[SPARE]:
        mesh.counts[SPARE] -= 1
        return signed(mesh.spare[mesh.counts[SPARE]])
    mesh.counts[CELLS] += 1
    return int(mesh.counts[CELLS] - 1)
