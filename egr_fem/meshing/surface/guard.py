"""The triangulation under remeshing, and the test that every edit of it must pass.

An edit replaces a few triangles. It is allowed if the new ones are good enough or no worse than
the old, and if they collide with nothing. So the mesh is valid at every step, cusps and necks included.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import Bins, sort_into_bins, within
from egr_fem.geometry.vectors import Vector, distance, dot, minus, row, step
from egr_fem.meshing.surface.crossing import Corners, collide, corners, normal_of
from egr_fem.meshing.surface.halfedge import FAN, HalfEdges, after, turn
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compiled import inner_kernel, kernel

MARGIN = 0.02
"""Share of their size by which new triangles keep clear of others."""

FACING = 0.2
"""Cosine between two vertices' normals below which their sheets could run into each other."""

NEARLY_OVERTURNED = 0.05
"""A triangle with a lower score could fold onto its own sheet, so it is always tested for collisions."""

BALL_MARGIN = 1.01
"""Widens the squared radius of the ball around an edit, so that a triangle that touches it is tested."""


class Draft(NamedTuple):
    """Half-edges with each vertex's position, normal of the exact surface, and wanted edge length.

    Attributes:
        mesh: The half-edges, with room for n vertices.
        vertices: (n, 3), Å.
        normals: (n, 3).
        sizes: (n,), Å.
        creased: (n,) whether a vertex is on a sharp edge of the surface.
    """

    mesh: HalfEdges
    vertices: Floats
    normals: Floats
    sizes: Floats
    creased: Mask


class Guard(NamedTuple):
    """What one sweep of edits needs to find collisions.

    Attributes:
        bins: The vertices, where they were when the sweep began.
        slack: How far from a point of a triangle its nearest corner can be in the bins.
        risky: Whether each vertex has another sheet of the surface nearby.
        found: Scratch space for searches.
        seen: The number of the last test that looked at each triangle; the last entry counts the tests.
        new: The corners of the triangles that the edit under test would make.
        old: The triangles that it would remove.
    """

    bins: Bins
    slack: float
    risky: Mask
    found: Indices
    seen: Indices
    new: Indices
    old: Indices


@kernel
def watch(draft: Draft, everywhere: bool) -> Guard:
    """Prepare a sweep. Unless told `everywhere`, look for collisions only where two sheets are near."""
    mesh = draft.mesh
    count = draft.mesh.used[0]
    lengths = draft.sizes[:count].copy()
    for e in range(mesh.used[1]):
        a = mesh.origin[e]
        if a >= 0:
            b = mesh.origin[after(e)]
            lengths[a] = max(lengths[a], distance(row(draft.vertices, a), row(draft.vertices, b)))
    bins = sort_into_bins(draft.vertices[:count], 1.5 * float(lengths.mean()))
    risky = np.full(count, everywhere)
    found = np.empty(count, np.int64)
    for v in range(count):
        x = row(draft.vertices, v)
        normal = row(draft.normals, v)
        hits = within(bins, x[0], x[1], x[2], 1.3 * lengths[v], found)
        for w in found[:hits]:
            if dot(normal, row(draft.normals, w)) < FACING:
                risky[v] = risky[w] = True
    seen = np.zeros(len(mesh.origin) // 3 + 1, np.int64)
    # A triangle's points lie within 1/√3 of its longest edge from a corner; the rest allows for moves.
    slack = 0.8 * float(lengths.max())
    new = np.empty((FAN, 3), np.int64)
    old = np.empty(FAN, np.int64)
    return Guard(bins, slack, risky, found, seen, new, old)


@inner_kernel
def score(draft: Draft, t: Corners) -> float:
    """Rate a triangle: 1 if equilateral and tangent to the surface, 0 if a sliver, negative if overturned."""
    a = row(draft.vertices, t[0])
    b = row(draft.vertices, t[1])
    c = row(draft.vertices, t[2])
    ab = minus(b, a)
    bc = minus(c, b)
    ca = minus(a, c)
    normals = step(row(draft.normals, t[0]), 1.0, row(draft.normals, t[1]))
    normals = step(normals, 1.0, row(draft.normals, t[2]))
    # This is 4√3 area / Σ edge², with the area as seen along the mean of the three normals.
    projected = dot(normal_of(draft.vertices, t), normals)
    squares = dot(ab, ab) + dot(bc, bc) + dot(ca, ca)
    return 2 / np.sqrt(3) * projected / squares


@inner_kernel
def triangle(mesh: HalfEdges, t: int) -> Corners:
    return mesh.origin[3 * t], mesh.origin[3 * t + 1], mesh.origin[3 * t + 2]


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
        risky = risky or rating < NEARLY_OVERTURNED
        risky = risky or guard.risky[t[0]] or guard.risky[t[1]] or guard.risky[t[2]]
    return not (risky and _collides(draft, guard, removed, made))


@inner_kernel
def _collides(draft: Draft, guard: Guard, removed: int, made: int) -> bool:
    mesh = draft.mesh
    vertices = draft.vertices
    seen = guard.seen
    seen[-1] += 1
    # The triangles that go away count as tested, so they are never in the way.
    for n in range(removed):
        seen[guard.old[n]] = seen[-1]
    center = row(vertices, guard.new[0, 0])
    radius = 0.0
    for n in range(made):
        for k in range(3):
            radius = max(radius, distance(center, row(vertices, guard.new[n, k])))
        if _hits_new(vertices, guard, n, corners(guard.new, n)):
            return True
    hits = within(guard.bins, center[0], center[1], center[2], radius + guard.slack, guard.found)
    for n in range(hits):
        first = mesh.leaving[guard.found[n]]
        e = first
        while e >= 0:
            if seen[e // 3] != seen[-1]:
                seen[e // 3] = seen[-1]
                t = triangle(mesh, e // 3)
                if not _beyond(vertices, t, center, radius) and _hits_new(vertices, guard, made, t):
                    return True
            e = turn(mesh, e)
            if e == first:
                break
    return False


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
