"""A half-edge structure for triangle meshes, with the topological operations that edit it in place.

Half-edge 3t + k belongs to triangle t, and runs from its corner k to its corner k + 1. The triangles around a
vertex are called its fan. Nothing here knows the positions of the vertices.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.runtime.arrays import Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

MAX_FAN = 64
"""Scratch arrays have space for a fan of this many triangles.

Edits keep the valence of a vertex at about half of this or less, so that the space always suffices.
"""


class HalfEdges(NamedTuple):
    """The connectivity of a mesh, with space for up to n vertices and m triangles.

    Attributes:
        origin: The vertex (3m,) at which each half-edge starts, or −1 if its triangle is removed or unused.
        twin: The half-edge (3m,) that runs along the same edge in the opposite direction.
        leaving: One half-edge (n,) that starts at each vertex, or −1 if the vertex is removed or unused.
        used: The numbers of vertices and of half-edges that have been allocated, including removed ones.
    """

    origin: Indices
    twin: Indices
    leaving: Indices
    used: Indices


@kernel
def link(triangles: Indices, count: int, spare: int) -> tuple[HalfEdges, Mask]:
    """Build the half-edges of `triangles` (m, 3) on `count` vertices, with space for `spare` more vertices.

    Returns:
        The half-edges, and a mask of the vertices on the mesh's boundary. The triangles at those vertices
        must not be edited. The half-edges that end there get artificial twins, which let `next_around` cycle
        through the incomplete fan.
    """
    capacity = triangles.size + 6 * spare  # Each new vertex adds two triangles.
    origin = np.full(capacity, -1)
    twin = np.full(capacity, -1)
    leaving = np.full(count + spare, -1)
    on_boundary = np.zeros(count + spare, np.bool_)
    for t in range(len(triangles)):
        for k in range(3):
            origin[3 * t + k] = triangles[t, k]
            leaving[triangles[t, k]] = 3 * t + k
    start, order = group(origin[: triangles.size], count)
    ends = np.empty(triangles.size, np.int64)
    for slot in range(triangles.size):
        ends[slot] = origin[after(order[slot])]
    for v in range(count):
        for slot in range(start[v], start[v + 1]):
            arriving = before(order[slot])
            back = -1
            for other in range(start[v], start[v + 1]):
                back = order[other] if ends[other] == origin[arriving] else back
            twin[arriving] = back
            on_boundary[v] |= back < 0
        if on_boundary[v]:
            for slot in range(start[v], start[v + 1]):
                twin[before(order[slot])] = order[slot + 1 if slot + 1 < start[v + 1] else start[v]]
    return HalfEdges(origin, twin, leaving, np.array([count, triangles.size])), on_boundary


@inner_kernel
def _corner(e: int) -> int:
    """Return e mod 3, the corner of its triangle at which half-edge e starts."""
    # An unsigned remainder needs no correction for negative numbers.
    return int(np.int64(np.uint64(e) % np.uint64(3)))


@inner_kernel
def after(e: int) -> int:
    """Return the half-edge that follows e in its triangle."""
    return e - 2 if _corner(e) == 2 else e + 1


@inner_kernel
def before(e: int) -> int:
    """Return the half-edge that precedes e in its triangle."""
    return e + 2 if _corner(e) == 0 else e - 1


@inner_kernel
def next_around(mesh: HalfEdges, e: int) -> int:
    """Return the next half-edge that leaves the same vertex as e, anticlockwise."""
    return mesh.twin[before(e)]


@inner_kernel
def quad(mesh: HalfEdges, e: int) -> tuple[int, int, int, int]:
    """Return the start and end of e, and the vertices to its left and right."""
    start = mesh.origin[e]
    end = mesh.origin[after(e)]
    left = mesh.origin[before(e)]
    right = mesh.origin[before(mesh.twin[e])]
    return start, end, left, right


@inner_kernel
def valence(mesh: HalfEdges, v: int) -> int:
    """Return the number of edges at vertex v."""
    count = 1
    e = next_around(mesh, mesh.leaving[v])
    while e != mesh.leaving[v]:
        count = count + 1
        e = next_around(mesh, e)
    return count


@inner_kernel
def adjacent(mesh: HalfEdges, a: int, b: int) -> bool:
    """Return whether an edge joins the vertices a and b."""
    e = mesh.leaving[a]
    while mesh.origin[after(e)] != b:
        e = next_around(mesh, e)
        if e == mesh.leaving[a]:
            return False
    return True


@inner_kernel
def can_collapse(mesh: HalfEdges, e: int) -> bool:
    """Return whether the mesh stays a manifold, with a bounded valence, if e is collapsed.

    This is the link condition: the ends of e may share no neighbours but the two vertices opposite e.
    """
    a, b, left, right = quad(mesh, e)
    # The merged vertex has four edges fewer than the two had, and needs at least three.
    if not 6 < valence(mesh, a) + valence(mesh, b) < MAX_FAN // 2:
        return False
    spoke = next_around(mesh, next_around(mesh, e))
    while mesh.origin[after(spoke)] != right:
        if adjacent(mesh, b, mesh.origin[after(spoke)]):
            return False
        spoke = next_around(mesh, spoke)
    return left != right


@inner_kernel
def _pair(mesh: HalfEdges, e: int, f: int) -> None:
    """Make e and f twins, and let each be the `leaving` half-edge of its origin."""
    mesh.twin[e] = f
    mesh.twin[f] = e
    mesh.leaving[mesh.origin[e]] = e
    mesh.leaving[mesh.origin[f]] = f


@inner_kernel
def collapse(mesh: HalfEdges, e: int) -> None:
    """Merge the start of e into its end."""
    a, b, _, _ = quad(mesh, e)
    back = mesh.twin[e]
    spoke = next_around(mesh, e)
    while spoke != e:
        mesh.origin[spoke] = b
        spoke = next_around(mesh, spoke)
    for side in (e, back):
        # The triangle on this side vanishes, and its two other neighbours meet.
        _pair(mesh, mesh.twin[after(side)], mesh.twin[before(side)])
        mesh.origin[side] = mesh.origin[after(side)] = mesh.origin[before(side)] = -1
    mesh.leaving[a] = -1


@inner_kernel
def flip(mesh: HalfEdges, e: int) -> None:
    """Replace e by the other diagonal of its two triangles."""
    _, _, left, right = quad(mesh, e)
    back = mesh.twin[e]
    outer = mesh.twin[before(e)]
    outer_back = mesh.twin[before(back)]
    mesh.origin[e] = right
    mesh.origin[back] = left
    _pair(mesh, e, outer_back)
    _pair(mesh, back, outer)
    _pair(mesh, before(e), before(back))


@inner_kernel
def split(mesh: HalfEdges, e: int) -> int:
    """Split the edge e and its two triangles at a new vertex, and return that vertex."""
    v = mesh.used[0]
    new = mesh.used[1]
    back = mesh.twin[e]
    mesh.used[0] = v + 1
    mesh.used[1] = new + 6
    for side, added in ((e, new), (back, new + 3)):
        mesh.origin[added] = v
        mesh.origin[added + 1] = mesh.origin[after(side)]
        mesh.origin[added + 2] = mesh.origin[before(side)]
        mesh.origin[after(side)] = v
        _pair(mesh, added + 1, mesh.twin[after(side)])
        _pair(mesh, added + 2, after(side))
    _pair(mesh, e, new + 3)
    _pair(mesh, back, new)
    return v


@inner_kernel
def split_triangle(mesh: HalfEdges, t: int) -> int:
    """Split the triangle t into three at a new vertex, and return that vertex."""
    v = mesh.used[0]
    new = mesh.used[1]
    mesh.used[0] = v + 1
    mesh.used[1] = new + 6
    for old, added in ((3 * t + 1, new), (3 * t + 2, new + 3)):
        mesh.origin[added] = mesh.origin[old]
        mesh.origin[added + 1] = mesh.origin[after(old)]
        mesh.origin[added + 2] = v
        _pair(mesh, added, mesh.twin[old])
    mesh.origin[3 * t + 2] = v
    _pair(mesh, 3 * t + 1, new + 2)
    _pair(mesh, new + 1, new + 5)
    _pair(mesh, new + 4, 3 * t + 2)
    return v
