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

from egr_fem.geometry.surface import Surface
from egr_fem.meshing.blocks.cut_edits import open_along, projected_within, tidy
from egr_fem.meshing.blocks.layout import Layout
from egr_fem.meshing.jobs import Jobs
from egr_fem.meshing.surface.patches import EVERYWHERE, Patch
from egr_fem.meshing.surface.planes import CLEARANCE
from egr_fem.meshing.surface.remesh import (
    COLLAPSE_THRESHOLDS,
    SHORT_THRESHOLDS,
    to_surface_mesh,
    to_work_mesh,
)
from egr_fem.meshing.surface.sheets import DISPLACED, Sheet, Triangulation
from egr_fem.meshing.surface.work_mesh import FREE
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import together

BAND = 2.5
"""The edits at a plane stay within this multiple of the longest edge from it. They reach two edges far."""


class Cut(NamedTuple):
    """Surfaces that conform to the planes of a layout.

    Attributes:
        triangulation: The triangles.
        displaced: The rising keys (d,) of all ranks' vertices that the cut has left off their exact surface.
        goals: The position (d, 3) on that surface of each, in Å. Vertices on a level stay on it.
    """

    triangulation: Triangulation
    displaced: Indices
    goals: Floats


def cut(whole: Triangulation, surfaces: list[Surface], layout: Layout) -> Cut:
    """Cut the triangles of the exact `surfaces` by all planes. Collective."""
    if layout.count == 1:
        return Cut(whole, np.empty(0, np.int64), np.empty((0, 3)))
    done = np.empty((0, 2))
    for axis in range(3):
        offsets = layout.offsets(axis)
        while len(offsets):
            now, reach, offsets = _next_planes(whole, axis, offsets)
            planes = np.column_stack([np.full(len(now), axis), now])
            whole = _cut_at_once(whole, surfaces, done, planes, reach)
            done = np.vstack([done, planes])
    with together(whole.comm):
        own = _goals(whole.own, surfaces, layout.levels)
    keys, goals = map(np.concatenate, zip(*whole.comm.allgather(own), strict=True))
    displaced, first = np.unique(keys, return_index=True)
    return Cut(whole, displaced, goals[first])


def _next_planes(whole: Triangulation, axis: int, offsets: Floats) -> tuple[Floats, float, Floats]:
    """Return the offsets of planes that can be cut at once, the reach of their edits, and those left over."""
    margin = whole.comm.allreduce(whole.own.mesh.sizes.max(initial=0.0), MPI.MAX)
    low, high = whole.bounds()[:, axis]
    offsets = offsets[(offsets > low - margin) & (offsets < high + margin)]
    reach = BAND * whole.longest_edge()
    now = np.array(list(_far_apart(offsets, 3 * reach)))
    return now, reach, offsets[~np.isin(offsets, now)]


def _far_apart(offsets: Floats, gap: float) -> Iterator[float]:
    """Yield those of the rising `offsets` that lie more than `gap` beyond the last one yielded."""
    last = -np.inf
    for offset in offsets:
        if offset > last + gap:
            last = offset
            yield offset


def _cut_at_once(
    whole: Triangulation, surfaces: list[Surface], done: Floats, planes: Floats, reach: float
) -> Triangulation:
    """Cut the triangles by `planes`, given as rows (axis, offset). They conform to those that are `done`."""
    comm = whole.comm
    mesh = whole.own.mesh
    members = {}
    for n, (axis, offset) in enumerate(planes):
        first, second, third = (np.abs(mesh.vertices[:, int(axis)] - offset) < reach).take(mesh.triangles).T
        members[n] = np.flatnonzero(first | second | third)
    # There are few planes at a time, so the ranks take turns.
    jobs = Jobs(comm, [1] * len(planes), [(len(done) + n) % comm.size for n in range(len(planes))])
    own = whole.hand_out(jobs, members)
    bands = jobs.each(
        lambda n: _cut_band(own.pop(n), surfaces, np.vstack([done, planes[n]]), reach, whole.next_job + n)
    )
    return whole.replaced(members.values(), bands.values(), len(planes))


def _cut_band(sheet: Sheet, surfaces: list[Surface], planes: Floats, reach: float, job: int) -> Sheet:
    """Cut the triangles near the last of the `planes` by it. They conform to the others already."""
    band = sheet.mesh
    axis = int(planes[-1, 0])
    offset = float(planes[-1, 1])
    heights = band.vertices[:, axis] - offset
    core = np.abs(heights) < CLEARANCE * band.sizes
    above = (heights > 0)[band.triangles].sum(axis=1)
    core[band.triangles[(above == 1) | (above == 2)]] = True
    if not core.any():
        return sheet
    at_core = band.triangles[core[band.triangles].any(axis=1)]
    outside = np.ones(len(band.vertices), bool)
    outside[at_core] = False
    box = EVERYWHERE.copy()
    box[:, axis] = offset - reach, offset + reach
    # A triangle has at most two edges that cross the plane, and shares each with another triangle.
    work = to_work_mesh(Patch(band, outside, box), spare=len(at_core))._replace(planes=planes[:-1])
    numbers = np.r_[_surfaces_of_vertices(sheet), np.zeros(len(at_core), np.int8)]
    open_along(work, numbers, axis, offset)
    work = work._replace(planes=planes)
    for thresholds in (COLLAPSE_THRESHOLDS, SHORT_THRESHOLDS):
        for number, surface in enumerate(surfaces):
            tidy(surface, work, thresholds[: 0 if number else None], numbers == number)
    edited = to_surface_mesh(work)
    mesh, kept = edited.subset(np.flatnonzero(edited.triangles[:, 0] >= 0))
    shared = np.flatnonzero(work.freedom[kept] != FREE)
    result = Sheet.made_by(job, mesh, shared, sheet.keys[kept[shared]])
    return replace(result, surfaces=numbers[kept][mesh.triangles[:, 0]])


def _goals(sheet: Sheet, surfaces: list[Surface], levels: Floats) -> tuple[Indices, Floats]:
    """Return the keys of a sheet's vertices that the cuts have displaced, and where each should be."""
    mesh = sheet.mesh
    displaced = np.flatnonzero(mesh.placement == DISPLACED)
    numbers = _surfaces_of_vertices(sheet)[displaced]
    goals = mesh.vertices[displaced]
    planes = np.column_stack([np.full(len(levels), 2.0), levels])
    for number, surface in enumerate(surfaces):
        chosen = numbers == number
        goals[chosen] = projected_within(surface, goals[chosen], mesh.sizes[displaced[chosen]], planes)
    return sheet.keys[displaced], goals


def _surfaces_of_vertices(sheet: Sheet) -> Indices:
    numbers = np.zeros(len(sheet.keys), np.int8)
    numbers[sheet.mesh.triangles] = sheet.surfaces[:, None]
    return numbers
