"""The remeshing operations that change the connectivity: edge splits, edge collapses and edge flips."""

from egr_fem.geometry.surface import Surface, foot
from egr_fem.geometry.vectors import between, distance, row, set_row
from egr_fem.meshing.surface import halfedge as he
from egr_fem.meshing.surface.edit_checks import (
    FAIR_SCORE,
    SLIVER_SCORE,
    Checker,
    allowed,
    propose_fan,
    worst_old_score,
)
from egr_fem.meshing.surface.planes import may_collapse, may_flip
from egr_fem.meshing.surface.sheets import ON_CREASE
from egr_fem.meshing.surface.work_mesh import FOREIGN, FREE, WorkMesh, score
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import inner_kernel

LONG = 1.4
"""An edge is split if it is longer than this multiple of the target length."""

SHORT = 0.78
"""An edge is collapsed if it is shorter than this multiple, unless that would create a `LONG` one."""

TINY = 0.4
"""An edge shorter than this multiple harms the mesh so much that its collapse may create a long edge."""

OVERSHOOT = 0.4
"""The edges that such a collapse creates may exceed `LONG` by this much."""

GOOD_SCORE = 0.55
"""A flip that makes the valences more regular may lower the worst score as far as this.

A flip that makes them less regular is tried only if the worst score is below this.
"""

FLIP_GAIN = 0.01
FLIP_STEP = 1e-3
"""A flip that does not improve the valences must raise the worst score s by FLIP_GAIN |s| + FLIP_STEP.

Without a least gain, an edge between two equally good choices would flip back and forth.
"""


@inner_kernel
def _relative_length(work: WorkMesh, a: int, b: int) -> float:
    """Return the distance between two vertices, in units of the target edge length there."""
    return 2 * distance(row(work.vertices, a), row(work.vertices, b)) / (work.sizes[a] + work.sizes[b])


@inner_kernel
def _frozen(work: WorkMesh, quad: tuple[int, int, int, int]) -> bool:
    """Return whether either triangle at an edge has a foreign corner, so that the edge must not change."""
    freedom = work.freedom
    return max(freedom[quad[0]], freedom[quad[1]], freedom[quad[2]], freedom[quad[3]]) == FOREIGN


@inner_kernel
def split(surface: Surface, work: WorkMesh) -> None:
    """Split each long edge at its midpoint. The mesh keeps its shape, so no collision is possible."""
    mesh = work.mesh
    for e in range(mesh.used[1]):
        a, b, left, right = he.quad(mesh, e)
        full = mesh.used[0] == len(mesh.leaving)
        # Each edge has two half-edges. Taking only that with a < b visits the edge once.
        if (
            not 0 <= a < b
            or full
            or _relative_length(work, a, b) <= LONG
            or _frozen(work, (a, b, left, right))
        ):
            continue
        if max(he.valence(mesh, left), he.valence(mesh, right)) < he.MAX_FAN // 2:
            v = he.split(mesh, e)
            x = between(row(work.vertices, a), row(work.vertices, b), 0.5)
            work.sizes[v] = (work.sizes[a] + work.sizes[b]) / 2
            set_row(work.vertices, v, x)
            set_row(work.normals, v, foot(surface, x, 2 * work.sizes[v]).normal)


@inner_kernel
def collapse(work: WorkMesh, checker: Checker, thresholds: Floats) -> None:
    """Collapse short edges, in one pass for each of the `thresholds`, in multiples of the target length.

    Rising thresholds remove the shortest edges first. The last pass also removes the `SHORT` edges of
    slivers.
    """
    mesh = work.mesh
    for threshold in thresholds:
        for e in range(mesh.used[1]):
            if mesh.origin[e] < 0 or work.freedom[mesh.origin[e]] != FREE:
                continue
            a, b, left, right = he.quad(mesh, e)
            length = _relative_length(work, a, b)
            if length >= threshold:
                if length > SHORT or threshold != thresholds[-1]:
                    continue
                if score(work, (a, b, left)) > SLIVER_SCORE:
                    continue
            # The collapse merges a into b, which must not remove a vertex from a crease.
            if work.placement[a] == ON_CREASE and work.placement[b] != ON_CREASE:
                continue
            old_count, new_count = propose_fan(work, checker, e, b)
            longest = 0.0
            for n in range(new_count):
                longest = max(longest, _relative_length(work, b, checker.new[n, 1]))
            limit = LONG + OVERSHOOT if length < TINY else LONG
            if longest > limit or not he.can_collapse(mesh, e):
                continue
            if not may_collapse(work, (a, b, left, right), checker.new, new_count):
                continue
            least = min(FAIR_SCORE, worst_old_score(work, checker, old_count))
            if allowed(work, checker, old_count, new_count, least):
                he.collapse(mesh, e)


@inner_kernel
def flip(work: WorkMesh, checker: Checker) -> None:
    """Flip edges where that brings valences nearer to six or, failing that, improves the worse triangle."""
    mesh = work.mesh
    valences = checker.valences
    for v in range(mesh.used[0]):
        valences[v] = 0
    for v in mesh.origin[: mesh.used[1]]:
        if v >= 0:
            valences[v] += 1
    for e in range(mesh.used[1]):
        if mesh.origin[e] < 0 or mesh.twin[e] < e:
            continue
        a, b, left, right = he.quad(mesh, e)
        if _frozen(work, (a, b, left, right)) or not may_flip(work, (a, b, left, right)):
            continue
        checker.old[0] = e // 3
        checker.old[1] = mesh.twin[e] // 3
        least = worst_old_score(work, checker, 2)
        if work.placement[a] == ON_CREASE and work.placement[b] == ON_CREASE and least > SLIVER_SCORE:
            continue
        # The flip lowers Σ (valence − 6)² by twice this.
        gain = valences[a] + valences[b] - valences[left] - valences[right] - 2
        if gain > 0:
            least = min(least, GOOD_SCORE)
        elif gain == 0 or least < GOOD_SCORE:
            least = least + FLIP_GAIN * abs(least) + FLIP_STEP
        else:
            continue
        checker.new[0, 0] = left
        checker.new[0, 1] = a
        checker.new[0, 2] = right
        checker.new[1, 0] = right
        checker.new[1, 1] = b
        checker.new[1, 2] = left
        if (
            least > 1
            or max(valences[left], valences[right]) >= he.MAX_FAN // 2
            or he.adjacent(mesh, left, right)
        ):
            continue
        if allowed(work, checker, 2, 2, least):
            he.flip(mesh, e)
            for v, change in ((a, -1), (b, -1), (left, 1), (right, 1)):
                valences[v] += change
