"""The edits that change how vertices are joined: split long edges, collapse short ones, and flip."""

import numpy as np

from egr_fem.geometry.surface import Surface, foot
from egr_fem.geometry.vectors import between, distance, row, set_row
from egr_fem.meshing.surface import halfedge as he
from egr_fem.meshing.surface.edit_checks import FAIR, SLIVER, Guard, allowed, propose_fan, worst_old
from egr_fem.meshing.surface.patches import ON_CREASE
from egr_fem.meshing.surface.work_mesh import FOREIGN, FREE, Draft, score
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

LONG = 1.4
SHORT = 0.78
"""Edges outside these multiples of the wanted length are split or collapsed."""

TINY = 0.4
"""An edge below this multiple of the wanted length is worth removing even if that leaves a long one."""

OVERSHOOT = 0.4
"""How far beyond `LONG` the edges may then be."""

GOOD = 0.55
"""A flip that evens out valences may lower the worst score to this; one that does not may mend a lower."""

FLIP_SHARE = 0.01
FLIP_STEP = 1e-3
"""A flip for shape alone must beat the score by this share and step, or edges would flip to and fro."""


@inner_kernel
def _stretch(draft: Draft, a: int, b: int) -> float:
    """Return the distance of two vertices in units of the wanted edge length."""
    return 2 * distance(row(draft.vertices, a), row(draft.vertices, b)) / (draft.sizes[a] + draft.sizes[b])


@inner_kernel
def _frozen(draft: Draft, quad: tuple[int, int, int, int]) -> bool:
    """Whether either triangle at an edge has a foreign corner."""
    freedom = draft.freedom
    return max(freedom[quad[0]], freedom[quad[1]], freedom[quad[2]], freedom[quad[3]]) == FOREIGN


@kernel
def split(surface: Surface, draft: Draft) -> None:
    """Halve long edges. The new vertices stay on the old triangles, so nothing can collide."""
    mesh = draft.mesh
    for e in range(mesh.used[1]):
        a, b, left, right = he.quad(mesh, e)
        full = mesh.used[0] == len(mesh.leaving)
        # Of an edge's two halves, only the one with a < b is taken.
        if not 0 <= a < b or full or _stretch(draft, a, b) <= LONG or _frozen(draft, (a, b, left, right)):
            continue
        if max(he.valence(mesh, left), he.valence(mesh, right)) < he.FAN // 2:
            v = he.split(mesh, e)
            x = between(row(draft.vertices, a), row(draft.vertices, b), 0.5)
            draft.sizes[v] = (draft.sizes[a] + draft.sizes[b]) / 2
            set_row(draft.vertices, v, x)
            set_row(draft.normals, v, foot(surface, x, 2 * draft.sizes[v]).normal)


@kernel
def collapse(draft: Draft, guard: Guard, thresholds: Floats) -> None:
    """Remove edges shorter than each threshold in turn, and the shorter edges of slivers."""
    mesh = draft.mesh
    for threshold in thresholds:
        for e in range(mesh.used[1]):
            if mesh.origin[e] < 0 or draft.freedom[mesh.origin[e]] != FREE:
                continue
            a, b, left, _ = he.quad(mesh, e)
            stretch = _stretch(draft, a, b)
            if stretch >= threshold:
                # Only the last pass goes on to the short edges of slivers.
                if stretch > SHORT or threshold != thresholds[-1]:
                    continue
                if score(draft, (a, b, left)) > SLIVER:
                    continue
            # The collapse moves a to b, which must not take it off a crease.
            if draft.places[a] == ON_CREASE and draft.places[b] != ON_CREASE:
                continue
            removed, made = propose_fan(draft, guard, e, b)
            longest = 0.0
            for n in range(made):
                longest = max(longest, _stretch(draft, b, guard.new[n, 1]))
            limit = LONG + OVERSHOOT if stretch < TINY else LONG
            if longest > limit or not he.can_collapse(mesh, e):
                continue
            least = min(FAIR, worst_old(draft, guard, removed))
            if allowed(draft, guard, removed, made, least):
                he.collapse(mesh, e)


@kernel
def flip(draft: Draft, guard: Guard) -> None:
    """Flip edges where that brings valences nearer to six or, failing that, improves the worse triangle."""
    mesh = draft.mesh
    valences = np.zeros(len(draft.sizes), np.int64)
    for v in mesh.origin:
        if v >= 0:
            valences[v] += 1
    for e in range(mesh.used[1]):
        if mesh.origin[e] < 0 or mesh.twin[e] < e:
            continue
        a, b, left, right = he.quad(mesh, e)
        if _frozen(draft, (a, b, left, right)):
            continue
        guard.old[0] = e // 3
        guard.old[1] = mesh.twin[e] // 3
        least = worst_old(draft, guard, 2)
        if draft.places[a] == ON_CREASE and draft.places[b] == ON_CREASE and least > SLIVER:
            continue
        # The flip lowers Σ (valence − 6)² by twice this.
        gain = valences[a] + valences[b] - valences[left] - valences[right] - 2
        if gain > 0:
            least = min(least, GOOD)
        elif gain == 0 or least < GOOD:
            least = least + FLIP_SHARE * abs(least) + FLIP_STEP
        else:
            continue
        guard.new[0, 0] = left
        guard.new[0, 1] = a
        guard.new[0, 2] = right
        guard.new[1, 0] = right
        guard.new[1, 1] = b
        guard.new[1, 2] = left
        if least > 1 or max(valences[left], valences[right]) >= he.FAN // 2 or he.adjacent(mesh, left, right):
            continue
        if allowed(draft, guard, 2, 2, least):
            he.flip(mesh, e)
            for v, change in ((a, -1), (b, -1), (left, 1), (right, 1)):
                valences[v] += change
