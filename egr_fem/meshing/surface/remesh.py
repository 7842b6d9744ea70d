"""Isotropic remeshing onto the exact surface, by edits that keep the mesh valid.

The four edits are those of Botsch and Kobbelt (Symposium on Geometry Processing, 2004): split long
edges, collapse short ones, flip, and relax. Vertices are then moved onto the surface's creases.
"""

import numpy as np

from egr_fem.geometry.arcs import meeting_circle
from egr_fem.geometry.surface import Surface, foot, project
from egr_fem.geometry.vectors import (
    Vector,
    across,
    area_normal,
    between,
    distance,
    dot,
    minus,
    row,
    set_row,
    step,
    unit,
)
from egr_fem.meshing.surface import halfedge as he
from egr_fem.meshing.surface.guard import Draft, Guard, allowed, score, watch, worst_old
from egr_fem.meshing.surface.sizing import Cones, size_at
from egr_fem.runtime.arrays import Array, Floats, Indices
from egr_fem.runtime.compiled import inner_kernel, kernel

LONG = 1.4
SHORT = 0.78
"""Edges outside these multiples of the wanted length are split or collapsed."""

FAIR = 0.3
"""An edit may lower the worst score around it down to this."""

SLIVER = 0.15
"""Moving a vertex onto the surface or a crease may lower it down to this."""

SHARPEST = 0.92
"""Cosine of the narrowest wedge, 23°, whose edge the mesh follows. Narrower ones would hold only slivers."""

ROUNDS = 4
"""Of all four edits; more hardly improve the triangles."""

TINY = 0.4
"""An edge below this multiple of the wanted length is worth removing even if that leaves a long one."""

OVERSHOOT = 0.4
"""How far beyond `LONG` the edges may then be."""

GOOD = 0.55
"""A flip that evens out valences may lower the worst score to this; one that does not may mend a lower."""

FLIP_FACTOR = 1.01
FLIP_STEP = 1e-3
"""A flip for shape alone must beat the score by this factor and step, or edges would flip to and fro."""

ROUNDING = 1e-9
"""A move may lower a score by this, so that one which changes nothing is allowed."""

SMOOTH = 0.6
"""Cosine between two vertices' normals above which no crease of the probe is looked for between them."""

OFF_SURFACE = 0.03
"""Share of an edge's length. Two spheres that meet farther from the surface make no crease of it."""


def remesh(
    surface: Surface, cones: Cones, vertices: Floats, triangles: Indices, wary: bool
) -> tuple[Floats, Indices]:
    """Return the vertices and triangles of a well shaped mesh on the surface.

    Args:
        surface: The exact surface.
        cones: The wanted edge length at each place, Å.
        vertices: (n, 3) of a closed mesh without crossings, Å.
        triangles: (m, 3).
        wary: Whether to test every edit for collisions.
    """
    count = len(vertices)
    draft = Draft(
        mesh=he.link(triangles, count, 0),
        vertices=vertices.copy(),
        normals=np.empty((count, 3)),
        sizes=np.empty(count),
        creased=np.zeros(count, bool),
    )
    _sample(surface, cones, draft)
    _collapse(draft, watch(draft, wary), np.array([0.25, 0.45, 0.6]))
    for _ in range(ROUNDS):
        draft = _repack(draft)
        _split(surface, draft)
        guard = watch(draft, wary)
        _collapse(draft, guard, np.array([SHORT]))
        _flip(draft, guard)
        if surface.probe == 0:
            # Relaxing would draw the mesh out of narrow crevices, unless it is pinned to their bottoms.
            guard = guard._replace(slack=2.5 * guard.slack)
            _snap(surface, draft, guard, np.array([0.3, 0.6, 1.0, 1.5]))
        _relax(surface, cones, draft, guard)
    draft = _repack(draft)
    _snap(surface, draft, watch(draft, wary), np.array([0.25, 0.5, 0.8]))
    for _ in range(2):
        guard = watch(draft, wary)
        _collapse(draft, guard, np.array([TINY]))
        _flip(draft, guard)
        _relax(surface, cones, draft, guard)
    mesh, vertices, *_ = _repack(draft)
    return vertices[: mesh.used[0]], mesh.origin[: mesh.used[1]].reshape(-1, 3)


def _repack(draft: Draft) -> Draft:
    """Drop what was removed, and make room for as many vertices again."""
    alive = draft.mesh.leaving >= 0
    numbers = np.cumsum(alive) - 1
    origin = draft.mesh.origin
    triangles = numbers[origin[origin >= 0]].reshape(-1, 3)
    count = int(alive.sum())
    return Draft(
        mesh=he.link(triangles, count, count),
        vertices=_with_room(draft.vertices[alive]),
        normals=_with_room(draft.normals[alive]),
        sizes=_with_room(draft.sizes[alive]),
        creased=_with_room(draft.creased[alive]),
    )


def _with_room(rows: Array) -> Array:
    return np.concatenate([rows, np.zeros_like(rows)])


@kernel
def _sample(surface: Surface, cones: Cones, draft: Draft) -> None:
    for v in range(len(draft.vertices)):
        x = row(draft.vertices, v)
        set_row(draft.normals, v, foot(surface, x, 0.6 * cones.ceiling).normal)
        draft.sizes[v] = size_at(cones, x)


@inner_kernel
def _stretch(draft: Draft, a: int, b: int) -> float:
    """Return the distance of two vertices in units of the wanted edge length."""
    return 2 * distance(row(draft.vertices, a), row(draft.vertices, b)) / (draft.sizes[a] + draft.sizes[b])


@kernel
def _split(surface: Surface, draft: Draft) -> None:
    """Halve long edges. The new vertices stay on the old triangles, so nothing can collide."""
    mesh = draft.mesh
    for e in range(mesh.used[1]):
        a, b, left, right = he.quad(mesh, e)
        full = mesh.used[0] == len(mesh.leaving)
        # Of an edge's two halves, only the one with a < b is taken.
        if a > b or full or _stretch(draft, a, b) <= LONG:
            continue
        if max(he.valence(mesh, left), he.valence(mesh, right)) < he.FAN // 2:
            v = he.split(mesh, e)
            x = between(row(draft.vertices, a), row(draft.vertices, b), 0.5)
            draft.sizes[v] = (draft.sizes[a] + draft.sizes[b]) / 2
            set_row(draft.vertices, v, x)
            set_row(draft.normals, v, foot(surface, x, 2 * draft.sizes[v]).normal)


@inner_kernel
def _propose_fan(draft: Draft, guard: Guard, first: int, apex: int) -> tuple[int, int]:
    """Propose to join the rim of the fan around a half-edge's start to `apex`; count old and new."""
    origin = draft.mesh.origin
    removed = 0
    made = 0
    e = first
    while removed == 0 or e != first:
        guard.old[removed] = e // 3
        removed = removed + 1
        b = origin[he.after(e)]
        c = origin[he.before(e)]
        if b != apex and c != apex:  # noqa: PLR1714
            guard.new[made, 0] = apex
            guard.new[made, 1] = b
            guard.new[made, 2] = c
            made = made + 1
        e = he.turn(draft.mesh, e)
    return removed, made


@kernel
def _collapse(draft: Draft, guard: Guard, thresholds: Floats) -> None:
    """Remove edges shorter than each threshold in turn, and the shorter edges of slivers."""
    mesh = draft.mesh
    for threshold in thresholds:
        for e in range(mesh.used[1]):
            if mesh.origin[e] < 0:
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
            if draft.creased[a] and not draft.creased[b]:
                continue
            removed, made = _propose_fan(draft, guard, e, b)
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
def _flip(draft: Draft, guard: Guard) -> None:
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
        guard.old[0] = e // 3
        guard.old[1] = mesh.twin[e] // 3
        least = worst_old(draft, guard, 2)
        if draft.creased[a] and draft.creased[b] and least > SLIVER:
            continue
        # The flip lowers Σ (valence − 6)² by twice this.
        gain = valences[a] + valences[b] - valences[left] - valences[right] - 2
        if gain > 0:
            least = min(least, GOOD)
        elif gain == 0 or least < GOOD:
            least = least * FLIP_FACTOR + FLIP_STEP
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


@inner_kernel
def _move(draft: Draft, guard: Guard, v: int, x: Vector, normal: Vector, floor: float) -> bool:
    """Move a vertex if the guard allows it."""
    removed, made = _propose_fan(draft, guard, draft.mesh.leaving[v], v)
    least = min(floor, worst_old(draft, guard, removed))
    old_position = row(draft.vertices, v)
    old_normal = row(draft.normals, v)
    set_row(draft.vertices, v, x)
    set_row(draft.normals, v, normal)
    if allowed(draft, guard, removed, made, least - ROUNDING):
        return True
    set_row(draft.vertices, v, old_position)
    set_row(draft.normals, v, old_normal)
    return False


@inner_kernel
def _fan_center(draft: Draft, v: int) -> Vector:
    """Return the mean of the rim's midpoints around a vertex, by area over size², in its tangent plane."""
    mesh = draft.mesh
    x = row(draft.vertices, v)
    total = 0.0
    shift = (0.0, 0.0, 0.0)
    e = mesh.leaving[v]
    for _ in range(he.valence(mesh, v)):
        _, b, c, _ = he.quad(mesh, e)
        normal = area_normal(x, row(draft.vertices, b), row(draft.vertices, c))
        weight = np.sqrt(dot(normal, normal)) / (draft.sizes[v] + draft.sizes[b] + draft.sizes[c]) ** 2
        opposite = between(row(draft.vertices, b), row(draft.vertices, c), 0.5)
        shift = step(shift, weight, minus(opposite, x))
        total = total + weight
        e = he.turn(mesh, e)
    return step(x, 1 / total, across(shift, row(draft.normals, v)))


@kernel
def _relax(surface: Surface, cones: Cones, draft: Draft, guard: Guard) -> None:
    """Move each vertex toward the middle of its neighbours, on the surface; failing that, just onto it."""
    for v in range(draft.mesh.used[0]):
        if draft.mesh.leaving[v] < 0 or draft.creased[v]:
            continue
        x = row(draft.vertices, v)
        target = _fan_center(draft, v)
        for share, floor in ((1.0, FAIR), (0.4, FAIR), (0.0, SLIVER)):
            reach = (2 - 1.5 * share) * draft.sizes[v]
            found, onto, normal = project(surface, between(x, target, share), reach)
            if found and _move(draft, guard, v, onto, normal, floor):
                draft.sizes[v] = size_at(cones, onto)
                break


@inner_kernel
def _crease(surface: Surface, draft: Draft, a: int, b: int) -> tuple[bool, Vector, Vector]:
    """Return whether a crease runs between two vertices, its point nearest to a, and the normal there.

    With a probe, a crease is where two of its positions overlap; without, where two atoms do.
    """
    xa = row(draft.vertices, a)
    xb = row(draft.vertices, b)
    na = row(draft.normals, a)
    nb = row(draft.normals, b)
    length = distance(xa, xb)
    # Each vertex lies on a sphere; the radius is negative for a probe, whose centre is in the solvent.
    ra = -surface.probe
    rb = -surface.probe
    if surface.probe == 0:
        i = foot(surface, xa, length).balls[0]
        j = foot(surface, xb, length).balls[0]
        if i == j:
            return False, xa, na
        ra = surface.radii[i]
        rb = surface.radii[j]
    elif dot(na, nb) > SMOOTH:
        return False, xa, na
    ca = step(xa, -ra, na)
    cb = step(xb, -rb, nb)
    center, axis, radius = meeting_circle(ca, abs(ra), cb, abs(rb))
    x = step(center, radius, unit(across(minus(xa, center), axis)))
    na = step((0.0, 0.0, 0.0), 1 / ra, minus(x, ca))
    nb = step((0.0, 0.0, 0.0), 1 / rb, minus(x, cb))
    if dot(na, nb) < -SHARPEST:
        return False, xa, na
    if radius == 0.0 or distance(x, xa) > 2 * draft.sizes[a]:
        return False, xa, na
    if abs(foot(surface, x, length).depth) > OFF_SURFACE * length:
        return False, xa, na
    found, x, _ = project(surface, x, length)
    return found, x, unit(step(na, 1.0, nb))


@kernel
def _snap(surface: Surface, draft: Draft, guard: Guard, limits: Floats) -> None:
    """Move one end of each edge that passes over a crease onto it, within each limit in turn."""
    mesh = draft.mesh
    for farthest in limits:
        for e in range(mesh.used[1]):
            a, b, _, _ = he.quad(mesh, e)
            if a < 0 or draft.creased[a] or draft.creased[b]:
                continue
            found, x, normal = _crease(surface, draft, a, b)
            if found and distance(x, row(draft.vertices, a)) < farthest * draft.sizes[a]:
                draft.creased[a] = _move(draft, guard, a, x, normal, SLIVER)
