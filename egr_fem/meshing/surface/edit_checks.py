"""The checks that every edit of the surface mesh must pass.

An edit replaces a few old triangles by new ones. It is allowed if the new triangles score well enough, or no
worse than the old ones, and if they intersect no other triangle. The mesh is therefore valid after every
edit, even at cusps and necks, and never needs repair.

Intersection tests are expensive. They are normally made only near inverted triangles, and where two sheets of
the surface come close, such as the two faces of a thin wall or of a crevice.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import Bins, sort_into_bins, within
from egr_fem.geometry.vectors import Vector, distance, dot, minus, row, set_row, step, unit
from egr_fem.meshing.surface.crossing import Corners, collide, corners, normal_of
from egr_fem.meshing.surface.halfedge import MAX_FAN, after, before, next_around
from egr_fem.meshing.surface.work_mesh import WorkMesh, score, triangle
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

FAIR_SCORE = 0.3
"""An ordinary edit may lower the worst score among its triangles as far as this."""

SLIVER_SCORE = 0.15
"""Moving a vertex onto the surface or onto a crease may lower the worst score as far as this."""

MARGIN = 0.02
"""A new triangle must stay clear of the others by this fraction of their size."""

FACING = 0.2
"""Two directions count as the same way if the cosine between them exceeds this."""

OTHER_SHEET = -0.2
"""Nearby vertices may lie on different sheets, which could collide, if the cosine of their normals is lower.

On a single small ball, normals within the `RISK_RANGE` differ by up to a right angle.
"""

NEARLY_INVERTED = 0.05
"""A triangle with a lower score could fold onto its neighbours, and is tested for intersections.

The exception is one that faces outward at all its corners, and so owes its low score to its shape alone.
"""

BALL_MARGIN = 1.01
"""This factor enlarges the squared radius of an edit's bounding ball, to include what touches it."""

RISK_RANGE = 1.3
"""Another sheet puts a vertex at risk within this multiple of the vertex's longest or target edge.

The range must exceed 1, because edits lengthen the edges and move the vertices during a sweep.
"""

SLACK = 0.8
"""The search for nearby triangles is widened by this multiple of the longest edge.

Every point of a triangle lies within 1/√3 of its longest edge from a corner. The rest allows for the
vertices that have moved since the cell list was built.
"""

CORNER_REACH = 0.62
"""A vertex's triangles are searched only within this multiple of its longest edge.

Each point of a triangle lies within 1/√3 of that edge from one of the corners. The rest allows for `MARGIN`.
"""


class Checker(NamedTuple):
    """The search structures for one sweep of edits over a patch, and the edit that is being proposed.

    Attributes:
        bins: The cell list of the vertices, at their positions when the sweep began.
        slack: A bound, in Å, on the distance from any point of a triangle to its nearest corner in `bins`.
        thorough: Whether to test every edit against all nearby triangles, without any shortcut.
        risky: Whether each vertex has another sheet of the surface, or an inverted triangle, nearby.
        spans: A bound, in Å, on the length of the edges at each vertex.
        valences: Scratch space for a number at each vertex.
        edges: Scratch space for a list of half-edges.
        found: Scratch space for searches in `bins`.
        near: Scratch space for the triangles near an edit.
        seen: For each triangle, the number of the last search that visited it. The last entry is the number
            of the current search.
        new: The corners of the triangles that the proposed edit would create.
        old: The numbers of the triangles that it would remove.
    """

    bins: Bins
    slack: float
    thorough: bool
    risky: Mask
    spans: Floats
    valences: Indices
    edges: Indices
    found: Indices
    near: Indices
    seen: Indices
    new: Indices
    old: Indices


@kernel
def new_checker(work: WorkMesh, thorough: bool) -> Checker:
    """Prepare the checks for one sweep. With `thorough`, every vertex counts as at risk of a collision."""
    mesh = work.mesh
    spans = np.zeros(mesh.used[0])
    # A vertex off the surface may have taken its normal from another sheet, as happens in a thin blade.
    # If its normal disagrees with one of its triangles, it is set to NaN, which marks the vertex as risky.
    facing = work.normals[: mesh.used[0]].copy()
    for t in range(mesh.used[1] // 3):
        vertices = triangle(mesh, t)
        if vertices[0] < 0:
            continue
        normal = normal_of(work.vertices, vertices)
        least = FACING * np.sqrt(dot(normal, normal))
        for k in range(3):
            a = vertices[k]
            b = vertices[(k + 1) % 3]
            length = distance(row(work.vertices, a), row(work.vertices, b))
            spans[a] = max(spans[a], length)
            spans[b] = max(spans[b], length)
            if not dot(normal, row(work.normals, a)) > least:
                facing[a, 0] = np.nan
    alive = np.empty(mesh.used[0], np.int64)
    points = np.empty((mesh.used[0], 3))
    count = 0
    total = 0.0
    longest = 0.0
    for v in range(mesh.used[0]):
        if mesh.leaving[v] >= 0:
            alive[count] = v
            set_row(points, count, row(work.vertices, v))
            count += 1
            total += max(spans[v], work.sizes[v])
            longest = max(longest, spans[v], work.sizes[v])
    bins = sort_into_bins(points[:count], 2 * total / count)
    for slot in range(count):
        bins.order[slot] = alive[bins.order[slot]]
    risky = np.full(mesh.used[0], thorough)
    found = np.empty(count, np.int64)
    for v in bins.order[: 0 if thorough else count]:
        x = row(work.vertices, v)
        normal = row(facing, v)
        reach = RISK_RANGE * max(spans[v], work.sizes[v])
        for n in range(within(bins, x[0], x[1], x[2], reach, found)):
            if not dot(normal, row(facing, found[n])) >= OTHER_SHEET:
                risky[v] = risky[found[n]] = True
    valences = np.empty(mesh.used[0], np.int64)
    edges = np.empty(mesh.used[1] + 1, np.int64)
    seen = np.zeros(mesh.used[1] // 3 + 1, np.int64)
    near = np.empty(len(seen), np.int64)
    slack = SLACK * longest
    new = np.empty((MAX_FAN, 3), np.int64)
    old = np.empty(MAX_FAN, np.int64)
    return Checker(bins, slack, thorough, risky, spans, valences, edges, found, near, seen, new, old)


@kernel
def widened(checker: Checker, factor: float) -> Checker:
    """Return the checker with this multiple of its slack, for a sweep that moves vertices far."""
    return Checker(checker.bins, factor * checker.slack, *checker[2:])


@inner_kernel
def propose_fan(work: WorkMesh, checker: Checker, first: int, apex: int) -> tuple[int, int]:
    """Propose to replace the fan at the start of half-edge `first` by a fan around the vertex `apex`.

    If `apex` is a neighbour, this describes a collapse. If it is the fan's own vertex, the old and the new
    triangles are the same, which describes a move. The proposal is written to `checker.old` and
    `checker.new`, and the numbers of old and of new triangles are returned.
    """
    origin = work.mesh.origin
    old_count = 0
    new_count = 0
    e = first
    while old_count == 0 or e != first:
        checker.old[old_count] = e // 3
        old_count = old_count + 1
        b = origin[after(e)]
        c = origin[before(e)]
        if b != apex and c != apex:  # noqa: PLR1714
            checker.new[new_count, 0] = apex
            checker.new[new_count, 1] = b
            checker.new[new_count, 2] = c
            new_count = new_count + 1
        e = next_around(work.mesh, e)
    return old_count, new_count


@inner_kernel
def worst_old_score(work: WorkMesh, checker: Checker, old_count: int) -> float:
    """Return the lowest score among the first `old_count` triangles of `checker.old`."""
    worst = 1.0
    for n in range(old_count):
        worst = min(worst, score(work, triangle(work.mesh, checker.old[n])))
    return worst


@inner_kernel
def allowed(work: WorkMesh, checker: Checker, old_count: int, new_count: int, least: float) -> bool:
    """Return whether all new triangles of the proposed edit score above `least` and intersect nothing.

    The edit replaces the first `old_count` triangles of `checker.old` by the first `new_count` of
    `checker.new`.
    """
    risky = False
    for n in range(new_count):
        t = corners(checker.new, n)
        rating = score(work, t)
        if not rating > least:
            return False
        if rating < NEARLY_INVERTED and not _faces_outward(work, t):
            # Later edits in this sweep could fold onto this triangle too, so they must be tested.
            checker.risky[t[0]] = checker.risky[t[1]] = checker.risky[t[2]] = True
        risky = risky or checker.risky[t[0]] or checker.risky[t[1]] or checker.risky[t[2]]
    if risky and _collides(work, checker, old_count, new_count):
        return False
    for n in range(new_count):
        for k in range(3):
            a = checker.new[n, k]
            b = checker.new[n, (k + 1) % 3]
            length = distance(row(work.vertices, a), row(work.vertices, b))
            checker.spans[a] = max(checker.spans[a], length)
            checker.spans[b] = max(checker.spans[b], length)
    return True


@inner_kernel
def _faces_outward(work: WorkMesh, t: Corners) -> bool:
    """Return whether a triangle's normal agrees with the surface's normal at all three corners."""
    upright = True
    for k in range(3):
        upright &= _faces(work.vertices, t, row(work.normals, t[k]))
    return upright


@inner_kernel
def _collides(work: WorkMesh, checker: Checker, old_count: int, new_count: int) -> bool:
    """Return whether the new triangles intersect each other, or any triangle that stays."""
    count = _find_near(work, checker, old_count, new_count)
    for n in range(new_count):
        if _hits_new(work.vertices, checker, n, corners(checker.new, n)):
            return True
    if not checker.thorough and _form_one_sheet(work, checker, new_count, count):
        return False
    for n in range(count):  # noqa: SIM110
        if _hits_new(work.vertices, checker, new_count, triangle(work.mesh, checker.near[n])):
            return True
    return False


@inner_kernel
def _find_near(work: WorkMesh, checker: Checker, old_count: int, new_count: int) -> int:
    """List the remaining triangles that may touch the new ones in `checker.near`; return their number."""
    mesh = work.mesh
    vertices = work.vertices
    seen = checker.seen
    seen[-1] += 1
    # The triangles that the edit removes are marked as seen, so that the search skips them.
    for n in range(old_count):
        seen[checker.old[n]] = seen[-1]
    total = (0.0, 0.0, 0.0)
    for n in range(new_count):
        for k in range(3):
            total = step(total, 1.0, row(vertices, checker.new[n, k]))
    center = step((0.0, 0.0, 0.0), 1 / (3 * new_count), total)
    radius = 0.0
    for n in range(new_count):
        for k in range(3):
            radius = max(radius, distance(center, row(vertices, checker.new[n, k])))
    count = 0
    for n in range(
        within(checker.bins, center[0], center[1], center[2], radius + checker.slack, checker.found)
    ):
        v = checker.found[n]
        offset = minus(row(vertices, v), center)
        close = dot(offset, offset) < (radius + CORNER_REACH * checker.spans[v]) ** 2
        first = mesh.leaving[v] if close else -1
        e = first
        while e >= 0:
            t = e // 3
            if seen[t] != seen[-1]:
                seen[t] = seen[-1]
                checker.near[count] = t
                count += not _misses_ball(vertices, triangle(mesh, t), center, radius)
            e = next_around(mesh, e)
            if e == first:
                break
    return count


@inner_kernel
def _form_one_sheet(work: WorkMesh, checker: Checker, new_count: int, count: int) -> bool:
    """Return whether the new triangles and the `count` nearby ones all face the same way.

    A line crosses a closed surface through front faces and back faces in turn. Triangles that all face one
    way therefore belong to a single sheet, and need no test for intersections.
    """
    total = (0.0, 0.0, 0.0)
    for n in range(new_count):
        total = step(total, 1.0, normal_of(work.vertices, corners(checker.new, n)))
    front = unit(total)
    for n in range(new_count + count):
        t = corners(checker.new, n) if n < new_count else triangle(work.mesh, checker.near[n - new_count])
        if not _faces(work.vertices, t, front):
            return False
    return True


@inner_kernel
def _faces(vertices: Floats, t: Corners, direction: Vector) -> bool:
    """Return whether the cosine between a triangle's normal and the unit `direction` exceeds `FACING`."""
    normal = normal_of(vertices, t)
    along = dot(normal, direction)
    return along * abs(along) > FACING**2 * dot(normal, normal)


@inner_kernel
def _misses_ball(vertices: Floats, t: Corners, center: Vector, radius: float) -> bool:
    """Return whether the direction from the ball's centre to the triangle's centroid separates the two."""
    a = minus(row(vertices, t[0]), center)
    b = minus(row(vertices, t[1]), center)
    c = minus(row(vertices, t[2]), center)
    toward = step(step(a, 1.0, b), 1.0, c)
    nearest = min(dot(a, toward), dot(b, toward), dot(c, toward))
    return nearest > 0 and nearest**2 > BALL_MARGIN * radius**2 * dot(toward, toward)


@inner_kernel
def _hits_new(vertices: Floats, checker: Checker, count: int, t: Corners) -> bool:
    """Return whether the triangle t collides with any of the first `count` triangles of `checker.new`."""
    for n in range(count):  # noqa: SIM110
        if collide(vertices, corners(checker.new, n), t, MARGIN):
            return True
    return False
