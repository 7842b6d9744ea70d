"""The exact molecular surface: depth below it, projection onto it, and the atoms that move it.

The centre of the probe stays outside the balls inflated by its radius. The solute is what lies
deeper than that radius in their union, so every question is one about the nearest point of the
union's boundary: on a sphere, on an arc, or where three spheres meet. The van der Waals and the
solvent-accessible surface are the case of a probe of radius zero.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from egr_fem.geometry.arcs import LONGEST_PIECE, Arcs, find_arcs, frames_of, meeting_circle, overlaps
from egr_fem.geometry.bins import Bins, sort_into_bins, within
from egr_fem.geometry.vectors import Vector, across, distance, dot, minus, row, set_row, step, unit
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

if TYPE_CHECKING:
    from egr_fem.model.settings import MeshSettings

JITTER = 1e-8
"""Å added to the radii at random, so that equal balls differ and no four spheres meet in a point."""

ON_SURFACE = 1e-6
"""Å. A point this near the surface is on it."""

ROUNDING = 1e-12
"""Å. A ball covers a point only if that lies deeper in it than rounding could put it."""

ON_RIM = 100 * ON_SURFACE
"""Å. A projected point may lie this far inside another probe; the search for their rim then stops."""

RIM_REACH = 0.01
"""Å. Well above `ON_RIM`, and small enough to make the search that tests for it cheap."""

FIRST_LOOK = 0.3
"""Å. An arc is first looked for this far beyond the sphere that it hides, where it mostly is."""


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
        frames: The same, as `frames_of` gives them.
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
    frames: Floats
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
    return Surface(
        centers,
        radii,
        probe,
        radii.max(),
        solid,
        ball_bins,
        start,
        others,
        arcs,
        frames_of(arcs),
        arc_bins,
        found,
    )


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
    ball, deepest = _deepest_ball(surface, x, 0.0)
    if ball < 0 and reach > probe:
        ball, deepest = _deepest_ball(surface, x, probe - reach)
    if ball < 0 or deepest - probe >= reach:
        return Foot(-reach if ball < 0 else reach, x, (0.0, 0.0, 1.0), (-1, -1, -1))
    # Only the ball that x is deepest in can hold the nearest point on a sphere.
    normal = unit(minus(x, row(centers, ball)))
    nearest = step(row(centers, ball), radii[ball], normal)
    if deepest <= 0 or not _covered(surface, ball, nearest):
        return Foot(max(deepest - probe, -reach), nearest, normal, (ball, -1, -1))
    beyond = FIRST_LOOK
    while True:
        look = min(deepest + beyond, probe + reach)
        gap, nearest, touched = nearest_arc(surface, x, look)
        if touched[0] >= 0 or not look < probe + reach:
            return Foot(max(gap - probe, -reach), nearest, unit(minus(nearest, x)), touched)
        beyond = 4 * beyond


@inner_kernel
def _deepest_ball(surface: Surface, x: Vector, least: float) -> tuple[int, float]:
    """Return the ball that x is deepest in and that depth, if it is above `least`; else −1 and `least`."""
    ball = -1
    deepest = least
    for n in range(within(surface.ball_bins, x[0], x[1], x[2], surface.largest - least, surface.found)):
        other = surface.found[n]
        inside = surface.radii[other] - distance(x, row(surface.centers, other))
        ball = other if inside > deepest else ball
        deepest = max(deepest, inside)
    return ball, deepest


@inner_kernel
def _covered(surface: Surface, ball: int, x: Vector) -> bool:
    """Whether a point of a ball's sphere lies in another ball."""
    for n in range(surface.overlap_start[ball], surface.overlap_start[ball + 1]):
        other = surface.overlap[n]
        offset = minus(x, row(surface.centers, other))
        if dot(offset, offset) < (surface.radii[other] - ROUNDING) ** 2:
            return True
    return False


@inner_kernel
def nearest_arc(surface: Surface, x: Vector, reach: float) -> tuple[float, Vector, tuple[int, int, int]]:
    """Return the distance to the nearest point of an arc, that point and its balls; or reach, x and −1."""
    frames = surface.frames
    balls = surface.arcs.balls
    least = reach * reach
    best = -1
    # The bins hold midpoints, and all of a piece lies within half its length of that.
    for n in range(within(surface.arc_bins, x[0], x[1], x[2], reach + LONGEST_PIECE / 2, surface.found)):
        a = surface.found[n]
        offset = minus(x, row(frames, a))
        outward, along = _in_frame(frames, a, offset)
        # How far x lies in the direction of the piece's nearest point; written without branches, for speed.
        toward_end = outward * frames[a, 10] + abs(along) * frames[a, 11]
        toward_circle = math.sqrt(outward * outward + along * along)
        toward = toward_circle if abs(along) * frames[a, 10] < outward * frames[a, 11] else toward_end
        square = dot(offset, offset) + frames[a, 9] * (frames[a, 9] - 2 * toward)
        best = a if square < least else best
        least = min(least, square)
    if best < 0:
        return reach, x, (-1, -1, -1)
    outward, along = _in_frame(frames, best, minus(x, row(frames, best)))
    third = -1
    if not abs(along) * frames[best, 10] < outward * frames[best, 11]:
        third = balls[best, 3 if along >= 0 else 2]
        outward = frames[best, 10]
        along = frames[best, 11] if along >= 0 else -frames[best, 11]
    scale = frames[best, 9] / math.sqrt(outward * outward + along * along)
    nearest = step(row(frames, best), scale * outward, (frames[best, 3], frames[best, 4], frames[best, 5]))
    nearest = step(nearest, scale * along, (frames[best, 6], frames[best, 7], frames[best, 8]))
    return distance(nearest, x), nearest, (balls[best, 0], balls[best, 1], third)


@inner_kernel
def _in_frame(frames: Floats, a: int, offset: Vector) -> tuple[float, float]:
    """Return the components of an offset from the centre of piece a: toward its middle, and along it."""
    outward = dot(offset, (frames[a, 3], frames[a, 4], frames[a, 5]))
    along = dot(offset, (frames[a, 6], frames[a, 7], frames[a, 8]))
    return outward, along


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
