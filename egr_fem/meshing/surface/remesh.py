"""Isotropic remeshing onto the exact surface, by local edits that each keep the mesh valid.

The four operations are those of Botsch and Kobbelt (Symposium on Geometry Processing, 2004): split long
edges, collapse short ones, flip edges, and smooth the vertices. In addition, vertices are snapped onto the
creases of the surface.

Remeshing takes six rounds. In each, the blocks of `patches` are edited independently, and the triangles on
the seams between blocks are frozen. The blocks shift from round to round, so that those get their turn.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.surface import Surface
from egr_fem.meshing.precedent import Precedent, balls_near, cones_near
from egr_fem.meshing.surface.edit_checks import new_checker, widened
from egr_fem.meshing.surface.edits import SHORT, TINY, collapse, flip, split
from egr_fem.meshing.surface.grid import BlockGrid
from egr_fem.meshing.surface.halfedge import HalfEdges, link
from egr_fem.meshing.surface.moves import relax, snap
from egr_fem.meshing.surface.patches import BlockMesh, Patch, Patches
from egr_fem.meshing.surface.sheets import Sheet, SurfaceMesh, Triangulation, joined
from egr_fem.meshing.surface.sizing import SizeField
from egr_fem.meshing.surface.work_mesh import FOREIGN, FREE, PINNED, WorkMesh
from egr_fem.runtime.arrays import Array, Indices, Mask
from egr_fem.runtime.collective import together
from egr_fem.runtime.jit.decorators import kernel

SHIFT = 3 / 7
"""Each round shifts the blocks along every axis by this fraction of their width.

The seams then take seven different positions, and those of consecutive rounds are far apart.
"""

COARSEN, EQUALIZE, CAPTURE, POLISH = range(4)
ROUNDS = (COARSEN, EQUALIZE, EQUALIZE, CAPTURE, POLISH, POLISH)
"""The kinds of round, and their order.

To equalize is to split, collapse, flip and smooth once, which brings the edges nearer to their targets.
The first round begins by collapsing the short edges that remain from the contour, and the fourth ends by
snapping vertices onto the creases. The last two improve the triangles' shapes without splitting any edge.
"""

COLLAPSE_THRESHOLDS = np.array([0.25, 0.45, 0.6])
"""The contour's edges are collapsed in passes, below these multiples of the target length."""

SHORT_THRESHOLDS = np.array([TINY, SHORT])
"""Later rounds collapse edges in passes below these multiples."""

SNAP_LIMITS = np.array([0.25, 0.5, 0.8])
"""Vertices are snapped onto creases in passes, from within these multiples of the target length."""

CREVICE_SNAP_LIMITS = np.array([0.3, 0.6, 1.0, 1.5])
"""The limits for `vdw` and `sas`. They are wider, as creases lie at the bottom of deep crevices."""

SNAP_SLACK = 1.5
CREVICE_SNAP_SLACK = 2.5
"""These factors widen the search for collisions in a sweep that snaps vertices and so moves them far."""


class _Target(NamedTuple):
    """The exact surface, the target edge lengths, and whether to test every edit for collisions."""

    surface: Surface
    size_field: SizeField
    thorough: bool


def decimate(mesh: SurfaceMesh, spacing: float, thorough: bool) -> BlockMesh:
    """Collapse those edges of one block's contour that are short even compared with the grid's spacing.

    That leaves a third of the triangles. It costs little, since such short edges seldom risk a collision.

    Args:
        mesh: The contour in the block.
        spacing: The largest spacing of the contouring grid, in Å.
        thorough: Whether to test every edit for collisions.
    """
    if not len(mesh.triangles):
        return BlockMesh(mesh, *np.empty((2, 0), np.int64))
    patch = Patch.unbounded(mesh)
    work = to_work_mesh(patch, spare=0)
    _decimate(work._replace(sizes=np.minimum(work.sizes, spacing)), thorough)
    return _to_block_mesh(work, patch)


@kernel
def _decimate(work: WorkMesh, thorough: bool) -> None:
    collapse(work, new_checker(work, thorough), COLLAPSE_THRESHOLDS.copy())


def remesh(
    whole: Triangulation,
    surface: Surface,
    size_field: SizeField,
    grid: BlockGrid,
    thorough: bool,
    precedent: Precedent,
) -> Triangulation:
    """Return well-shaped triangles on the exact surface. Collective.

    Args:
        whole: The initial mesh. It must be closed and free of self-intersections.
        surface: The exact surface.
        size_field: The target edge lengths.
        grid: The blocks in which the mesh was contoured.
        thorough: Whether to test every edit for collisions.
        precedent: The jobs of an earlier mesh, for reuse.
    """
    target = _Target(surface, size_field, thorough)
    for number, edit in enumerate(ROUNDS, start=1):
        patches = Patches(whole, grid.origin + number * SHIFT % 1 * grid.width, grid.width)
        whole = _run_round(whole, patches, edit, target, precedent)
    return whole


def _run_round(
    whole: Triangulation, patches: Patches, edit: int, target: _Target, precedent: Precedent
) -> Triangulation:
    """Apply one of the `ROUNDS` to each patch, on some rank."""
    surface = target.surface
    h = target.size_field.ceiling
    keys = [(edit, surface.probe, surface.margin, h, target.thorough, box.tobytes()) for box in patches.boxes]
    jobs = precedent.deal(whole.comm, keys, patches.counts)
    own = whole.hand_out(jobs, patches.members)

    def edited(patch: Patch) -> BlockMesh:
        work = to_work_mesh(patch, spare=0 if edit == POLISH else len(patch.outside))
        _edit(surface, target.size_field, work, edit, target.thorough)
        return _to_block_mesh(work, patch)

    def inputs(patch: Patch) -> list[Array]:
        near = balls_near(surface, patch.box, h), cones_near(target.size_field, patch.box)
        return [*near, patch.outside, *patch.mesh.arrays()]

    def job(index: int) -> Sheet:
        sheet = own.pop(index)
        patch = patches.patch(index, sheet.mesh)
        block = precedent.result(keys[index], lambda: inputs(patch), lambda: edited(patch))
        return block.as_sheet(whole.next_job + index, sheet.keys)

    with together(whole.comm):
        sheet = joined(map(job, jobs.mine))
    return Triangulation(whole.comm, sheet, whole.next_job + len(keys))


@kernel
def _edit(surface: Surface, size_field: SizeField, work: WorkMesh, edit: int, thorough: bool) -> None:
    """Make the edits of one of the `ROUNDS`. Constant arrays are copied, which gives them one type."""
    if edit == COARSEN:
        collapse(work, new_checker(work, thorough), COLLAPSE_THRESHOLDS.copy())
    if edit == POLISH:
        # The creases that lay on the previous round's seams have not been captured yet.
        snap(surface, work, widened(new_checker(work, thorough), SNAP_SLACK), SNAP_LIMITS[1:].copy())
    else:
        split(surface, work)
    checker = new_checker(work, thorough)
    # The triangles that were frozen in the previous round may still have very short edges.
    collapse(work, checker, SHORT_THRESHOLDS[: 1 if edit == POLISH else 2].copy())
    flip(work, checker)
    if surface.probe == 0 and edit != POLISH:
        # Smoothing would pull the mesh out of narrow crevices, unless vertices are fixed on their creases.
        checker = widened(checker, CREVICE_SNAP_SLACK)
        snap(surface, work, checker, CREVICE_SNAP_LIMITS.copy())
    relax(surface, size_field, work, checker)
    if edit == CAPTURE:
        snap(surface, work, new_checker(work, thorough), SNAP_LIMITS.copy())


def to_work_mesh(patch: Patch, spare: int) -> WorkMesh:
    """Return an editable copy of a patch, with space for `spare` more vertices."""
    mesh = patch.mesh
    half_edges, freedom = _linked(mesh.triangles, patch.outside, spare)
    low, high = patch.box.tolist()
    return WorkMesh(
        mesh=half_edges,
        vertices=_padded(mesh.vertices, spare),
        normals=_padded(mesh.normals, spare),
        sizes=_padded(mesh.sizes, spare),
        placement=_padded(mesh.placement, spare),
        freedom=freedom,
        low=tuple(low),
        high=tuple(high),
        planes=np.empty((0, 2)),
    )


@kernel
def _linked(triangles: Indices, outside: Mask, spare: int) -> tuple[HalfEdges, Indices]:
    """Return a patch's half-edges and its vertices' freedom, with space for `spare` more vertices."""
    half_edges, foreign = link(triangles, len(outside), spare)
    freedom = np.full(len(foreign), FREE, np.int8)
    for v in range(len(outside)):
        foreign[v] |= outside[v]
    for t in range(len(triangles)):
        if foreign[triangles[t, 0]] or foreign[triangles[t, 1]] or foreign[triangles[t, 2]]:
            for k in range(3):
                freedom[triangles[t, k]] = FOREIGN if foreign[triangles[t, k]] else PINNED
    return half_edges, freedom


def _to_block_mesh(work: WorkMesh, patch: Patch) -> BlockMesh:
    """Return the triangles of an edited patch that belong to its block.

    A triangle on a seam is in several patches. It belongs to the block that contains its first corner.
    """
    edited = to_surface_mesh(work)
    # The first corner of a removed triangle is −1, which picks the last entry.
    outside = _padded(patch.outside, len(work.sizes) - len(patch.outside) + 1)
    outside[-1] = True
    mesh, kept = edited.subset(np.flatnonzero(~outside[edited.triangles[:, 0]]))
    shared = np.flatnonzero(work.freedom[kept] != FREE)
    return BlockMesh(mesh, shared, kept[shared])


def to_surface_mesh(work: WorkMesh) -> SurfaceMesh:
    """Return a view of an edited mesh, in which the first corner of each removed triangle is −1."""
    triangles = work.mesh.origin[: work.mesh.used[1]].reshape(-1, 3)
    return SurfaceMesh(work.vertices, work.normals, work.sizes, work.placement, triangles)


def _padded(rows: Array, spare: int) -> Array:
    """Return `rows` followed by `spare` rows of zeros."""
    return np.concatenate([rows, np.zeros((spare, *rows.shape[1:]), rows.dtype)])
