"""Isotropic remeshing onto the exact surface, by edits that keep the mesh valid.

The four edits are those of Botsch and Kobbelt (Symposium on Geometry Processing, 2004): split long
edges, collapse short ones, flip, and relax. Vertices are then moved onto the surface's creases.
"""

import numpy as np

from egr_fem.arcs import meeting_circle
from egr_fem.compiled import Array, inner_kernel, kernel
from egr_fem.meshing import halfedge as he
from egr_fem.meshing.guard import Guard, Skin, allowed, score, watch, worst_old
from egr_fem.meshing.sizing import Cones, size_at
from egr_fem.surface import Surface, foot, project
from egr_fem.vectors import (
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

LONG, SHORT = 1.4, 0.78
"""Edges outside these multiples of the wanted length are split or collapsed."""

FAIR = 0.3
"""An edit may lower the worst score around it down to this."""

SLIVER = 0.15
"""Moving a vertex onto the surface or a crease may lower it down to this."""

SHARPEST = 0.92
"""Cosine of the narrowest wedge, 23°, whose edge the mesh follows. Narrower ones would hold only slivers."""

ROUNDS = 4
"""Of all four edits; more hardly improve the triangles."""


def remesh(
    surface: Surface, cones: Cones, vertices: Array, triangles: Array, wary: bool
) -> tuple[Array, Array]:
    """Return well shaped triangles on the surface. If `wary`, test every edit for collisions."""
    count = len(vertices)
    skin = Skin(
        he.link(triangles, count, 0),
        vertices.copy(),
        np.empty((count, 3)),
        np.empty(count),
        np.zeros(count, bool),
    )
    _sample(surface, cones, skin)
    _collapse(skin, watch(skin, wary), np.array([0.25, 0.45, 0.6]))
    for _ in range(ROUNDS):
        skin = _repack(skin)
        _split(surface, skin)
        guard = watch(skin, wary)
        _collapse(skin, guard, np.array([SHORT]))
        _flip(skin, guard)
        if surface.probe == 0:
            # Relaxing would draw the mesh out of narrow crevices, unless it is pinned to their bottoms.
            guard = guard._replace(slack=2.5 * guard.slack)
            _snap(surface, skin, guard, np.array([0.3, 0.6, 1.0, 1.5]))
        _relax(surface, cones, skin, guard)
    skin = _repack(skin)
    _snap(surface, skin, watch(skin, wary), np.array([0.25, 0.5, 0.8]))
    for _ in range(2):
        guard = watch(skin, wary)
        _collapse(skin, guard, np.array([0.4]))
        _flip(skin, guard)
        _relax(surface, cones, skin, guard)
    mesh, vertices, *_ = _repack(skin)
    return vertices[: mesh.used[0]], mesh.origin[: mesh.used[1]].reshape(-1, 3)


def _repack(skin: Skin) -> Skin:
    """Drop what was removed, and make room for as many vertices again."""
    alive = skin.mesh.leaving >= 0
    triangles = (np.cumsum(alive) - 1)[skin.mesh.origin[skin.mesh.origin >= 0]].reshape(-1, 3)
    count = int(alive.sum())
    columns = (np.concatenate([column[alive], np.zeros_like(column[alive])]) for column in skin[1:])  # type: ignore[index]
    return Skin(he.link(triangles, count, count), *columns)


@kernel
def _sample(surface: Surface, cones: Cones, skin: Skin) -> None:
    for v in range(len(skin.vertices)):
        x = row(skin.vertices, v)
        set_row(skin.normals, v, foot(surface, x, 0.6 * cones.ceiling).normal)
        skin.sizes[v] = size_at(cones, x)


@inner_kernel
def _stretch(skin: Skin, a: int, b: int) -> float:
    """Return the distance of two vertices in units of the wanted edge length."""
    return 2 * distance(row(skin.vertices, a), row(skin.vertices, b)) / (skin.sizes[a] + skin.sizes[b])


@kernel
def _split(surface: Surface, skin: Skin) -> None:
    """Halve long edges. The new vertices stay on the old triangles, so nothing can collide."""
    mesh = skin.mesh
    for e in range(mesh.used[1]):
        a, b, left, right = he.quad(mesh, e)
        if a > b or mesh.used[0] == len(mesh.leaving) or _stretch(skin, a, b) <= LONG:
            continue
        if max(he.valence(mesh, left), he.valence(mesh, right)) < he.FAN // 2:
            v, x = he.split(mesh, e), between(row(skin.vertices, a), row(skin.vertices, b), 0.5)
            skin.sizes[v] = (skin.sizes[a] + skin.sizes[b]) / 2
            set_row(skin.vertices, v, x)
            set_row(skin.normals, v, foot(surface, x, 2 * skin.sizes[v]).normal)


@inner_kernel
def _propose_fan(skin: Skin, guard: Guard, first: int, apex: int) -> tuple[int, int]:
    """Propose to join the rim of the fan around a half-edge's start to `apex`; count old and new."""
    origin, removed, made, e = skin.mesh.origin, 0, 0, first
    while removed == 0 or e != first:
        guard.old[removed], removed = e // 3, removed + 1
        b, c = origin[he.after(e)], origin[he.before(e)]
        if b != apex and c != apex:  # noqa: PLR1714
            guard.new[made, 0], guard.new[made, 1], guard.new[made, 2], made = apex, b, c, made + 1
        e = he.turn(skin.mesh, e)
    return removed, made


@kernel
def _collapse(skin: Skin, guard: Guard, thresholds: Array) -> None:
    """Remove edges shorter than each threshold in turn, and the shorter edges of slivers."""
    mesh = skin.mesh
    for threshold in thresholds:
        for e in range(mesh.used[1]):
            if mesh.origin[e] < 0:
                continue
            a, b, left, _ = he.quad(mesh, e)
            stretch = _stretch(skin, a, b)
            if stretch >= threshold and (
                stretch > SHORT or threshold != thresholds[-1] or score(skin, (a, b, left)) > SLIVER
            ):
                continue
            if skin.creased[a] and not skin.creased[b]:
                continue
            removed, made = _propose_fan(skin, guard, e, b)
            longest = 0.0
            for n in range(made):
                longest = max(longest, _stretch(skin, b, guard.new[n, 1]))
            if longest > LONG + (0.4 if stretch < 0.4 else 0.0) or not he.can_collapse(mesh, e):
                continue
            if allowed(skin, guard, removed, made, min(FAIR, worst_old(skin, guard, removed))):
                he.collapse(mesh, e)


@kernel
def _flip(skin: Skin, guard: Guard) -> None:
    """Flip edges where that brings valences nearer to six or, failing that, improves the worse triangle."""
    mesh, valences = skin.mesh, np.zeros(len(skin.sizes), np.int64)
    for v in mesh.origin:
        valences[v] += v >= 0
    for e in range(mesh.used[1]):
        if mesh.origin[e] < 0 or mesh.twin[e] < e:
            continue
        a, b, left, right = he.quad(mesh, e)
        guard.old[0], guard.old[1] = e // 3, mesh.twin[e] // 3
        least = worst_old(skin, guard, 2)
        if skin.creased[a] and skin.creased[b] and least > SLIVER:
            continue
        gain = valences[a] + valences[b] - valences[left] - valences[right] - 2
        least = min(least, 0.55) if gain > 0 else least * (1.01 if gain == 0 or least < 0.55 else 2.0) + 1e-3
        guard.new[0, 0], guard.new[0, 1], guard.new[0, 2] = left, a, right
        guard.new[1, 0], guard.new[1, 1], guard.new[1, 2] = right, b, left
        if least > 1 or max(valences[left], valences[right]) >= he.FAN // 2 or he.adjacent(mesh, left, right):
            continue
        if allowed(skin, guard, 2, 2, least):
            he.flip(mesh, e)
            for v, change in ((a, -1), (b, -1), (left, 1), (right, 1)):
                valences[v] += change


@inner_kernel
def _move(skin: Skin, guard: Guard, v: int, x: Vector, normal: Vector, floor: float) -> bool:
    """Move a vertex if the guard allows it."""
    removed, made = _propose_fan(skin, guard, skin.mesh.leaving[v], v)
    least, was, faced = (
        min(floor, worst_old(skin, guard, removed)),
        row(skin.vertices, v),
        row(skin.normals, v),
    )
    set_row(skin.vertices, v, x)
    set_row(skin.normals, v, normal)
    if allowed(skin, guard, removed, made, least - 1e-9):
        return True
    set_row(skin.vertices, v, was)
    set_row(skin.normals, v, faced)
    return False


@inner_kernel
def _fan_center(skin: Skin, v: int) -> Vector:
    """Return the centroid of the triangles around a vertex, each weighted by area over size⁴."""
    mesh, x = skin.mesh, row(skin.vertices, v)
    total, shift, e = 0.0, (0.0, 0.0, 0.0), mesh.leaving[v]
    for _ in range(he.valence(mesh, v)):
        _, b, c, _ = he.quad(mesh, e)
        normal = area_normal(x, row(skin.vertices, b), row(skin.vertices, c))
        weight = np.sqrt(dot(normal, normal)) / (skin.sizes[v] + skin.sizes[b] + skin.sizes[c]) ** 2
        shift = step(shift, weight, minus(between(row(skin.vertices, b), row(skin.vertices, c), 0.5), x))
        total, e = total + weight, he.turn(mesh, e)
    return step(x, 1 / total, across(shift, row(skin.normals, v)))


@kernel
def _relax(surface: Surface, cones: Cones, skin: Skin, guard: Guard) -> None:
    """Move each vertex toward the middle of its neighbours, on the surface; failing that, just onto it."""
    for v in range(skin.mesh.used[0]):
        if skin.mesh.leaving[v] < 0 or skin.creased[v]:
            continue
        x, target = row(skin.vertices, v), _fan_center(skin, v)
        for share, floor in ((1.0, FAIR), (0.4, FAIR), (0.0, SLIVER)):
            found, onto, normal = project(
                surface, between(x, target, share), (2 - 1.5 * share) * skin.sizes[v]
            )
            if found and _move(skin, guard, v, onto, normal, floor):
                skin.sizes[v] = size_at(cones, onto)
                break


@inner_kernel
def _crease(surface: Surface, skin: Skin, a: int, b: int) -> tuple[bool, Vector, Vector]:
    """Return whether a crease runs between two vertices, its point nearest to a, and the normal there.

    With a probe, a crease is where two of its positions overlap; without, where two atoms do.
    """
    xa, xb, na, nb = row(skin.vertices, a), row(skin.vertices, b), row(skin.normals, a), row(skin.normals, b)
    length, ra, rb = distance(xa, xb), -surface.probe, -surface.probe
    if surface.probe == 0:
        i, j = foot(surface, xa, length).balls[0], foot(surface, xb, length).balls[0]
        if i == j:
            return False, xa, na
        ra, rb = surface.radii[i], surface.radii[j]
    elif dot(na, nb) > 0.6:
        return False, xa, na
    ca, cb = step(xa, -ra, na), step(xb, -rb, nb)
    center, axis, radius = meeting_circle(ca, abs(ra), cb, abs(rb))
    x = step(center, radius, unit(across(minus(xa, center), axis)))
    na, nb = step((0.0, 0.0, 0.0), 1 / ra, minus(x, ca)), step((0.0, 0.0, 0.0), 1 / rb, minus(x, cb))
    if dot(na, nb) < -SHARPEST:
        return False, xa, na
    if (
        radius == 0.0
        or distance(x, xa) > 2 * skin.sizes[a]
        or abs(foot(surface, x, length).depth) > 0.03 * length
    ):
        return False, xa, na
    found, x, _ = project(surface, x, length)
    return found, x, unit(step(na, 1.0, nb))


@kernel
def _snap(surface: Surface, skin: Skin, guard: Guard, limits: Array) -> None:
    """Move one end of each edge that passes over a crease onto it, within each limit in turn."""
    mesh = skin.mesh
    for farthest in limits:
        for e in range(mesh.used[1]):
            a, b, _, _ = he.quad(mesh, e)
            if a < 0 or skin.creased[a] or skin.creased[b]:
                continue
            found, x, normal = _crease(surface, skin, a, b)
            if found and distance(x, row(skin.vertices, a)) < farthest * skin.sizes[a]:
                skin.creased[a] = _move(skin, guard, a, x, normal, SLIVER)
