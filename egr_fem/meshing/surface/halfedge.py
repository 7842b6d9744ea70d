"""A triangle mesh that can be edited in place, with no regard to geometry.

Half-edge 3t + k of triangle t leaves its corner k for corner k + 1.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.runtime.arrays import Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

FAN = 64
"""Room for the triangles around a vertex; edits that would leave more are not made."""


class HalfEdges(NamedTuple):
    """Arrays with spare rows at the end; removed triangles and vertices are marked −1.

    Attributes:
        origin: (3m,), the vertex that each half-edge leaves.
        twin: (3m,), the half-edge in the opposite direction.
        leaving: (n,), one half-edge that leaves each vertex.
        used: How many vertices, and how many half-edges, have been handed out.
    """

    origin: Indices
    twin: Indices
    leaving: Indices
    used: Indices


@kernel
def link(triangles: Indices, count: int, spare: int) -> tuple[HalfEdges, Mask]:
    """Link `triangles` (m, 3) on `count` vertices, leaving room to add `spare` vertices.

    Also returns which vertices are on the rim, where triangles are missing. Their triangles must not be
    edited: the half-edges that end there have false twins, by which `turn` visits all that are present.
    """
    room = triangles.size + 6 * spare  # a new vertex brings two triangles
    origin = np.full(room, -1)
    twin = np.full(room, -1)
    leaving = np.full(count + spare, -1)
    on_rim = np.zeros(count + spare, np.bool_)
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
            on_rim[v] |= back < 0
        if on_rim[v]:
            for slot in range(start[v], start[v + 1]):
                twin[before(order[slot])] = order[slot + 1 if slot + 1 < start[v + 1] else start[v]]
    return HalfEdges(origin, twin, leaving, np.array([count, triangles.size])), on_rim


@inner_kernel
def _corner(e: int) -> int:
    # An unsigned remainder needs no correction for negative numbers.
    return int(np.int64(np.uint64(e) % np.uint64(3)))


@inner_kernel
def after(e: int) -> int:
    return e - 2 if _corner(e) == 2 else e + 1


@inner_kernel
def before(e: int) -> int:
    return e + 2 if _corner(e) == 0 else e - 1


@inner_kernel
def turn(mesh: HalfEdges, e: int) -> int:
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
    count = 1
    e = turn(mesh, mesh.leaving[v])
    while e != mesh.leaving[v]:
        count = count + 1
        e = turn(mesh, e)
    return count


@inner_kernel
def adjacent(mesh: HalfEdges, a: int, b: int) -> bool:
    e = mesh.leaving[a]
    while mesh.origin[after(e)] != b:
        e = turn(mesh, e)
        if e == mesh.leaving[a]:
            return False
    return True


@inner_kernel
def can_collapse(mesh: HalfEdges, e: int) -> bool:
    """Whether the mesh stays a manifold: the ends of e share no neighbour but the two beside it."""
    a, b, left, right = quad(mesh, e)
    # The merged vertex has four edges fewer than the two had, and needs at least three.
    if not 6 < valence(mesh, a) + valence(mesh, b) < FAN // 2:
        return False
    spoke = turn(mesh, turn(mesh, e))
    while mesh.origin[after(spoke)] != right:
        if adjacent(mesh, b, mesh.origin[after(spoke)]):
            return False
        spoke = turn(mesh, spoke)
    return left != right


@inner_kernel
def _pair(mesh: HalfEdges, e: int, f: int) -> None:
    mesh.twin[e] = f
    mesh.twin[f] = e
    mesh.leaving[mesh.origin[e]] = e
    mesh.leaving[mesh.origin[f]] = f


@inner_kernel
def collapse(mesh: HalfEdges, e: int) -> None:
    """Merge the start of e into its end."""
    a, b, _, _ = quad(mesh, e)
    back = mesh.twin[e]
    spoke = turn(mesh, e)
    while spoke != e:
        mesh.origin[spoke] = b
        spoke = turn(mesh, spoke)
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
    """Put a new vertex on e, and return it."""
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
