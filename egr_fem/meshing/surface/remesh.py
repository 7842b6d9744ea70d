"""Isotropic remeshing onto the exact surface, by local edits that each keep the mesh valid.

The four operations are those of Botsch and Kobbelt (Symposium on Geometry Processing, 2004): split long
edges, collapse short ones, flip edges, and smooth the vertices. In addition, vertices are snapped onto the
creases of the surface.

Remeshing takes six rounds. In each, the blocks of `patches` are edited independently, and the triangles on
the seams between blocks are frozen. The blocks shift from round to round, so that those get their turn.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.surface import Surface
from egr_fem.meshing.precedent import Precedent, balls_near, cones_near
from egr_fem.meshing.surface.contour import BlockGrid
from egr_fem.meshing.surface.edit_checks import new_checker
from egr_fem.meshing.surface.edits import SHORT, TINY, collapse, flip, split
from egr_fem.meshing.surface.halfedge import link
from egr_fem.meshing.surface.moves import relax, snap
from egr_fem.meshing.surface.patches import BlockMesh, Patch, Patches, SurfaceMesh, join
from egr_fem.meshing.surface.sizing import SizeField
from egr_fem.meshing.surface.work_mesh import FOREIGN, FREE, PINNED, WorkMesh
from egr_fem.runtime.arrays import Array, Indices

SHIFT = 3 / 7
"""Each round shifts the blocks along every axis by this fraction of their width.

The seams then take seven different positions, and those of consecutive rounds are far apart.
"""

COLLAPSE_THRESHOLDS = np.array([0.25, 0.45, 0.6])
"""The contour's edges are collapsed in passes, below these multiples of the target length."""

SNAP_LIMITS = np.array([0.25, 0.5, 0.8])
"""Vertices are snapped onto creases in passes, from within these multiples of the target length."""

CREVICE_SNAP_LIMITS = np.array([0.3, 0.6, 1.0, 1.5])
"""The limits for `vdw` and `sas`. They are wider, as creases lie at the bottom of deep crevices."""

SNAP_SLACK = 1.5
CREVICE_SNAP_SLACK = 2.5
"""These factors widen the search for collisions in a sweep that snaps vertices and so moves them far."""

EVERYWHERE = np.array([[-np.inf] * 3, [np.inf] * 3])
"""The box of a patch whose vertices may move anywhere."""


class _Target(NamedTuple):
    """The exact surface, the target edge lengths, and whether to test every edit for collisions."""

    surface: Surface
    size_field: SizeField
    thorough: bool


def decimate(mesh: SurfaceMesh, ids: Indices, spacing: float, thorough: bool) -> BlockMesh:
    """Collapse those edges of one block's contour that are short even compared with the grid's spacing.

    That leaves a third of the triangles. It costs little, since such short edges seldom risk a collision.

    Args:
        mesh: The contour in the block.
        ids: The global identifier (n,) of each of its vertices.
        spacing: The largest spacing of the contouring grid, in Å.
        thorough: Whether to test every edit for collisions.
    """
    if not len(mesh.triangles):
        return BlockMesh(mesh, ids, ids)
    patch = Patch(mesh, ids, np.zeros(len(mesh.vertices), bool), EVERYWHERE)
    work = to_work_mesh(patch, spare=0)
    capped = work._replace(sizes=np.minimum(work.sizes, spacing))
    collapse(capped, new_checker(capped, thorough), COLLAPSE_THRESHOLDS)
    return _to_block_mesh(work, patch)


def remesh(
    comm: MPI.Comm,
    surface: Surface,
    size_field: SizeField,
    mesh: SurfaceMesh,
    grid: BlockGrid,
    thorough: bool,
    precedent: Precedent,
) -> SurfaceMesh:
    """Return a mesh of well-shaped triangles on the exact surface, the same on every rank. Collective.

    Args:
        comm: The ranks that share the work.
        surface: The exact surface.
        size_field: The target edge lengths.
        mesh: The initial mesh. It must be closed, free of self-intersections, and the same on every rank.
        grid: The blocks in which it was contoured.
        thorough: Whether to test every edit for collisions.
        precedent: The jobs of an earlier mesh, for reuse.
    """
    target = _Target(surface, size_field, thorough)
    rounds = (_coarsen, _equalize, _equalize, _capture_creases, _polish, _polish)
    for number, edit in enumerate(rounds, start=1):
        origin = grid.origin + number * SHIFT % 1 * grid.width
        mesh = _run_round(comm, Patches(mesh, origin, grid.width), edit, target, precedent)
    return mesh


def _run_round(
    comm: MPI.Comm,
    patches: Patches,
    edit: Callable[[WorkMesh, _Target], None],
    target: _Target,
    precedent: Precedent,
) -> SurfaceMesh:
    """Apply `edit` to each patch on one of the ranks, and return the joined mesh on all of them."""
    surface = target.surface
    h = target.size_field.ceiling
    keys = [(edit, surface.probe, surface.margin, h, target.thorough, box.tobytes()) for box in patches.boxes]

    def edited(patch: Patch) -> BlockMesh:
        work = to_work_mesh(patch, spare=len(patch.outside))
        edit(work, target)
        return _to_block_mesh(work, patch)

    def inputs(patch: Patch) -> list[Array]:
        near = balls_near(surface, patch.box, h), cones_near(target.size_field, patch.box)
        return [*near, patch.outside, *patch.mesh.arrays()]

    def job(index: int) -> BlockMesh:
        patch = patches[index]
        # Another mesh numbers the same vertices differently, so the result refers to the patch's own rows.
        local = replace(patch, ids=np.arange(len(patch.ids)))
        block = precedent.result(keys[index], lambda: inputs(local), lambda: edited(local))
        return replace(block, ids=patch.ids[block.ids])

    return join(precedent.deal(comm, keys, patches.counts.tolist()).run(job))


def _coarsen(work: WorkMesh, target: _Target) -> None:
    """Collapse the short edges that remain from the contour, and then equalize the mesh."""
    collapse(work, new_checker(work, target.thorough), COLLAPSE_THRESHOLDS)
    _equalize(work, target)


def _equalize(work: WorkMesh, target: _Target) -> None:
    """Split, collapse, flip and smooth once, which brings the edges nearer to their target lengths."""
    split(target.surface, work)
    checker = new_checker(work, target.thorough)
    # The triangles that were frozen in the previous round may still have very short edges.
    collapse(work, checker, np.array([TINY, SHORT]))
    flip(work, checker)
    if target.surface.probe == 0:
        # Smoothing would pull the mesh out of narrow crevices, unless vertices are fixed on their creases.
        checker = checker._replace(slack=CREVICE_SNAP_SLACK * checker.slack)
        snap(target.surface, work, checker, CREVICE_SNAP_LIMITS)
    relax(target.surface, target.size_field, work, checker)


def _capture_creases(work: WorkMesh, target: _Target) -> None:
    """Equalize the mesh, and then snap vertices onto the creases."""
    _equalize(work, target)
    snap(target.surface, work, new_checker(work, target.thorough), SNAP_LIMITS)


def _polish(work: WorkMesh, target: _Target) -> None:
    """Improve the triangles' shapes without splitting any edge."""
    checker = new_checker(work, target.thorough)
    # The creases that lay on the previous round's seams have not been captured yet.
    snap(target.surface, work, checker._replace(slack=SNAP_SLACK * checker.slack), SNAP_LIMITS[1:])
    checker = new_checker(work, target.thorough)
    collapse(work, checker, np.array([TINY]))
    flip(work, checker)
    relax(target.surface, target.size_field, work, checker)


def to_work_mesh(patch: Patch, spare: int) -> WorkMesh:
    """Return an editable copy of a patch, with space for `spare` more vertices."""
    mesh = patch.mesh
    half_edges, on_boundary = link(mesh.triangles, len(mesh.vertices), spare)
    foreign = on_boundary | _padded(patch.outside, spare)
    first, second, third = foreign[mesh.triangles.T]
    freedom = np.full(len(foreign), FREE, np.int8)
    freedom[mesh.triangles[first | second | third]] = PINNED
    freedom[foreign] = FOREIGN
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


def _to_block_mesh(work: WorkMesh, patch: Patch) -> BlockMesh:
    """Return the triangles of an edited patch that belong to its block.

    A triangle on a seam is in several patches. It belongs to the block that contains its first corner.
    """
    triangles = work.mesh.origin[: work.mesh.used[1]].reshape(-1, 3)
    outside = _padded(patch.outside, len(work.sizes) - len(patch.outside))
    own = triangles[(triangles[:, 0] >= 0) & ~outside[triangles[:, 0]]]
    mesh, kept = SurfaceMesh(work.vertices, work.normals, work.sizes, work.placement, own).restricted_to(own)
    shared = kept & (work.freedom != FREE)
    return BlockMesh(mesh, np.flatnonzero(shared[kept]), patch.ids[np.flatnonzero(shared)])


def _padded(rows: Array, spare: int) -> Array:
    """Return `rows` followed by `spare` rows of zeros."""
    return np.concatenate([rows, np.zeros((spare, *rows.shape[1:]), rows.dtype)])
