"""Cutting the triangulated surfaces by planes, so that every triangle lies within one block.

Each plane is treated in three steps. Vertices that lie very near it are pushed away. The edges that cross it
are split there. The small triangles that this makes are then removed by the remesher's own edits, under the
rules of `surface.planes`. Every edit is tested for collisions, so the mesh stays valid throughout.

Where the surface grazes a plane, some vertices stay pushed off the surface. They return to it after the
volume has been filled, when the vertices of the walls can make way for them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.surface import Surface, project
from egr_fem.geometry.vectors import Vector, between, distance, dot, minus, row, set_row, step, unit
from egr_fem.meshing.blocks.layout import Layout
from egr_fem.meshing.jobs import Jobs
from egr_fem.meshing.surface import halfedge as he
from egr_fem.meshing.surface.edit_checks import FAIR_SCORE, SLIVER_SCORE, Checker, new_checker, widened
from egr_fem.meshing.surface.edits import collapse, flip
from egr_fem.meshing.surface.moves import SETTLED, fan_center, move_vertex
from egr_fem.meshing.surface.patches import DISPLACED, ON_CREASE, ON_SURFACE, Patch, SurfaceMesh, concatenated
from egr_fem.meshing.surface.planes import CLEARANCE
from egr_fem.meshing.surface.remesh import COLLAPSE_THRESHOLDS, SHORT_THRESHOLDS, to_work_mesh
from egr_fem.meshing.surface.triangulate import Triangulation
from egr_fem.meshing.surface.work_mesh import FREE, WorkMesh
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

BAND = 2.5
"""The edits at a plane stay within this multiple of the longest edge from it. They reach two edges far."""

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


class Cut(NamedTuple):
    """Surfaces that conform to the planes of a layout.

    Attributes:
        triangulation: The triangles. The shells keep their numbers, and their volumes from before the cut.
        displaced: The vertices (d,) that the cut has left off their exact surface, in rising order.
        goals: The position (d, 3) on that surface of each, in Å. Vertices on a level stay on it.
    """

    triangulation: Triangulation
    displaced: Indices
    goals: Floats


class _Band(NamedTuple):
    """The triangles near one plane, after the cut.

    Attributes:
        removed: The triangles of the whole mesh that they replace.
        mesh: The new triangles and the vertices that are new or may have moved. A corner −1 − k stands for
            vertex k of these, and any other for a vertex of the whole mesh.
        shells: The shell of each of those vertices.
    """

    removed: Indices
    mesh: SurfaceMesh
    shells: Indices


def cut(comm: MPI.Comm, whole: Triangulation, surfaces: list[Surface], layout: Layout) -> Cut:
    """Cut the triangles of the exact `surfaces` by all planes. Every rank gets the same. Collective."""
    if layout.count == 1:
        return Cut(whole, np.empty(0, np.int64), np.empty((0, 3)))
    mesh = whole.mesh
    shells: Indices = np.zeros(len(mesh.vertices), np.int64)
    shells[mesh.triangles] = whole.shells.labels[:, None]
    done = np.empty((0, 2))
    for axis in range(3):
        offsets = layout.offsets(axis)
        offsets = offsets[(offsets > mesh.vertices[:, axis].min() - mesh.sizes.max())]
        offsets = offsets[(offsets < mesh.vertices[:, axis].max() + mesh.sizes.max())]
        while len(offsets):
            reach = BAND * _longest_edge(mesh.vertices, mesh.triangles)
            now = np.array(list(_far_apart(offsets, 3 * reach)))
            planes = np.column_stack([np.full(len(now), axis), now])
            bands = Jobs(comm, [1] * len(now)).run(
                lambda n: _cut_band(mesh, shells, whole, surfaces, np.vstack([done, planes[n]]), reach)  # noqa: B023
            )
            mesh, shells = _replaced(mesh, shells, bands)
            done = np.vstack([done, planes])
            offsets = offsets[~np.isin(offsets, now)]
    mesh, kept = mesh.restricted_to(mesh.triangles)
    shells = shells[kept]
    displaced = np.flatnonzero(mesh.placement == DISPLACED)
    goals = mesh.vertices[displaced]
    levels = np.column_stack([np.full(len(layout.levels), 2.0), layout.levels])
    for number, surface in enumerate(surfaces):
        chosen = whole.surface_numbers[shells[displaced]] == number
        goals[chosen] = projected_within(surface, goals[chosen], mesh.sizes[displaced[chosen]], levels)
    labels = shells[mesh.triangles[:, 0]]
    pieces = replace(whole.shells, vertices=mesh.vertices, triangles=mesh.triangles, labels=labels)
    # Rank 0 decides, since ranks on unlike processors might round differently.
    return Cut(Triangulation(pieces, whole.surface_numbers, mesh), displaced, comm.bcast(goals))


def _far_apart(offsets: Floats, gap: float) -> Iterator[float]:
    """Yield those of the rising `offsets` that lie more than `gap` beyond the last one yielded."""
    last = -np.inf
    for offset in offsets:
        if offset > last + gap:
            last = offset
            yield offset


def _cut_band(
    mesh: SurfaceMesh,
    shells: Indices,
    whole: Triangulation,
    surfaces: list[Surface],
    planes: Floats,
    reach: float,
) -> _Band:
    """Cut the triangles within `reach` of the last of the `planes`. They conform to the others already."""
    axis = int(planes[-1, 0])
    offset = float(planes[-1, 1])
    first, second, third = (np.abs(mesh.vertices[:, axis] - offset) < reach)[mesh.triangles.T]
    members = np.flatnonzero(first | second | third)
    band, kept = mesh.restricted_to(mesh.triangles[members])
    ids = np.flatnonzero(kept)
    heights = band.vertices[:, axis] - offset
    core = np.abs(heights) < CLEARANCE * band.sizes
    above = (heights > 0)[band.triangles].sum(axis=1)
    core[band.triangles[(above == 1) | (above == 2)]] = True
    if not core.any():
        return _Band(members[:0], band.subset(ids[:0], band.triangles[:0]), ids[:0])
    at_core = band.triangles[core[band.triangles].any(axis=1)]
    outside = np.ones(len(ids), bool)
    outside[at_core] = False
    box = np.array([[-np.inf] * 3, [np.inf] * 3])
    box[:, axis] = offset - reach, offset + reach
    # A triangle has at most two edges that cross the plane, and shares each with another triangle.
    work = to_work_mesh(Patch(band, ids, outside, box), spare=len(at_core))._replace(planes=planes[:-1])
    own_shells = np.r_[shells[ids], np.zeros(len(at_core), np.int64)]
    _open_along(work, own_shells, axis, offset)
    work = work._replace(planes=planes)
    for thresholds in (COLLAPSE_THRESHOLDS, SHORT_THRESHOLDS):
        for number, surface in enumerate(surfaces):
            chosen = whole.surface_numbers[own_shells] == number
            _tidy(surface, work, thresholds[: 0 if number else None], chosen)
    triangles = work.mesh.origin[: work.mesh.used[1]].reshape(-1, 3)
    changed = np.flatnonzero((work.freedom == FREE) & (work.mesh.leaving >= 0))
    numbers = np.r_[ids, np.zeros(len(at_core), np.int64)]
    numbers[changed] = -1 - np.arange(len(changed))
    edited = SurfaceMesh(work.vertices, work.normals, work.sizes, work.placement, triangles)
    return _Band(
        members, edited.subset(changed, numbers[triangles[triangles[:, 0] >= 0]]), own_shells[changed]
    )


def _replaced(mesh: SurfaceMesh, shells: Indices, bands: list[_Band]) -> tuple[SurfaceMesh, Indices]:
    """Return the mesh with the `bands` in it, and each vertex's shell. Replaced vertices stay, unused."""
    kept = np.ones(len(mesh.triangles), bool)
    count = len(mesh.vertices)
    added = []
    for band in bands:
        kept[band.removed] = False
        corners = band.mesh.triangles
        added.append(np.where(corners < 0, count - 1 - corners, corners))
        count += len(band.shells)
    joined = concatenated([mesh, *(band.mesh for band in bands)], np.vstack([mesh.triangles[kept], *added]))
    return joined, np.concatenate([shells, *(band.shells for band in bands)])


@kernel
def _longest_edge(vertices: Floats, triangles: Indices) -> float:
    longest = 0.0
    for t in range(len(triangles)):
        for k in range(3):
            ends = row(vertices, triangles[t, k]), row(vertices, triangles[t, (k + 1) % 3])
            longest = max(longest, distance(ends[0], ends[1]))
    return longest


@inner_kernel
def _with_coordinate(x: Vector, axis: int, value: float) -> Vector:
    return value if axis == 0 else x[0], value if axis == 1 else x[1], value if axis == 2 else x[2]


@kernel
def _open_along(work: WorkMesh, shells: Indices, axis: int, offset: float) -> None:
    """Give the mesh loops of edges in a plane. The new vertices inherit their `shells`."""
    _push_away(work, new_checker(work, bool(np.bool_(True))), axis, offset)
    _split_crossing(work, shells, axis, offset)


@kernel
def _tidy(surface: Surface, work: WorkMesh, thresholds: Floats, chosen: Mask) -> None:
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
def _split_crossing(work: WorkMesh, shells: Indices, axis: int, offset: float) -> None:
    """Split each edge that crosses a plane at its crossing. The new vertices inherit their `shells`."""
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
            shells[v] = shells[a]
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
