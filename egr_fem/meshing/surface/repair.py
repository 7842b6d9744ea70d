"""Local repair of triangles that cross each other.

They are rare. They come from the shortcuts of `edit_checks`, or from two surfaces around a thin layer, which
are meshed without regard to each other. Only the corners of those triangles are moved or removed.
"""

import numpy as np

from egr_fem.geometry.vectors import row, step
from egr_fem.meshing.surface import halfedge as he
from egr_fem.meshing.surface.crossing import crossings
from egr_fem.meshing.surface.edit_checks import SLIVER_SCORE, Checker, allowed, new_checker, propose_fan
from egr_fem.meshing.surface.moves import move_vertex
from egr_fem.meshing.surface.patches import NEAR_SURFACE, Patch, SurfaceMesh
from egr_fem.meshing.surface.remesh import EVERYWHERE, to_work_mesh
from egr_fem.meshing.surface.work_mesh import WorkMesh
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.errors import NumericalError
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

MOST_CROSSING = 0.01
"""If a larger fraction of the triangles cross, the fault is not local, and the edges must be shortened."""

LIFTS = np.array([0.02, -0.02, 0.05, -0.05, 0.1, -0.1, 0.2, -0.2])
"""A vertex is moved along its normal by these fractions of an edge in turn, until its triangles are clear."""

PASSES = 3
"""The number of passes over the crossing triangles. One edit may make room for another."""


def without_crossings(mesh: SurfaceMesh, crossing: Mask) -> tuple[SurfaceMesh, Mask]:
    """Return a mesh in which no triangles cross, and which of the old triangles (m,) it still has.

    Args:
        mesh: Closed surfaces.
        crossing: Whether (m,) each of their triangles crosses another.

    Raises:
        NumericalError: If local edits cannot separate the triangles.
    """
    count = len(mesh.vertices)
    work = to_work_mesh(Patch(mesh, np.arange(count), np.zeros(count, bool), EVERYWHERE), spare=0)
    triangles = work.mesh.origin.reshape(-1, 3)
    pending = mesh.triangles[crossing]
    for _ in range(PASSES if crossing.mean() <= MOST_CROSSING else 0):
        _separate(work, new_checker(work, True), pending.ravel(), LIFTS)
        kept = triangles[:, 0] >= 0
        pending = triangles[kept][crossings(work.vertices, triangles[kept])]
        if not len(pending):
            edited = SurfaceMesh(work.vertices, work.normals, work.sizes, work.placement, triangles)
            return edited.restricted_to(triangles[kept])[0], kept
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
