"""The exact molecular surface: depth below it, projection onto it, and the atoms that move it.

The centre of the probe stays outside the balls inflated by its radius. The solute is what lies
deeper than that radius in their union, so every question is one about the nearest point of the
union's boundary: on a sphere, on an arc, or where three spheres meet. The van der Waals and the
solvent-accessible surface are the case of a probe of radius zero.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from egr_fem.geometry.arcs import LONGEST_PIECE, Arcs, find_arcs, meeting_circle, overlaps
from egr_fem.geometry.bins import Bins, sort_into_bins, within
from egr_fem.geometry.vectors import Vector, across, cross, distance, dot, minus, row, set_row, step, unit
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.compiled import inner_kernel, kernel
from egr_fem.runtime.errors import InputError

if TYPE_CHECKING:
    from egr_fem.model.settings import MeshSettings

JITTER = 1e-8
"""Å added to the radii at random, so that equal balls differ and no four spheres meet in a point."""

ON_SURFACE = 1e-6
"""Å. A point this near the surface is on it."""

ON_AXIS = 1e-7
"""Å. Nearer to a circle's axis, as at an atom's centre, the direction away from it is lost in rounding."""

ROUNDING = 1e-12
"""Å. A ball covers a point only if that lies deeper in it than rounding could put it."""

ON_RIM = 100 * ON_SURFACE
"""Å. A projected point may lie this far inside another probe; the search for their rim then stops."""

RIM_REACH = 0.01
"""Å. Well above `ON_RIM`, and small enough to make the search that tests for it cheap."""


class Surface(NamedTuple):
    """A molecular surface, ready for queries. Lengths are in Å.

    Attributes:
        centers: (b, 3) of the balls.
        radii: (b,) of the balls, inflated by the probe.
        probe: How deep the surface lies in the balls' union.
        largest: The largest of `radii`.
        atoms: (b,) each ball's atom.
        ball_bins: Of `centers`.
        overlap_start: (b + 1,) where each ball's entries of `overlap` begin.
        overlap: The balls that overlap each ball.
        arcs: The edges of the union.
        arc_bins: Of the arcs' midpoints.
        found: Scratch space for searches in either bins.
    """

    centers: Floats
    radii: Floats
    probe: float
    largest: float
    atoms: Indices
    ball_bins: Bins
    overlap_start: Indices
    overlap: Indices
    arcs: Arcs
    arc_bins: Bins
    found: Indices


class Foot(NamedTuple):
    """A point's depth below the surface, and the nearest place of the probe, which touches 1 to 3 balls.

    `balls` is padded with −1, and holds nothing else when the surface was out of reach.
    """

    depth: float
    probe_center: Vector
    normal: Vector
    balls: tuple[int, int, int]


def molecular_surface(atoms: Atoms, settings: "MeshSettings", margin: float = 0.0) -> Surface:
    """Return the surface that `settings` names, of the `atoms` with a radius, each enlarged by `margin` Å."""
    solid = np.flatnonzero(atoms.radii > 0)
    if not len(solid):
        raise InputError(
            "no atom has a radius above zero, so there is no surface and all charges lie outside"
        )
    centers = atoms.positions[solid]
    inflation = 0.0 if settings.surface == "vdw" else settings.probe
    # The fractions of n²√2 scatter like random numbers, but are the same in every run.
    scatter = np.arange(len(solid)) ** 2 * math.sqrt(2) % 1
    radii = atoms.radii[solid] + margin + inflation + JITTER * scatter
    ball_bins = sort_into_bins(centers, radii.max())
    start, others = overlaps(centers, radii, ball_bins)
    arcs = _all_arcs(centers, radii, start, others)
    middles = arcs.circles[:, :3] + arcs.circles[:, 6:] * arcs.ends[:, 6:]
    probe = float(settings.probe) if settings.surface == "ses" else 0.0
    found = np.empty(max(len(radii), len(middles)), np.int64)
    arc_bins = sort_into_bins(middles, 2 * LONGEST_PIECE)
    return Surface(centers, radii, probe, radii.max(), solid, ball_bins, start, others, arcs, arc_bins, found)


def _all_arcs(centers: Floats, radii: Floats, start: Indices, others: Indices) -> Arcs:
    room = 32 * len(radii)
    while True:
        arcs = Arcs(np.empty((room, 7)), np.empty((room, 9)), np.empty((room, 4), np.int64))
        count = find_arcs(centers, radii, start, others, arcs)
        if count <= room:
            return Arcs(arcs.circles[:count].copy(), arcs.ends[:count].copy(), arcs.balls[:count].copy())
        room = count


@inner_kernel
def foot(surface: Surface, x: Vector, reach: float) -> Foot:
    """Find the surface from x. Depths beyond ±reach are not searched for, and come back as ±reach."""
    centers = surface.centers
    radii = surface.radii
    probe = surface.probe
    ball = -1
    deepest = min(probe - reach, 0.0)
    hits = within(surface.ball_bins, x[0], x[1], x[2], surface.largest - deepest, surface.found)
    for n in range(hits):
        inside = radii[surface.found[n]] - distance(x, row(centers, surface.found[n]))
        if inside > deepest:
            ball = surface.found[n]
            deepest = inside
    if ball < 0 or deepest - probe >= reach:
        return Foot(-reach if ball < 0 else reach, x, (0.0, 0.0, 1.0), (-1, -1, -1))
    # Only the ball that x is deepest in can hold the nearest point on a sphere.
    normal = unit(minus(x, row(centers, ball)))
    nearest = step(row(centers, ball), radii[ball], normal)
    if deepest > 0:
        for n in range(surface.overlap_start[ball], surface.overlap_start[ball + 1]):
            offset = minus(nearest, row(centers, surface.overlap[n]))
            if dot(offset, offset) < (radii[surface.overlap[n]] - ROUNDING) ** 2:
                gap, nearest, touched = nearest_arc(surface, x, probe + reach)
                return Foot(max(gap - probe, -reach), nearest, unit(minus(nearest, x)), touched)
    return Foot(max(deepest - probe, -reach), nearest, normal, (ball, -1, -1))


@inner_kernel
def nearest_arc(surface: Surface, x: Vector, reach: float) -> tuple[float, Vector, tuple[int, int, int]]:
    """Return the distance to the nearest point of an arc, that point and its balls; or reach, x and −1."""
    circles, ends, balls = surface.arcs
    least = reach
    nearest = x
    touched = (-1, -1, -1)
    # The bins hold midpoints, and all of a piece lies within half its length of that.
    hits = within(surface.arc_bins, x[0], x[1], x[2], least + LONGEST_PIECE / 2, surface.found)
    for n in range(hits):
        a = surface.found[n]
        center = row(circles, a)
        axis = (circles[a, 3], circles[a, 4], circles[a, 5])
        first = row(ends, a)
        last = (ends[a, 3], ends[a, 4], ends[a, 5])
        offset = across(minus(x, center), axis)
        off_axis = dot(offset, offset) > ON_AXIS**2
        if off_axis and dot(cross(first, offset), axis) > 0 and dot(cross(offset, last), axis) > 0:
            direction = unit(offset)
            third = -1
        elif dot(offset, first) > dot(offset, last):
            direction = first
            third = balls[a, 2]
        else:
            direction = last
            third = balls[a, 3]
        candidate = step(center, circles[a, 6], direction)
        gap = minus(candidate, x)
        if dot(gap, gap) < least * least:
            least = math.sqrt(dot(gap, gap))
            nearest = candidate
            touched = (balls[a, 0], balls[a, 1], third)
    return least, nearest, touched


@inner_kernel
def project(surface: Surface, x: Vector, reach: float) -> tuple[bool, Vector, Vector]:
    """Return whether a point of the surface was found within reach of x, that point, and its normal."""
    start = x
    first = foot(surface, x, reach)
    if first.balls[0] < 0 or abs(first.depth) >= reach:
        return False, x, first.normal
    x = step(first.probe_center, -surface.probe, first.normal)
    if first.depth >= 0 or first.balls[1] < 0:
        return True, x, first.normal
    # Leaving one probe can end inside another. The nearest point is then on the rim where they meet.
    normal = first.normal
    for _ in range(4):
        second = foot(surface, x, RIM_REACH)
        if second.depth > -ON_RIM:
            return distance(x, start) < reach, x, normal
        second = foot(surface, x, surface.probe)
        center, axis, radius = meeting_circle(
            first.probe_center, surface.probe, second.probe_center, surface.probe
        )
        if radius == 0.0:
            break
        x = step(center, radius, unit(across(minus(x, center), axis)))
        normal = unit(minus(center, x))
        first = second
    return False, start, normal


@kernel
def depths(surface: Surface, points: Floats, reach: float) -> Floats:
    """Return how deep `points` (n, 3) lie below `surface` in Å, negative outside, and cut off at ±reach."""
    result = np.empty(len(points))
    for n in range(len(points)):
        result[n] = foot(surface, row(points, n), reach).depth
    return result


@kernel
def feet(surface: Surface, points: Floats, reach: float) -> tuple[Floats, Floats, Indices]:
    """Return the probe's centre (n, 3), the normal (n, 3) and the touched balls (n, 3) of each point."""
    probes = np.empty((len(points), 3))
    normals = np.empty((len(points), 3))
    balls = np.empty((len(points), 3), np.int64)
    for n in range(len(points)):
        found = foot(surface, row(points, n), reach)
        set_row(probes, n, found.probe_center)
        set_row(normals, n, found.normal)
        balls[n, 0], balls[n, 1], balls[n, 2] = found.balls
    return probes, normals, balls
