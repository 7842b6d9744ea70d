"""The exact molecular surface, with the signed distance to it and the projection onto it.

Inflate each atom's ball by the probe's radius. The centre of the probe can then be anywhere outside the union
of these balls. The solvent-excluded surface (`ses`) bounds the points that lie more than one probe radius
deep in the union. Every query therefore reduces to finding the nearest point on the union's boundary, which
lies on a sphere, on an arc where two spheres meet, or at a point where three meet.

The van der Waals surface (`vdw`) and the solvent-accessible surface (`sas`) are themselves boundaries of
unions of balls. They are treated in the same way, with a probe of radius zero.

The depth of a point is its signed distance to the surface. It is positive in the solute, and normals point
into the solvent.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from egr_fem.geometry.arcs import LONGEST_PIECE, Arcs, find_arcs, frames_of, meeting_circle, overlaps
from egr_fem.geometry.bins import Bins, sort_into_bins, within
from egr_fem.geometry.cover import Cover, cover_of, deepest_ball
from egr_fem.geometry.vectors import Vector, across, distance, dot, minus, row, step, unit
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.model.settings import MeshSettings

JITTER = 1e-8
"""Each radius is enlarged by a pseudo-random amount below this, in Å.

That removes the degenerate cases: no two balls are identical, and no four spheres meet in one point.
"""

HASH_CELL = 0.4321
"""The side of the cubes within which a ball keeps its jitter, in Å, so that small moves change no radius."""

HASH_FACTOR = 0x9E3779B97F4A7C15
"""This is 2⁶⁴ over the golden ratio, the multiplier of Fibonacci hashing."""

ON_SURFACE = 1e-6
"""A point within this distance of the surface, in Å, counts as lying on it."""

ROUNDING = 1e-12
"""A ball covers a point only if the point lies deeper in it than this rounding error, in Å."""

ON_CUSP = 100 * ON_SURFACE
"""`project` accepts a point that lies no deeper than this, in Å, inside another position of the probe."""

CUSP_REACH = 0.01
"""The search radius for that test, in Å. It is well above `ON_CUSP`, yet small enough to be cheap."""

FIRST_ARC_SEARCH = 0.15
"""The first search for an arc reaches this much farther, in Å, than the arc is expected to lie.

If it finds none, the search is widened.
"""

CUSP_STEPS = 4
"""`project` gives up after moving a point onto this many cusps, each of which another probe covered."""


class Surface(NamedTuple):
    """A molecular surface of b balls, with the tables that make queries fast. Lengths are in Å.

    Attributes:
        centers: The centres (b, 3) of the balls. Atoms of radius zero have no ball.
        radii: The radii (b,) of the balls, including the margin and, except for `vdw`, the probe's radius.
        probe: The depth of the surface in the union of the balls. It is the probe's radius for `ses`, and
            zero for `vdw` and `sas`.
        margin: The length that was added to each atom's radius. It is zero for the molecule's own surface,
            and the thickness of the layer for a Stern surface.
        largest: The largest of the `radii`.
        atoms: The index (b,) of each ball's atom.
        ball_bins: The cell list of `centers`.
        cover: The balls around each place.
        overlap_start: The offset (b + 1,) at which each ball's neighbours begin in `overlap`.
        overlap: The balls that overlap each ball, one list after another.
        arcs: The pieces of the arcs on the union's boundary.
        frames: The local coordinate frames of those pieces, from `frames_of`.
        arc_bins: The cell list of the pieces' midpoints.
        found: Scratch space for searches in either cell list. Since every query writes to it, two threads
            must not share a surface.
    """

    centers: Floats
    radii: Floats
    probe: float
    margin: float
    largest: float
    atoms: Indices
    ball_bins: Bins
    cover: Cover
    overlap_start: Indices
    overlap: Indices
    arcs: Arcs
    frames: Floats
    arc_bins: Bins
    found: Indices


class Foot(NamedTuple):
    """The foot point of a query point x, which is the nearest point on the boundary of the union of balls.

    Attributes:
        depth: The signed distance from x to the molecular surface, in Å. It is positive in the solute.
        probe_center: The foot point itself. A probe that is centred there touches the molecular surface.
        normal: The outward unit normal of the molecular surface where that probe touches it.
        balls: The one to three balls on whose spheres the foot point lies, padded with −1. All three are −1
            if the surface was out of reach, and `probe_center` and `normal` then have no meaning.
    """

    depth: float
    probe_center: Vector
    normal: Vector
    balls: tuple[int, int, int]


def _scatter(centers: Floats) -> Floats:
    """Return pseudo-random fractions (n,) that depend only on the cube that holds each ball's centre.

    A ball thus has the same radius in a complex, in its partners and in their mutants, to the last bit.
    """
    keys = np.zeros(len(centers), np.uint64)
    for bits in np.rint(centers / HASH_CELL).astype(np.int64, order="C").view(np.uint64).T:
        keys = (keys ^ bits ^ (bits >> np.uint64(32))) * np.uint64(HASH_FACTOR)
        keys ^= keys >> np.uint64(29)
    # Balls in one cube are told apart by their order.
    order = np.argsort(keys, kind="stable")
    keys[order] += (np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])).astype(np.uint64)
    return keys * np.uint64(HASH_FACTOR) / 2.0**64


def molecular_surface(
    atoms: Atoms, settings: "MeshSettings", margin: float = 0.0, comm: "MPI.Comm | None" = None
) -> Surface:
    """Return the exact surface of the atoms that have a radius.

    Args:
        atoms: The molecule.
        settings: They give the kind of surface and the probe's radius.
        margin: A length in Å that is added to each nonzero radius, as for the surface of a Stern layer.
        comm: Ranks that share the search for the arcs, which makes the call collective. Each gets them all.
    """
    solid = np.flatnonzero(atoms.radii > 0)
    if not len(solid):
        raise InputError(
            "no atom has a radius above zero, so there is no surface and all charges lie outside"
        )
    centers = atoms.positions[solid]
    inflation = 0.0 if settings.surface == "vdw" else settings.probe
    radii = atoms.radii[solid] + margin + inflation + JITTER * _scatter(centers)
    ball_bins = sort_into_bins(centers, radii.max())
    start, others = overlaps(centers, radii, ball_bins)
    if comm is None or comm.size == 1:
        arcs = _arcs_of(centers, radii, start, others, np.arange(len(radii)))
    else:
        own = _arcs_of(
            centers, radii, start, others, np.array_split(np.arange(len(radii)), comm.size)[comm.rank]
        )
        arcs = Arcs(*map(np.concatenate, zip(*comm.allgather(own), strict=True)))
    middles = arcs.circles[:, :3] + arcs.circles[:, 6:] * arcs.ends[:, 6:]
    probe = float(settings.probe) if settings.surface == "ses" else 0.0
    found = np.empty(max(len(radii), len(middles)), np.int64)
    arc_bins = sort_into_bins(middles, 2 * LONGEST_PIECE)
    return Surface(
        centers,
        radii,
        probe,
        float(margin),
        radii.max(),
        solid,
        ball_bins,
        cover_of(centers, radii),
        start,
        others,
        arcs,
        frames_of(arcs),
        arc_bins,
        found,
    )


def _arcs_of(centers: Floats, radii: Floats, start: Indices, others: Indices, chosen: Indices) -> Arcs:
    """Call `find_arcs`, and again with longer arrays if the first guess of their length is too low."""
    capacity = 32 * len(chosen)
    while True:
        arcs = Arcs(np.empty((capacity, 7)), np.empty((capacity, 9)), np.empty((capacity, 4), np.int64))
        count = find_arcs(centers, radii, start, others, chosen, arcs)
        if count <= capacity:
            return Arcs(arcs.circles[:count].copy(), arcs.ends[:count].copy(), arcs.balls[:count].copy())
        capacity = count


@inner_kernel
def foot(surface: Surface, x: Vector, reach: float) -> Foot:
    """Return the foot point of x. The search ends at the distance `reach`, to which depths are clipped."""
    centers = surface.centers
    radii = surface.radii
    probe = surface.probe
    ball, deepest = deepest_ball(surface.cover, centers, radii, x)
    if ball < 0 and reach > probe:
        ball, deepest = _nearest_ball(surface, x, probe - reach)
    if ball < 0 or deepest - probe >= reach:
        return Foot(-reach if ball < 0 else reach, x, (0.0, 0.0, 1.0), (-1, -1, -1))
    # If the foot point lies on a sphere, it is the sphere of the ball in which x lies deepest.
    normal = unit(minus(x, row(centers, ball)))
    nearest = step(row(centers, ball), radii[ball], normal)
    other, depth = deepest_ball(surface.cover, centers, radii, nearest)
    if deepest <= 0 or other == ball or depth <= ROUNDING:
        return Foot(max(deepest - probe, -reach), nearest, normal, (ball, -1, -1))
    # Another ball covers that point of the sphere, so the foot point lies on an arc.
    # Most queries lie near the surface, where the arc is about one probe radius away.
    extra = min(max(probe - deepest, 0.0), 4 * FIRST_ARC_SEARCH) + FIRST_ARC_SEARCH
    while True:
        search_radius = min(deepest + extra, probe + reach)
        gap, nearest, touched = nearest_arc(surface, x, search_radius)
        if touched[0] >= 0 or not search_radius < probe + reach:
            return Foot(max(gap - probe, -reach), nearest, unit(minus(nearest, x)), touched)
        extra = 2 * extra + 2 * FIRST_ARC_SEARCH


@inner_kernel
def _nearest_ball(surface: Surface, x: Vector, least: float) -> tuple[int, float]:
    """Return the ball that is nearest to a point outside all, and the point's negative depth in it.

    If no depth exceeds `least`, return −1 and `least`.
    """
    ball = -1
    deepest = least
    for n in range(within(surface.ball_bins, x[0], x[1], x[2], surface.largest - least, surface.found)):
        other = surface.found[n]
        inside = surface.radii[other] - distance(x, row(surface.centers, other))
        ball = other if inside > deepest else ball
        deepest = max(deepest, inside)
    return ball, deepest


@inner_kernel
def nearest_arc(surface: Surface, x: Vector, reach: float) -> tuple[float, Vector, tuple[int, int, int]]:
    """Return the distance from x to the nearest point on any arc, that point, and the balls that meet there.

    The third ball is −1 unless the point is the end of an arc. If no arc is within `reach`, the result is
    `reach`, x and three times −1. `frames_of` describes the columns of `surface.frames`.
    """
    frames = surface.frames
    balls = surface.arcs.balls
    least = reach * reach
    best = -1
    # The cell list holds the pieces' midpoints, and a piece lies within half its length of its midpoint.
    for n in range(within(surface.arc_bins, x[0], x[1], x[2], reach + LONGEST_PIECE / 2, surface.found)):
        a = surface.found[n]
        offset = minus(x, row(frames, a))
        outward, along = _in_frame(frames, a, offset)
        # `toward` is the offset's component in the direction of the piece's nearest point, which is an end
        # if x lies outside the piece's sector. Both cases are computed, since a branch would be slower.
        toward_end = outward * frames[a, 10] + abs(along) * frames[a, 11]
        toward_circle = math.sqrt(outward * outward + along * along)
        toward = toward_circle if abs(along) * frames[a, 10] < outward * frames[a, 11] else toward_end
        square = dot(offset, offset) + frames[a, 9] * (frames[a, 9] - 2 * toward)
        # Pieces that share an end often tie. The order of the search must not decide, since it depends on
        # atoms far away, and a `Precedent` expects the same rounding.
        best = a if (square < least) | ((square == least) & (a < best)) else best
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
    """Return the radial and the tangential component of `offset` at the midpoint of piece a."""
    outward = dot(offset, (frames[a, 3], frames[a, 4], frames[a, 5]))
    along = dot(offset, (frames[a, 6], frames[a, 7], frames[a, 8]))
    return outward, along


@inner_kernel
def project(surface: Surface, x: Vector, reach: float) -> tuple[bool, Vector, Vector]:
    """Project x onto the molecular surface.

    Returns:
        Whether a point of the surface was found within `reach` of x, that point, and the unit normal there.
        The point and the normal are valid only if one was found.
    """
    start = x
    first = foot(surface, x, reach)
    if first.balls[0] < 0 or abs(first.depth) >= reach:
        return False, x, first.normal
    x = step(first.probe_center, -surface.probe, first.normal)
    if first.depth >= 0 or first.balls[1] < 0:
        return True, x, first.normal
    # The projection onto one probe's sphere may lie inside another position of the probe. The nearest point
    # of the surface is then on the cusp, which is the circle in which the two spheres intersect.
    normal = first.normal
    for _ in range(CUSP_STEPS):
        second = foot(surface, x, CUSP_REACH)
        if second.depth > -ON_CUSP:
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
    """Return the depths (n,) of `points` (n, 3) in Å. They are negative outside, and clipped to ±reach."""
    result = np.empty(len(points))
    _depths(surface, points, reach, result)
    return result


@inner_kernel
def _depths(surface: Surface, points: Floats, reach: float, result: Floats) -> None:
    # In a kernel that may allocate, each call in this loop would count the references to all of the arrays.
    for n in range(len(points)):
        result[n] = foot(surface, row(points, n), reach).depth
