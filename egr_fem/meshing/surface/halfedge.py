"""A closed triangle mesh that can be edited in place, with no regard to geometry.

Half-edge 3t + k of triangle t leaves its corner k for corner k + 1.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.runtime.arrays import Indices
from egr_fem.runtime.compiled import inner_kernel, kernel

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
def link(triangles: Indices, count: int, spare: int) -> HalfEdges:
    """Link `triangles` (m, 3) on `count` vertices, leaving room to add `spare` vertices."""
    room = triangles.size + 6 * spare  # a new vertex brings two triangles
    origin = np.full(room, -1)
    twin = np.full(room, -1)
    leaving = np.full(count + spare, -1)
    for e in range(triangles.size):
        origin[e] = triangles[e // 3, e % 3]
        leaving[origin[e]] = e
    start, order = group(origin[: triangles.size], count)
    for e in range(triangles.size):
        end = origin[after(e)]
        for back in order[start[end] : start[end + 1]]:
            if origin[after(back)] == origin[e]:
                twin[e] = back
    return HalfEdges(origin, twin, leaving, np.array([count, triangles.size]))


@inner_kernel
def after(e: int) -> int:
    return e - 2 if e % 3 == 2 else e + 1


@inner_kernel
def before(e: int) -> int:
    return e + 2 if e % 3 == 0 else e - 1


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
