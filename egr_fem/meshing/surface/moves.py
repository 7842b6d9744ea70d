"""The edits that move vertices: toward the middle of their neighbours, and onto the surface's creases."""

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
from egr_fem.meshing.surface.edit_checks import FAIR, SLIVER, Guard, allowed, propose_fan, worst_old
from egr_fem.meshing.surface.patches import ON_CREASE, ON_SURFACE
from egr_fem.meshing.surface.sizing import Cones, size_at
from egr_fem.meshing.surface.work_mesh import FREE, Draft
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

SETTLED = 0.04
"""Share of the wanted edge length. A vertex on the surface is not worth moving by less."""

SHARPEST = 0.92
"""Cosine of the narrowest wedge, 23°, whose edge the mesh follows. Narrower ones would hold only slivers."""

ROUNDING = 1e-9
"""A move may lower a score by this, so that one which changes nothing is allowed."""

SMOOTH = 0.6
"""Cosine between two vertices' normals above which no crease of the probe is looked for between them."""

OFF_SURFACE = 0.03
"""Share of an edge's length. Two spheres that meet farther from the surface make no crease of it."""


@inner_kernel
def _move(draft: Draft, guard: Guard, v: int, x: Vector, normal: Vector, floor: float) -> bool:
    """Move a vertex if the guard allows it, and if it stays in the block."""
    for axis in range(3):
        if not draft.low[axis] < x[axis] < draft.high[axis]:
            return False
    removed, made = propose_fan(draft, guard, draft.mesh.leaving[v], v)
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
def relax(surface: Surface, cones: Cones, draft: Draft, guard: Guard) -> None:
    """Move each vertex toward the middle of its neighbours, on the surface; failing that, just onto it."""
    for v in range(draft.mesh.used[0]):
        if draft.mesh.leaving[v] < 0 or draft.freedom[v] != FREE or draft.places[v] == ON_CREASE:
            continue
        x = row(draft.vertices, v)
        target = _fan_center(draft, v)
        if draft.places[v] == ON_SURFACE and distance(x, target) < SETTLED * draft.sizes[v]:
            continue
        for share, floor in ((1.0, FAIR), (0.4, FAIR), (0.0, SLIVER)):
            reach = (2 - 1.5 * share) * draft.sizes[v]
            found, onto, normal = project(surface, between(x, target, share), reach)
            if found and _move(draft, guard, v, onto, normal, floor):
                draft.sizes[v] = size_at(cones, onto)
                draft.places[v] = ON_SURFACE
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
def snap(surface: Surface, draft: Draft, guard: Guard, limits: Floats) -> None:
    """Move one end of each edge that passes over a crease onto it, within each limit in turn."""
    mesh = draft.mesh
    for farthest in limits:
        for e in range(mesh.used[1]):
            a, b, _, _ = he.quad(mesh, e)
            if a < 0 or draft.freedom[a] != FREE or ON_CREASE in (draft.places[a], draft.places[b]):
                continue
            found, x, normal = _crease(surface, draft, a, b)
            near = found and distance(x, row(draft.vertices, a)) < farthest * draft.sizes[a]
            if near and _move(draft, guard, a, x, normal, SLIVER):
                draft.places[a] = ON_CREASE
