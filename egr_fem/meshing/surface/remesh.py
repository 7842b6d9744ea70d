"""Isotropic remeshing onto the exact surface, by edits that keep the mesh valid.

The four edits are those of Botsch and Kobbelt (Symposium on Geometry Processing, 2004): split long
edges, collapse short ones, flip, and relax. Vertices are then moved onto the surface's creases.

A round edits each block's patch by itself. The next shifts the blocks, and so reaches what was frozen.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.surface import Surface
from egr_fem.meshing.jobs import Jobs
from egr_fem.meshing.surface.contour import Lattice
from egr_fem.meshing.surface.edit_checks import watch
from egr_fem.meshing.surface.edits import SHORT, TINY, collapse, flip, split
from egr_fem.meshing.surface.halfedge import link
from egr_fem.meshing.surface.moves import relax, snap
from egr_fem.meshing.surface.patches import Patch, Patches, Piece, Sheet, join
from egr_fem.meshing.surface.sizing import Cones
from egr_fem.meshing.surface.work_mesh import FOREIGN, FREE, PINNED, Draft
from egr_fem.runtime.arrays import Array, Indices

SHIFT = 3 / 7
"""Share of their width by which the blocks move along each axis in a round. No seam comes twice in seven."""

SHORTEST_FIRST = np.array([0.25, 0.45, 0.6])
"""Multiples of the wanted length below which the edges of the contour are collapsed, in turn."""

NEAREST_FIRST = np.array([0.25, 0.5, 0.8])
"""Multiples of the wanted length within which vertices move onto a crease, in turn."""

INTO_CREVICES = np.array([0.3, 0.6, 1.0, 1.5])
"""The same without a probe, where creases lie at the bottoms of crevices."""

_EVERYWHERE = np.array([[-np.inf] * 3, [np.inf] * 3])


class _Goal(NamedTuple):
    """The exact surface, the wanted edge lengths, and whether to test every edit for collisions."""

    surface: Surface
    cones: Cones
    wary: bool


def thin_out(sheet: Sheet, names: Indices, spacing: float, wary: bool) -> Piece:
    """Remove those edges of a block's contour that are short even for its grid of this `spacing` in Å.

    That leaves a third of the triangles, at little cost, since edges this short seldom risk a collision.
    """
    if not len(sheet.triangles):
        return Piece(sheet, names, names)
    patch = Patch(sheet, names, np.zeros(len(sheet.vertices), bool), _EVERYWHERE)
    draft = _opened(patch, spare=0)
    capped = draft._replace(sizes=np.minimum(draft.sizes, spacing))
    collapse(capped, watch(capped, wary), SHORTEST_FIRST)
    return _closed(draft, patch)


def remesh(
    comm: MPI.Comm, surface: Surface, cones: Cones, sheet: Sheet, lattice: Lattice, wary: bool
) -> Sheet:
    """Return a well shaped mesh on the surface, on every rank. Collective.

    Args:
        surface: The exact surface.
        cones: The wanted edge length at each place, Å.
        sheet: Closed and without crossings, the same on every rank.
        lattice: The blocks of its contour.
        wary: Whether to test every edit for collisions.
    """
    goal = _Goal(surface, cones, wary)
    rounds = (_coarsen, _even_out, _even_out, _find_creases, _polish, _polish)
    for number, edit in enumerate(rounds, start=1):
        origin = lattice.origin + number * SHIFT % 1 * lattice.width
        sheet = _round(comm, Patches(sheet, origin, lattice.width), edit, goal)
    return sheet


def _round(comm: MPI.Comm, patches: Patches, edit: Callable[[Draft, _Goal], None], goal: _Goal) -> Sheet:
    def edited(index: int) -> Piece:
        patch = patches[index]
        draft = _opened(patch, spare=len(patch.outside))
        edit(draft, goal)
        return _closed(draft, patch)

    return join(Jobs(comm, patches.counts.tolist()).run(edited))


def _coarsen(draft: Draft, goal: _Goal) -> None:
    collapse(draft, watch(draft, goal.wary), SHORTEST_FIRST)
    _even_out(draft, goal)


def _even_out(draft: Draft, goal: _Goal) -> None:
    split(goal.surface, draft)
    guard = watch(draft, goal.wary)
    # What was frozen in the last round may still have very short edges.
    collapse(draft, guard, np.array([TINY, SHORT]))
    flip(draft, guard)
    if goal.surface.probe == 0:
        # Relaxing would draw the mesh out of narrow crevices, unless it is pinned to their bottoms.
        guard = guard._replace(slack=2.5 * guard.slack)
        snap(goal.surface, draft, guard, INTO_CREVICES)
    relax(goal.surface, goal.cones, draft, guard)


def _find_creases(draft: Draft, goal: _Goal) -> None:
    _even_out(draft, goal)
    snap(goal.surface, draft, watch(draft, goal.wary), NEAREST_FIRST)


def _polish(draft: Draft, goal: _Goal) -> None:
    guard = watch(draft, goal.wary)
    # This is for the creases that lay in the last round's seams.
    snap(goal.surface, draft, guard._replace(slack=1.5 * guard.slack), NEAREST_FIRST[1:])
    guard = watch(draft, goal.wary)
    collapse(draft, guard, np.array([TINY]))
    flip(draft, guard)
    relax(goal.surface, goal.cones, draft, guard)


def _opened(patch: Patch, spare: int) -> Draft:
    """Return a copy to edit, with room for `spare` more vertices."""
    sheet = patch.sheet
    mesh, on_rim = link(sheet.triangles, len(sheet.vertices), spare)
    foreign = on_rim | _with_room(patch.outside, spare)
    first, second, third = foreign[sheet.triangles.T]
    freedom = np.full(len(foreign), FREE, np.int8)
    freedom[sheet.triangles[first | second | third]] = PINNED
    freedom[foreign] = FOREIGN
    low, high = patch.box.tolist()
    return Draft(
        mesh=mesh,
        vertices=_with_room(sheet.vertices, spare),
        normals=_with_room(sheet.normals, spare),
        sizes=_with_room(sheet.sizes, spare),
        places=_with_room(sheet.places, spare),
        freedom=freedom,
        low=tuple(low),
        high=tuple(high),
    )


def _closed(draft: Draft, patch: Patch) -> Piece:
    """Return the triangles that are left, save those that start in another block, which returns them."""
    triangles = draft.mesh.origin[: draft.mesh.used[1]].reshape(-1, 3)
    outside = _with_room(patch.outside, len(draft.sizes) - len(patch.outside))
    own = triangles[(triangles[:, 0] >= 0) & ~outside[triangles[:, 0]]]
    sheet, kept = Sheet(draft.vertices, draft.normals, draft.sizes, draft.places, own).with_only(own)
    shared = kept & (draft.freedom != FREE)
    return Piece(sheet, np.flatnonzero(shared[kept]), patch.names[np.flatnonzero(shared)])


def _with_room(rows: Array, spare: int) -> Array:
    return np.concatenate([rows, np.zeros((spare, *rows.shape[1:]), rows.dtype)])
