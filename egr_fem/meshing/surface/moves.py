"""The remeshing operations that move vertices: tangential smoothing, and snapping onto creases."""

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
from egr_fem.meshing.surface.edit_checks import (
    FAIR_SCORE,
    SLIVER_SCORE,
    Checker,
    allowed,
    propose_fan,
    worst_old_score,
)
from egr_fem.meshing.surface.planes import may_move
from egr_fem.meshing.surface.sheets import ON_CREASE, ON_SURFACE
from egr_fem.meshing.surface.sizing import SizeField, size_at
from egr_fem.meshing.surface.work_mesh import FREE, WorkMesh
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import inner_kernel

SETTLED = 0.04
"""A vertex on the surface is left alone if it would move by less than this fraction of its edges."""

SHARPEST = 0.92
"""The cosine of the narrowest wedge, 23°, whose crease the mesh follows.

A narrower wedge could be filled only with sliver tetrahedra.
"""

ROUNDING = 1e-9
"""A move may lower the worst score by this rounding error, so that a neutral move is allowed."""

SMOOTH = 0.6
"""An `ses` is taken to have no crease between two vertices if the cosine of their normals exceeds this."""

CREASE_TOLERANCE = 0.03
"""The circle in which two spheres meet is a crease only where it lies on the surface.

It may miss the surface by this fraction of the length of the edge that crosses it.
"""

SHORT_STEP = 0.4
"""If the full smoothing step is refused, this fraction of it is tried."""

LONGEST_MOVE = 2.0
"""No vertex moves onto a surface that is farther than this many target edge lengths."""

REACH_PER_STEP = 1.5
"""A smoothing step of the fraction f is projected only from within LONGEST_MOVE − f REACH_PER_STEP edges.

A step that ends far from the surface has probably left its sheet, so a full step gets the least reach.
"""


@inner_kernel
def move_vertex(
    work: WorkMesh, checker: Checker, v: int, x: Vector, normal: Vector, least_score: float
) -> bool:
    """Move vertex v to x with a new `normal`, and return whether that was allowed.

    The vertex must stay in the block and on its planes, and its triangles must not collide. Their worst score
    may fall, but not below `least_score`.
    """
    for axis in range(3):
        if not work.low[axis] < x[axis] < work.high[axis]:
            return False
    if not may_move(work, v, x):
        return False
    old_count, new_count = propose_fan(work, checker, work.mesh.leaving[v], v)
    least = min(least_score, worst_old_score(work, checker, old_count))
    old_position = row(work.vertices, v)
    old_normal = row(work.normals, v)
    set_row(work.vertices, v, x)
    set_row(work.normals, v, normal)
    if allowed(work, checker, old_count, new_count, least - ROUNDING):
        return True
    set_row(work.vertices, v, old_position)
    set_row(work.normals, v, old_normal)
    return False


@inner_kernel
def fan_center(work: WorkMesh, v: int) -> Vector:
    """Return the position to which smoothing would move vertex v, within its tangent plane.

    It is the mean of the midpoints of the edges opposite v, each weighted by its triangle's area divided by
    the square of the target size.
    """
    mesh = work.mesh
    x = row(work.vertices, v)
    total = 0.0
    shift = (0.0, 0.0, 0.0)
    e = mesh.leaving[v]
    for _ in range(he.valence(mesh, v)):
        _, b, c, _ = he.quad(mesh, e)
        normal = area_normal(x, row(work.vertices, b), row(work.vertices, c))
        weight = np.sqrt(dot(normal, normal)) / (work.sizes[v] + work.sizes[b] + work.sizes[c]) ** 2
        opposite = between(row(work.vertices, b), row(work.vertices, c), 0.5)
        shift = step(shift, weight, minus(opposite, x))
        total = total + weight
        e = he.next_around(mesh, e)
    return step(x, 1 / total, across(shift, row(work.normals, v)))


@inner_kernel
def relax(surface: Surface, size_field: SizeField, work: WorkMesh, checker: Checker) -> None:
    """Move each free vertex toward the centre of its neighbours, and project it onto the surface.

    If that is refused, try a shorter step, and then the projection alone. Vertices on creases stay in place.
    """
    for v in range(work.mesh.used[0]):
        if work.mesh.leaving[v] < 0 or work.freedom[v] != FREE or work.placement[v] == ON_CREASE:
            continue
        x = row(work.vertices, v)
        target = fan_center(work, v)
        if work.placement[v] == ON_SURFACE and distance(x, target) < SETTLED * work.sizes[v]:
            continue
        for fraction, least_score in ((1.0, FAIR_SCORE), (SHORT_STEP, FAIR_SCORE), (0.0, SLIVER_SCORE)):
            reach = (LONGEST_MOVE - REACH_PER_STEP * fraction) * work.sizes[v]
            found, onto, normal = project(surface, between(x, target, fraction), reach)
            if found and move_vertex(work, checker, v, onto, normal, least_score):
                work.sizes[v] = size_at(size_field, onto)
                work.placement[v] = ON_SURFACE
                break


@inner_kernel
def _crease(surface: Surface, work: WorkMesh, a: int, b: int, reach: float) -> tuple[bool, Vector, Vector]:
    """Return whether a crease runs between vertices a and b, its point nearest to a, and the mean normal.

    That point must lie within `reach` of a, in Å.

    On an `ses`, a crease is where the spheres of two positions of the probe intersect. On a `vdw` or `sas`
    surface, it is where the spheres of two atoms do.
    """
    xa = row(work.vertices, a)
    xb = row(work.vertices, b)
    na = row(work.normals, a)
    nb = row(work.normals, b)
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
    if radius == 0.0 or distance(x, xa) > reach:
        return False, xa, na
    if abs(foot(surface, x, length).depth) > CREASE_TOLERANCE * length:
        return False, xa, na
    found, x, _ = project(surface, x, length)
    return found and distance(x, xa) < reach, x, unit(step(na, 1.0, nb))


@inner_kernel
def snap(surface: Surface, work: WorkMesh, checker: Checker, limits: Floats) -> None:
    """For each edge that crosses a crease, move one of its ends onto the crease.

    There is one pass for each of the `limits`, which bound the move in multiples of the target edge length.
    Rising limits let the nearer end of an edge move first.
    """
    mesh = work.mesh
    # An `ses` has few edges whose normals differ enough, so they are listed once for all passes.
    count = 0
    for e in range(mesh.used[1]):
        a = mesh.origin[e]
        b = mesh.origin[he.after(e)]
        checker.edges[count] = e
        count += a >= 0 and (surface.probe == 0 or dot(row(work.normals, a), row(work.normals, b)) <= SMOOTH)
    for farthest in limits:
        for e in checker.edges[:count]:
            a, b, _, _ = he.quad(mesh, e)
            if work.freedom[a] != FREE or ON_CREASE in (work.placement[a], work.placement[b]):
                continue
            found, x, normal = _crease(surface, work, a, b, farthest * work.sizes[a])
            if found and move_vertex(work, checker, a, x, normal, SLIVER_SCORE):
                work.placement[a] = ON_CREASE
