"""The edits that make a patch of triangles conform to one more plane, in the three steps of `cut`."""

import numpy as np

from egr_fem.geometry.surface import Surface, project
from egr_fem.geometry.vectors import Vector, between, distance, dot, minus, row, set_row, step, unit
from egr_fem.meshing.surface import halfedge as he
from egr_fem.meshing.surface.edit_checks import FAIR_SCORE, SLIVER_SCORE, Checker, new_checker, widened
from egr_fem.meshing.surface.edits import collapse, flip
from egr_fem.meshing.surface.moves import SETTLED, fan_center, move_vertex
from egr_fem.meshing.surface.planes import CLEARANCE
from egr_fem.meshing.surface.sheets import DISPLACED, ON_CREASE, ON_SURFACE
from egr_fem.meshing.surface.work_mesh import FREE, WorkMesh
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

LEAST_GAP = 1e-4
"""A vertex that cannot be pushed away is at least moved this fraction of an edge off the plane."""

PROJECTIONS = 4
"""The number of Newton steps that move a vertex onto the surface within its planes."""

GRAZING = 0.1
"""Such a step is not taken if the surface meets the planes at an angle whose sine is below this."""

CONVERGED = 1e-6
"""The steps have succeeded if they end this near the surface, in Å."""

MOVE_SLACK = 1.5
"""This factor widens the search for collisions, since one sweep may move a vertex twice."""


@inner_kernel
def _with_coordinate(x: Vector, axis: int, value: float) -> Vector:
    return value if axis == 0 else x[0], value if axis == 1 else x[1], value if axis == 2 else x[2]


@kernel
def open_along(work: WorkMesh, surfaces: Indices, axis: int, offset: float) -> None:
    """Give the mesh loops of edges in a plane. The new vertices inherit their `surfaces`."""
    _push_away(work, new_checker(work, bool(np.bool_(True))), axis, offset)
    _split_crossing(work, surfaces, axis, offset)


@kernel
def tidy(surface: Surface, work: WorkMesh, thresholds: Floats, chosen: Mask) -> None:
    """Collapse and flip edges if there are `thresholds`, and then smooth the `chosen` vertices."""
    checker = widened(new_checker(work, bool(np.bool_(True))), MOVE_SLACK)
    if len(thresholds):
        collapse(work, checker, thresholds)
        flip(work, checker)
    _relax(surface, work, checker, chosen)


@inner_kernel
def _push_away(work: WorkMesh, checker: Checker, axis: int, offset: float) -> None:
    """Move the vertices that lie within `CLEARANCE` of a plane away from it, along its normal."""
    mesh = work.mesh
    for v in range(mesh.used[0]):
        height = work.vertices[v, axis] - offset
        gap = CLEARANCE * work.sizes[v]
        if work.freedom[v] != FREE or abs(height) >= gap:
            continue
        side = 1.0 if height > 0 else -1.0
        # A vertex that alone pokes through the plane goes back to its neighbours, which saves a tiny loop.
        alone = True
        e = mesh.leaving[v]
        for _ in range(he.valence(mesh, v)):
            alone &= side * (work.vertices[mesh.origin[he.after(e)], axis] - offset) < 0
            e = he.next_around(mesh, e)
        toward = -side if alone else side
        for share in (1.0, -1.0, 0.5, -0.5, 0.2, -0.2):
            x = _with_coordinate(row(work.vertices, v), axis, offset + toward * share * gap)
            if abs(share) * gap > abs(height) and move_vertex(work, checker, v, x, row(work.normals, v), 0.0):
                work.placement[v] = DISPLACED
                break
        if abs(work.vertices[v, axis] - offset) < LEAST_GAP * work.sizes[v]:
            work.vertices[v, axis] = offset + side * LEAST_GAP * work.sizes[v]


@inner_kernel
def _split_crossing(work: WorkMesh, surfaces: Indices, axis: int, offset: float) -> None:
    """Split each edge that crosses a plane at its crossing. The new vertices inherit their `surfaces`."""
    mesh = work.mesh
    e = 0
    # A split moves two edges to the end of the list, so the list's length is read anew in each step.
    while e < mesh.used[1]:
        a, b, _, _ = he.quad(mesh, e)
        below = offset - work.vertices[a, axis]
        above = work.vertices[b, axis] - offset
        if below > 0 and above > 0:
            v = he.split(mesh, e)
            fraction = below / (below + above)
            x = between(row(work.vertices, a), row(work.vertices, b), fraction)
            set_row(work.vertices, v, _with_coordinate(x, axis, offset))
            set_row(work.normals, v, unit(between(row(work.normals, a), row(work.normals, b), fraction)))
            work.sizes[v] = work.sizes[a] + fraction * (work.sizes[b] - work.sizes[a])
            work.placement[v] = DISPLACED
            surfaces[v] = surfaces[a]
        e += 1


@inner_kernel
def _free_axes(planes: Floats, x: Vector) -> Vector:
    """Return 1 for each axis along which x may move without leaving any of the `planes`, and else 0."""
    free = (1.0, 1.0, 1.0)
    for plane in range(len(planes)):
        axis = int(planes[plane, 0])
        if x[axis] == planes[plane, 1]:
            free = _with_coordinate(free, axis, 0.0)
    return free


@inner_kernel
def _along(a: Vector, free: Vector) -> Vector:
    return a[0] * free[0], a[1] * free[1], a[2] * free[2]


@inner_kernel
def _project_within(
    surface: Surface, start: Vector, free: Vector, reach: float
) -> tuple[bool, Vector, Vector]:
    """Move a point onto the surface along the `free` axes only. The results are those of `project`."""
    x = start
    normal = free
    for _ in range(PROJECTIONS):
        found, onto, normal = project(surface, x, reach)
        if found and min(free) == 1:
            return True, onto, normal
        gap = distance(x, onto)
        if found and gap < CONVERGED:
            return distance(x, start) < reach, x, normal
        # Near a crease the way to the nearest point differs from the normal, and is the distance's gradient.
        toward = _along(unit(minus(onto, x)), free)
        if not found or dot(toward, toward) < GRAZING**2:
            break
        x = step(x, gap / dot(toward, toward), toward)
    return False, start, normal


@inner_kernel
def _relax(surface: Surface, work: WorkMesh, checker: Checker, chosen: Mask) -> None:
    """Smooth the `chosen` free vertices and project them onto the surface, each within its planes."""
    for v in range(work.mesh.used[0]):
        if work.mesh.leaving[v] < 0 or work.freedom[v] != FREE or not chosen[v]:
            continue
        if work.placement[v] == ON_CREASE:
            continue
        x = row(work.vertices, v)
        free = _free_axes(work.planes, x)
        shift = _along(minus(fan_center(work, v), x), free)
        if work.placement[v] == ON_SURFACE and dot(shift, shift) < (SETTLED * work.sizes[v]) ** 2:
            continue
        for fraction, least_score in ((1.0, FAIR_SCORE), (0.0, SLIVER_SCORE)):
            found, onto, normal = _project_within(surface, step(x, fraction, shift), free, work.sizes[v] / 2)
            if found and move_vertex(work, checker, v, onto, normal, least_score):
                work.placement[v] = ON_SURFACE
                break


@kernel
def projected_within(surface: Surface, points: Floats, reaches: Floats, planes: Floats) -> Floats:
    """Return the `points` moved onto the surface if possible, each within the `planes` that it lies on."""
    goals = points.copy()
    for n in range(len(points)):
        x = row(points, n)
        found, onto, _ = _project_within(surface, x, _free_axes(planes, x), reaches[n])
        if found:
            set_row(goals, n, onto)
    return goals
