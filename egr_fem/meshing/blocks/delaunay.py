"""Constrained Delaunay triangulation in a plane, by insertion of points and flips of edges.

Points are inserted by Lawson's method, and segments by Sloan's (Computers & Structures 47, 441, 1993).

Vertices 0, 1 and 2 are the corners of a large triangle around all others. Triangle 0 is the back of that
triangle, which closes the mesh, so that every half-edge has a twin.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.meshing.surface import halfedge as he
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel

CORNERS = 3
"""The number of vertices of the enclosing triangle."""

MOST_SEGMENTS = 4
"""At most this many segments meet at a vertex, as they do where a loop of the surface crosses a line."""

ROUNDING = 1e-11
"""A determinant below this fraction of its natural scale counts as zero."""


class Planar(NamedTuple):
    """A triangulation, with space for n vertices.

    Attributes:
        mesh: The connectivity. Triangles are anticlockwise.
        points: The positions (n, 2), in Å.
        partners: The vertices (n, MOST_SEGMENTS) to which a segment joins each vertex, padded with −1.
        labels: A number (2n,) for each triangle, which its pieces inherit when it is split.
        stack: Scratch space for half-edges.
    """

    mesh: he.HalfEdges
    points: Floats
    partners: Indices
    labels: Indices
    stack: Indices


@inner_kernel
def turn(points: Floats, a: int, b: int, c: int) -> float:
    """Return twice the signed area of abc, or zero if c lies on the line ab within rounding."""
    x = points[b, 0] - points[a, 0]
    y = points[b, 1] - points[a, 1]
    area = x * (points[c, 1] - points[a, 1]) - y * (points[c, 0] - points[a, 0])
    return float(area) if abs(area) > ROUNDING * (x * x + y * y) else 0.0


@inner_kernel
def is_segment(planar: Planar, a: int, b: int) -> bool:
    """Return whether the edge ab must stay, as a segment or as a side of the enclosing triangle."""
    found = max(a, b) < CORNERS
    for k in range(MOST_SEGMENTS):
        found |= planar.partners[a, k] == b
    return found


@inner_kernel
def _is_convex(points: Floats, quad: tuple[int, int, int, int]) -> bool:
    a, b, left, right = quad
    return turn(points, right, left, a) > 0 and turn(points, left, right, b) > 0


@inner_kernel
def needs_flip(planar: Planar, e: int) -> bool:
    """Return whether the edge e violates Delaunay's condition, and may be flipped."""
    a, b, left, right = he.quad(planar.mesh, e)
    if is_segment(planar, a, b):
        return False
    points = planar.points
    ax = points[a, 0] - points[right, 0]
    ay = points[a, 1] - points[right, 1]
    bx = points[b, 0] - points[right, 0]
    by = points[b, 1] - points[right, 1]
    cx = points[left, 0] - points[right, 0]
    cy = points[left, 1] - points[right, 1]
    first = (ax * ax + ay * ay) * (bx * cy - by * cx)
    second = (bx * bx + by * by) * (cx * ay - cy * ax)
    third = (cx * cx + cy * cy) * (ax * by - ay * bx)
    in_circle = first + second + third > ROUNDING * (abs(first) + abs(second) + abs(third))
    return bool(in_circle) and _is_convex(points, (a, b, left, right))


@inner_kernel
def make_delaunay(planar: Planar) -> None:
    """Flip edges until none needs it."""
    flipped = True
    while flipped:
        flipped = False
        for e in range(planar.mesh.used[1]):
            if e < planar.mesh.twin[e] and needs_flip(planar, e):
                he.flip(planar.mesh, e)
                flipped = True


@inner_kernel
def locate(planar: Planar, v: int, t: int) -> int:
    """Walk from triangle t to the one that holds the position of vertex v; return −1 if a segment bars it."""
    mesh = planar.mesh
    for stride in range(mesh.used[1]):
        beyond = -1
        for k in range(3):
            # The edge that is tried first varies, so that the walk cannot circle for ever.
            e = 3 * t + (k + stride) % 3
            if turn(planar.points, mesh.origin[e], mesh.origin[he.after(e)], v) < 0:
                beyond = e
        if beyond < 0:
            return t
        if is_segment(planar, mesh.origin[beyond], mesh.origin[he.after(beyond)]):
            break
        t = mesh.twin[beyond] // 3
    return -1


@inner_kernel
def insert(planar: Planar, t: int) -> bool:
    """Add the next vertex, whose position is set and lies in triangle t.

    Return False, and change nothing, if it lies on a segment or on another vertex.
    """
    mesh = planar.mesh
    v = mesh.used[0]
    touched = 0
    edge = -1
    for e in range(3 * t, 3 * t + 3):
        if turn(planar.points, mesh.origin[e], mesh.origin[he.after(e)], v) == 0:
            touched += 1
            edge = e
    if touched > 1 or (touched and is_segment(planar, mesh.origin[edge], mesh.origin[he.after(edge)])):
        return False
    new = mesh.used[1] // 3
    planar.labels[new] = planar.labels[new + 1] = planar.labels[t]
    if touched:
        he.split(mesh, edge)
    else:
        he.split_triangle(mesh, t)
    restore_around(planar, v)
    return True


@inner_kernel
def restore_around(planar: Planar, v: int) -> None:
    """Flip the edges opposite the new vertex v until they satisfy Delaunay's condition."""
    mesh = planar.mesh
    e = mesh.leaving[v]
    last = mesh.origin[he.after(e)]
    while True:
        if needs_flip(planar, he.after(e)):
            neighbour = mesh.origin[he.after(e)]
            he.flip(mesh, he.after(e))
            e = _edge_between(mesh, v, neighbour)
        else:
            e = he.next_around(mesh, e)
            if mesh.origin[he.after(e)] == last:
                return


@inner_kernel
def _edge_between(mesh: he.HalfEdges, a: int, b: int) -> int:
    """Return the half-edge from a to its neighbour b."""
    e = mesh.leaving[a]
    while mesh.origin[he.after(e)] != b:
        e = he.next_around(mesh, e)
    return int(e)


@inner_kernel
def insert_segment(planar: Planar, a: int, b: int) -> bool:
    """Make ab an edge that stays. Return False if it passes through a vertex or crosses another segment."""
    if not he.adjacent(planar.mesh, a, b) and not _flip_crossing(planar, a, b, _list_crossing(planar, a, b)):
        return False
    for start, end in ((a, b), (b, a)):
        if planar.partners[start, MOST_SEGMENTS - 1] >= 0:
            return False
        k = 0
        while planar.partners[start, k] >= 0:
            k += 1
        planar.partners[start, k] = end
    return True


@inner_kernel
def _list_crossing(planar: Planar, a: int, b: int) -> int:
    """Put the ends of the edges that cross ab on the stack; return their number, or 0 if ab is barred."""
    mesh = planar.mesh
    points = planar.points
    e = mesh.leaving[a]
    while (
        not turn(points, a, b, mesh.origin[he.after(e)]) < 0 < turn(points, a, b, mesh.origin[he.before(e)])
    ):
        e = he.next_around(mesh, e)
        if e == mesh.leaving[a]:
            return 0
    e = he.after(e)
    for count in range(len(planar.stack) // 2):
        start, end, _, beyond = he.quad(mesh, e)
        planar.stack[2 * count] = start
        planar.stack[2 * count + 1] = end
        side = turn(points, a, b, beyond)
        if is_segment(planar, start, end) or (side == 0 and beyond != b):
            break
        if beyond == b:
            return count + 1
        e = he.after(mesh.twin[e]) if side > 0 else he.before(mesh.twin[e])
    return 0


@inner_kernel
def _flip_crossing(planar: Planar, a: int, b: int, count: int) -> bool:
    """Flip the `count` edges on the stack until none crosses ab, and return whether that succeeded."""
    stack = planar.stack
    for _ in range((count + 1) ** 2):
        remaining = 0
        for n in range(count):
            e = _edge_between(planar.mesh, stack[2 * n], stack[2 * n + 1])
            start, end, left, right = he.quad(planar.mesh, e)
            if _is_convex(planar.points, (start, end, left, right)):
                he.flip(planar.mesh, e)
                start = left
                end = right
            if turn(planar.points, a, b, start) * turn(planar.points, a, b, end) < 0:
                stack[2 * remaining] = start
                stack[2 * remaining + 1] = end
                remaining += 1
        count = remaining
        if count == 0:
            break
    return he.adjacent(planar.mesh, a, b)


def enclosing(points: Floats, capacity: int) -> Planar:
    """Return the enclosing triangle alone, with the positions of the `points` (n, 2) set for insertion."""
    mesh, _ = he.link(np.array([[0, 2, 1], [0, 1, 2]]), CORNERS, capacity)
    low = points.min(axis=0)
    high = points.max(axis=0)
    positions = np.zeros((CORNERS + capacity, 2))
    positions[:CORNERS] = (low + high) / 2 + (high - low).max() * np.array([[-4, -2], [4, -2], [0, 4]])
    positions[CORNERS : CORNERS + len(points)] = points
    partners = np.full((len(positions), MOST_SEGMENTS), -1)
    return Planar(mesh, positions, partners, np.full(2 * len(positions), -1), np.empty_like(mesh.origin))
