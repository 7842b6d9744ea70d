"""Local repair of triangles that cross each other.

They are rare. They come from the shortcuts of `edit_checks`, or from two surfaces around a thin layer, which
are meshed without regard to each other. Only the corners of those triangles are moved or removed.
"""

import logging
from dataclasses import replace

import numpy as np

from egr_fem.geometry.bins import nearest
from egr_fem.geometry.vectors import row, step
from egr_fem.meshing.jobs import Jobs
from egr_fem.meshing.surface import halfedge as he
from egr_fem.meshing.surface.crossing import crossings
from egr_fem.meshing.surface.edit_checks import SLIVER_SCORE, Checker, allowed, new_checker, propose_fan
from egr_fem.meshing.surface.moves import move_vertex
from egr_fem.meshing.surface.patches import Patch, Patches
from egr_fem.meshing.surface.remesh import to_surface_mesh, to_work_mesh
from egr_fem.meshing.surface.sheets import NEAR_SURFACE, Sheet, Triangulation
from egr_fem.meshing.surface.work_mesh import FREE, WorkMesh
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.errors import NumericalError
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

log = logging.getLogger(__name__)

REACH = 3.0
"""The repair gets the triangles within this multiple of the longest edge from a crossing one's corners."""

MOST_CROSSING = 0.01
"""If a larger fraction of the triangles cross, the fault is not local, and the edges must be shortened."""

LIFTS = np.array([0.02, -0.02, 0.05, -0.05, 0.1, -0.1, 0.2, -0.2])
"""A vertex is moved along its normal by these fractions of an edge in turn, until its triangles are clear."""

PASSES = 3
"""The number of passes over the crossing triangles. One edit may make room for another."""


def without_crossings(whole: Triangulation, width: float) -> Triangulation:
    """Return surfaces in which no triangles cross. They are searched in blocks of this `width`. Collective.

    Raises:
        NumericalError: If local edits cannot separate the triangles.
    """
    crossing = _crossing_triangles(whole, width)
    if not len(crossing):
        return whole
    if len(crossing) > MOST_CROSSING * whole.count():
        raise NumericalError(f"{len(crossing)} triangles of the surface cross")
    mesh = whole.own.mesh
    corners = whole.comm.allgather(mesh.vertices[mesh.triangles[np.isin(whole.own.order, crossing)].ravel()])
    closest, _ = nearest(np.concatenate(corners), mesh.vertices, REACH * whole.longest_edge())
    members = np.flatnonzero((closest >= 0)[mesh.triangles].any(axis=1))
    jobs = Jobs(whole.comm, [1])
    around = whole.hand_out(jobs, {0: members})
    repaired = jobs.each(lambda job: separated(around[job], np.isin(around[job].order, crossing)))
    log.info("repaired %d crossing triangles", len(crossing))
    return whole.replaced([members], repaired.values(), 0)


def _crossing_triangles(whole: Triangulation, width: float) -> Indices:
    """Return the keys of all ranks' triangles that cross others. Collective.

    Two triangles that cross both reach into the block of their crossing, so each patch is tested by itself.
    """
    patches = Patches(whole, np.zeros(3), width)
    jobs = Jobs(whole.comm, patches.counts)
    own = whole.hand_out(jobs, patches.members)

    def crossing(index: int) -> Indices:
        sheet = own.pop(index)
        return sheet.order[crossings(sheet.mesh.vertices, sheet.mesh.triangles)]

    found = np.concatenate(jobs.run(crossing))
    return np.unique(found) if len(found) else found


def separated(sheet: Sheet, crossing: Mask) -> Sheet:
    """Return a sheet in which the `crossing` (m,) triangles no longer cross, or raise a `NumericalError`."""
    work = to_work_mesh(Patch.unbounded(sheet.mesh), spare=0)
    edited = to_surface_mesh(work)
    pending = sheet.mesh.triangles[crossing]
    for _ in range(PASSES):
        _separate(work, new_checker(work, True), pending[work.freedom[pending] == FREE], LIFTS)
        kept = np.flatnonzero(edited.triangles[:, 0] >= 0)
        pending = edited.triangles[kept][crossings(work.vertices, edited.triangles[kept])]
        if not len(pending):
            return replace(sheet, mesh=edited).subset(kept)
    raise NumericalError(f"{len(pending)} triangles of the surface cross")


@kernel
def _separate(work: WorkMesh, checker: Checker, corners: Indices, lifts: Floats) -> None:
    """Move or collapse each of the `corners` whose own triangles collide with others."""
    mesh = work.mesh
    for lift in lifts:
        for v in corners:
            if mesh.leaving[v] >= 0 and _collides(work, checker, v):
                normal = row(work.normals, v)
                x = step(row(work.vertices, v), lift * work.sizes[v], normal)
                if move_vertex(work, checker, v, x, normal, SLIVER_SCORE):
                    work.placement[v] = NEAR_SURFACE
    for v in corners:
        if mesh.leaving[v] < 0 or not _collides(work, checker, v):
            continue
        e = mesh.leaving[v]
        for _ in range(he.valence(mesh, v)):
            old_count, new_count = propose_fan(work, checker, e, mesh.origin[he.after(e)])
            if he.can_collapse(mesh, e) and allowed(work, checker, old_count, new_count, 0.0):
                he.collapse(mesh, e)
                break
            e = he.next_around(mesh, e)


@inner_kernel
def _collides(work: WorkMesh, checker: Checker, v: int) -> bool:
    old_count, new_count = propose_fan(work, checker, work.mesh.leaving[v], v)
    return not allowed(work, checker, old_count, new_count, -np.inf)
