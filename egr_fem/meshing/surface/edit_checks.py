"""The test that every edit of the triangulation must pass.

An edit replaces a few triangles. It is allowed if the new ones are good enough or no worse than
the old, and if they collide with nothing. So the mesh is valid at every step, cusps and necks included.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import Bins, sort_into_bins, within
from egr_fem.geometry.vectors import Vector, distance, dot, minus, row, set_row, step, unit
from egr_fem.meshing.surface.crossing import Corners, collide, corners, normal_of
from egr_fem.meshing.surface.halfedge import FAN, after, before, turn
from egr_fem.meshing.surface.work_mesh import Draft, score, triangle
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

FAIR = 0.3
"""An edit may lower the worst score around it down to this."""

SLIVER = 0.15
"""Moving a vertex onto the surface or a crease may lower it down to this."""

MARGIN = 0.02
"""Share of their size by which new triangles keep clear of others."""

FACING = 0.2
"""Cosine between two vertices' normals below which their sheets could run into each other."""

NEARLY_OVERTURNED = 0.05
"""A triangle with a lower score could fold onto its own sheet, and is tested unless it is only thin."""

BALL_MARGIN = 1.01
"""Widens the squared radius of the ball around an edit, so that a triangle that touches it is tested."""


class Guard(NamedTuple):
    """What one sweep of edits needs to find collisions.

    Attributes:
        bins: The vertices, where they were when the sweep began.
        slack: How far from a point of a triangle its nearest corner can be in the bins.
        wary: Whether to take no short cuts.
        risky: Whether each vertex has another sheet of the surface, or an overturned triangle, nearby.
        found: Scratch space for searches.
        near: Scratch space for the triangles near an edit.
        seen: The number of the last test that looked at each triangle; the last entry counts the tests.
        new: The corners of the triangles that the edit under test would make.
        old: The triangles that it would remove.
    """

    bins: Bins
    slack: float
    wary: bool
    risky: Mask
    found: Indices
    near: Indices
    seen: Indices
    new: Indices
    old: Indices


@kernel
def watch(draft: Draft, wary: bool) -> Guard:
    """Prepare a sweep. Unless `wary`, look for collisions only where two sheets are near."""
    mesh = draft.mesh
    lengths = draft.sizes.copy()
    # A vertex off the surface can have the normal of another sheet, as in a thin blade. It then counts as
    # facing no way at all.
    facing = draft.normals.copy()
    for t in range(mesh.used[1] // 3):
        vertices = triangle(mesh, t)
        if vertices[0] < 0:
            continue
        for k in range(3):
            a = vertices[k]
            b = vertices[(k + 1) % 3]
            length = distance(row(draft.vertices, a), row(draft.vertices, b))
            lengths[a] = max(lengths[a], length)
            lengths[b] = max(lengths[b], length)
            if not _faces(draft.vertices, vertices, row(draft.normals, a)):
                set_row(facing, a, (0.0, 0.0, 0.0))
    alive = np.empty(mesh.used[0], np.int64)
    points = np.empty((mesh.used[0], 3))
    count = 0
    total = 0.0
    longest = 0.0
    for v in range(mesh.used[0]):
        if mesh.leaving[v] >= 0:
            alive[count] = v
            set_row(points, count, row(draft.vertices, v))
            count += 1
            total += lengths[v]
            longest = max(longest, lengths[v])
    bins = sort_into_bins(points[:count], 2 * total / count)
    for slot in range(count):
        bins.order[slot] = alive[bins.order[slot]]
    risky = np.full(mesh.used[0], wary)
    found = np.empty(count, np.int64)
    for v in bins.order:
        x = row(draft.vertices, v)
        normal = row(facing, v)
        for n in range(within(bins, x[0], x[1], x[2], 1.3 * lengths[v], found)):
            if dot(normal, row(facing, found[n])) < FACING:
                risky[v] = risky[found[n]] = True
    seen = np.zeros(len(mesh.origin) // 3 + 1, np.int64)
    near = np.empty(len(seen), np.int64)
    # A triangle's points lie within 1/√3 of its longest edge from a corner; the rest allows for moves.
    slack = 0.8 * longest
    new = np.empty((FAN, 3), np.int64)
    old = np.empty(FAN, np.int64)
    return Guard(bins, slack, wary, risky, found, near, seen, new, old)


@inner_kernel
def propose_fan(draft: Draft, guard: Guard, first: int, apex: int) -> tuple[int, int]:
    """Propose to join the rim of the fan around a half-edge's start to `apex`; count old and new."""
    origin = draft.mesh.origin
    removed = 0
    made = 0
    e = first
    while removed == 0 or e != first:
        guard.old[removed] = e // 3
        removed = removed + 1
        b = origin[after(e)]
        c = origin[before(e)]
        if b != apex and c != apex:  # noqa: PLR1714
            guard.new[made, 0] = apex
            guard.new[made, 1] = b
            guard.new[made, 2] = c
            made = made + 1
        e = turn(draft.mesh, e)
    return removed, made


@inner_kernel
def worst_old(draft: Draft, guard: Guard, removed: int) -> float:
    """Return the lowest score among the first `removed` triangles of `guard.old`."""
    worst = 1.0
    for n in range(removed):
        worst = min(worst, score(draft, triangle(draft.mesh, guard.old[n])))
    return worst


@inner_kernel
def allowed(draft: Draft, guard: Guard, removed: int, made: int, least: float) -> bool:
    """Whether the edit in the guard makes only triangles that score above `least` and hit nothing.

    The edit replaces the first `removed` triangles of `guard.old` by the first `made` of `guard.new`.
    """
    risky = False
    for n in range(made):
        t = corners(guard.new, n)
        rating = score(draft, t)
        if not rating > least:
            return False
        if rating < NEARLY_OVERTURNED and not _upright(draft, t):
            # Later edits of this sweep could fold onto it too.
            guard.risky[t[0]] = guard.risky[t[1]] = guard.risky[t[2]] = True
        risky = risky or guard.risky[t[0]] or guard.risky[t[1]] or guard.risky[t[2]]
    return not (risky and _collides(draft, guard, removed, made))


@inner_kernel
def _upright(draft: Draft, t: Corners) -> bool:
    """Whether a triangle faces the way of the surface at all its corners."""
    upright = True
    for k in range(3):
        upright &= _faces(draft.vertices, t, row(draft.normals, t[k]))
    return upright


@inner_kernel
def _collides(draft: Draft, guard: Guard, removed: int, made: int) -> bool:
    count = _find_near(draft, guard, removed, made)
    for n in range(made):
        if _hits_new(draft.vertices, guard, n, corners(guard.new, n)):
            return True
    if not guard.wary and _face_one_way(draft, guard, made, count):
        return False
    for n in range(count):  # noqa: SIM110
        if _hits_new(draft.vertices, guard, made, triangle(draft.mesh, guard.near[n])):
            return True
    return False


@inner_kernel
def _find_near(draft: Draft, guard: Guard, removed: int, made: int) -> int:
    """Write the triangles that stay and may reach the new ones to `guard.near`, and count them."""
    mesh = draft.mesh
    vertices = draft.vertices
    seen = guard.seen
    seen[-1] += 1
    # The triangles that go away count as seen, so they are never in the way.
    for n in range(removed):
        seen[guard.old[n]] = seen[-1]
    total = (0.0, 0.0, 0.0)
    for n in range(made):
        for k in range(3):
            total = step(total, 1.0, row(vertices, guard.new[n, k]))
    center = step((0.0, 0.0, 0.0), 1 / (3 * made), total)
    radius = 0.0
    for n in range(made):
        for k in range(3):
            radius = max(radius, distance(center, row(vertices, guard.new[n, k])))
    count = 0
    for n in range(within(guard.bins, center[0], center[1], center[2], radius + guard.slack, guard.found)):
        first = mesh.leaving[guard.found[n]]
        e = first
        while e >= 0:
            t = e // 3
            if seen[t] != seen[-1]:
                seen[t] = seen[-1]
                guard.near[count] = t
                count += not _beyond(vertices, triangle(mesh, t), center, radius)
            e = turn(mesh, e)
            if e == first:
                break
    return count


@inner_kernel
def _face_one_way(draft: Draft, guard: Guard, made: int, count: int) -> bool:
    """Whether the new triangles and the `count` near ones all face one way.

    Along a line, the sheets of a closed surface face forward and back in turn. So these are a single sheet.
    """
    total = (0.0, 0.0, 0.0)
    for n in range(made):
        total = step(total, 1.0, normal_of(draft.vertices, corners(guard.new, n)))
    front = unit(total)
    for n in range(made + count):
        t = corners(guard.new, n) if n < made else triangle(draft.mesh, guard.near[n - made])
        if not _faces(draft.vertices, t, front):
            return False
    return True


@inner_kernel
def _faces(vertices: Floats, t: Corners, direction: Vector) -> bool:
    normal = normal_of(vertices, t)
    along = dot(normal, direction)
    return along * abs(along) > FACING**2 * dot(normal, normal)


@inner_kernel
def _beyond(vertices: Floats, t: Corners, center: Vector, radius: float) -> bool:
    """Whether a plane separates a triangle from a ball."""
    a = minus(row(vertices, t[0]), center)
    b = minus(row(vertices, t[1]), center)
    c = minus(row(vertices, t[2]), center)
    toward = step(step(a, 1.0, b), 1.0, c)
    nearest = min(dot(a, toward), dot(b, toward), dot(c, toward))
    return nearest > 0 and nearest**2 > BALL_MARGIN * radius**2 * dot(toward, toward)


@inner_kernel
def _hits_new(vertices: Floats, guard: Guard, count: int, t: Corners) -> bool:
    for n in range(count):  # noqa: SIM110
        if collide(vertices, corners(guard.new, n), t, MARGIN):
            return True
    return False
