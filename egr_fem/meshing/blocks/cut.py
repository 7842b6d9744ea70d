"""Cutting the triangulated surfaces by planes, so that every triangle lies within one block.

Each plane is treated in three steps. Vertices that lie very near it are pushed away. The edges that cross it
are split there. The small triangles that this makes are then removed by the remesher's own edits, under the
rules of `surface.planes`. Every edit is tested for collisions, so the mesh stays valid throughout.

Where the surface grazes a plane, some vertices stay pushed off the surface. They return to it after the
volume has been filled, when the vertices of the walls can make way for them.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.surface import Surface
from egr_fem.geometry.vectors import distance, row
from egr_fem.meshing.blocks.cut_edits import open_along, projected_within, tidy
from egr_fem.meshing.blocks.layout import Layout
from egr_fem.meshing.jobs import Jobs, on_root
from egr_fem.meshing.surface.patches import (
    DISPLACED,
    Patch,
    SurfaceMesh,
    concatenated,
    renumbered,
)
from egr_fem.meshing.surface.planes import CLEARANCE
from egr_fem.meshing.surface.remesh import COLLAPSE_THRESHOLDS, SHORT_THRESHOLDS, to_work_mesh
from egr_fem.meshing.surface.triangulate import Triangulation
from egr_fem.meshing.surface.work_mesh import FREE
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import from_root
from egr_fem.runtime.jit.decorators import kernel

BAND = 2.5
"""The edits at a plane stay within this multiple of the longest edge from it. They reach two edges far."""


class Cut(NamedTuple):
    """Surfaces that conform to the planes of a layout.

    Attributes:
        triangulation: The triangles. The shells keep their numbers, and their volumes from before the cut.
            Only rank 0 has them.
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


class _Marked(NamedTuple):
    """A mesh, and the shell (n,) of each of its vertices."""

    mesh: SurfaceMesh
    shells: Indices


class _Job(NamedTuple):
    """The triangles near one plane, before the cut.

    Attributes:
        members: Their numbers (m,) in the whole mesh.
        ids: The numbers (n,) of their vertices there.
        band: The triangles, in a numbering of their own.
        surface_numbers: The surface to which each shell belongs.
    """

    members: Indices
    ids: Indices
    band: _Marked
    surface_numbers: Indices


def cut(comm: MPI.Comm, whole: Triangulation, surfaces: list[Surface], layout: Layout) -> Cut:
    """Cut the triangles of the exact `surfaces` by all planes. Only rank 0 has them. Collective."""
    if layout.count == 1:
        return Cut(whole, np.empty(0, np.int64), np.empty((0, 3)))
    state = on_root(comm, lambda: _marked(whole))
    done = np.empty((0, 2))
    for axis in range(3):
        offsets = layout.offsets(axis)
        while len(offsets):
            now, reach, offsets = from_root(comm, partial(_next_planes, state, axis, offsets))
            planes = np.column_stack([np.full(len(now), axis), now])
            # There are few planes at a time, so the ranks take turns. Rank 0, which has other work, is last.
            jobs = Jobs(comm, [1] * len(now), [(len(done) + n + 1) % comm.size for n in range(len(now))])
            own = jobs.hand_out(lambda n: _job(state, whole, axis, now[n], reach))  # noqa: B023
            bands = jobs.collect(lambda n: _cut_band(own[n], surfaces, np.vstack([done, planes[n]]), reach))  # noqa: B023
            state = on_root(comm, partial(_replaced, state, bands))
            done = np.vstack([done, planes])
    result = on_root(comm, lambda: _finished(state, whole, surfaces, layout.levels))
    displaced, goals = comm.bcast(result[1:] if comm.rank == 0 else None)
    return Cut(result.triangulation if comm.rank == 0 else whole, displaced, goals)


def _marked(whole: Triangulation) -> _Marked:
    shells = np.zeros(len(whole.mesh.vertices), np.int64)
    shells[whole.mesh.triangles] = whole.shells.labels[:, None]
    return _Marked(whole.mesh, shells)


def _next_planes(state: _Marked, axis: int, offsets: Floats) -> tuple[Floats, float, Floats]:
    """Return the offsets of planes that can be cut at once, the reach of their edits, and those left over."""
    mesh = state.mesh
    margin = mesh.sizes.max()
    coordinates = mesh.vertices[:, axis]
    offsets = offsets[(offsets > coordinates.min() - margin) & (offsets < coordinates.max() + margin)]
    reach = BAND * _longest_edge(mesh.vertices, mesh.triangles)
    now = np.array(list(_far_apart(offsets, 3 * reach)))
    return now, reach, offsets[~np.isin(offsets, now)]


def _finished(state: _Marked, whole: Triangulation, surfaces: list[Surface], levels: Floats) -> Cut:
    """Drop the vertices that the cuts have replaced, and find the goals of those that they have displaced."""
    mesh, kept = state.mesh.restricted_to(state.mesh.triangles)
    shells = state.shells[kept]
    displaced = np.flatnonzero(mesh.placement == DISPLACED)
    goals = mesh.vertices[displaced]
    planes = np.column_stack([np.full(len(levels), 2.0), levels])
    for number, surface in enumerate(surfaces):
        chosen = whole.surface_numbers[shells[displaced]] == number
        goals[chosen] = projected_within(surface, goals[chosen], mesh.sizes[displaced[chosen]], planes)
    labels = shells[mesh.triangles[:, 0]]
    pieces = replace(whole.shells, vertices=mesh.vertices, triangles=mesh.triangles, labels=labels)
    return Cut(Triangulation(pieces, whole.surface_numbers, mesh), displaced, goals)


def _far_apart(offsets: Floats, gap: float) -> Iterator[float]:
    """Yield those of the rising `offsets` that lie more than `gap` beyond the last one yielded."""
    last = -np.inf
    for offset in offsets:
        if offset > last + gap:
            last = offset
            yield offset


def _job(state: _Marked, whole: Triangulation, axis: int, offset: float, reach: float) -> _Job:
    """Return the triangles within `reach` of a plane."""
    mesh = state.mesh
    first, second, third = (np.abs(mesh.vertices[:, axis] - offset) < reach).take(mesh.triangles).T
    members = np.flatnonzero(first | second | third)
    ids, triangles = renumbered(mesh.triangles, members, np.full(len(mesh.vertices), -1))
    return _Job(members, ids, _Marked(mesh.subset(ids, triangles), state.shells[ids]), whole.surface_numbers)


def _cut_band(job: _Job, surfaces: list[Surface], planes: Floats, reach: float) -> _Band:
    """Cut a job's triangles by the last of the `planes`. They conform to the others already."""
    members, ids, (band, shells), surface_numbers = job
    axis = int(planes[-1, 0])
    offset = float(planes[-1, 1])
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
    own_shells = np.r_[shells, np.zeros(len(at_core), np.int64)]
    open_along(work, own_shells, axis, offset)
    work = work._replace(planes=planes)
    for thresholds in (COLLAPSE_THRESHOLDS, SHORT_THRESHOLDS):
        for number, surface in enumerate(surfaces):
            chosen = surface_numbers[own_shells] == number
            tidy(surface, work, thresholds[: 0 if number else None], chosen)
    triangles = work.mesh.origin[: work.mesh.used[1]].reshape(-1, 3)
    changed = np.flatnonzero((work.freedom == FREE) & (work.mesh.leaving >= 0))
    numbers = np.r_[ids, np.zeros(len(at_core), np.int64)]
    numbers[changed] = -1 - np.arange(len(changed))
    edited = SurfaceMesh(work.vertices, work.normals, work.sizes, work.placement, triangles)
    return _Band(
        members, edited.subset(changed, numbers[triangles[triangles[:, 0] >= 0]]), own_shells[changed]
    )


def _replaced(state: _Marked, bands: list[_Band]) -> _Marked:
    """Return the mesh with the `bands` in it. The vertices that they replace stay, unused."""
    mesh, shells = state
    kept = np.ones(len(mesh.triangles), bool)
    count = len(mesh.vertices)
    added = []
    for band in bands:
        kept[band.removed] = False
        corners = band.mesh.triangles
        added.append(np.where(corners < 0, count - 1 - corners, corners))
        count += len(band.shells)
    joined = concatenated([mesh, *(band.mesh for band in bands)], np.vstack([mesh.triangles[kept], *added]))
    return _Marked(joined, np.concatenate([shells, *(band.shells for band in bands)]))


@kernel
def _longest_edge(vertices: Floats, triangles: Indices) -> float:
    longest = 0.0
    for t in range(len(triangles)):
        for k in range(3):
            ends = row(vertices, triangles[t, k]), row(vertices, triangles[t, (k + 1) % 3])
            longest = max(longest, distance(ends[0], ends[1]))
    return longest
