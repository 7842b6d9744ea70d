"""The circular arcs on the boundary of a union of balls.

Two overlapping spheres intersect in a circle. The parts of that circle that lie in no third ball are the
arcs. They are the sharp edges of the union, and they end in the points where three spheres meet.

A point x lies in ball k if its power |x − cₖ|² − Rₖ² is negative. Along a circle of radius ρ, the power is
mean_power − amplitude cos(θ − θₖ). Here mean_power = |d|² + ρ² − Rₖ², where d leads from the circle's centre
to cₖ, and the amplitude is 2ρ times the length of d's projection onto the circle's plane.
"""

import math
from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import Bins, group, within
from egr_fem.geometry.vectors import Vector, cross, distance, dot, minus, row, set_row, step, unit
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

LONGEST_PIECE = 1.0
"""Arcs are cut into pieces no longer than this, in Å.

A search for the arcs near a point can then look for the pieces' midpoints within a small radius.
"""

SHELLS = 32
"""A ball's neighbours are sorted by distance into this many classes.

The nearest neighbours are the most likely to cover a point or a circle, so testing them first saves time.
"""

CLEARLY_BURIED = 1e-8
"""The quick test for a buried circle must hold by this margin, in Å⁴, which exceeds its rounding error.

The test subtracts nearly equal squares. Without a margin, it would lose arcs beside nearly coincident atoms.
"""


class Arcs(NamedTuple):
    """The n pieces of all arcs. Each spans less than half a circle, and runs anticlockwise about its axis.

    Attributes:
        circles: (n, 7). A row holds the circle's centre in Å, its unit axis, which points from the first ball
            to the second, and its radius in Å.
        ends: (n, 9). A row holds the unit vectors from the centre to the piece's start, end and midpoint.
        balls: (n, 4). A row holds the two balls that intersect, and then the third balls that cut the arc off
            at the piece's start and at its end. Where the arc goes on, the third ball is −1.
    """

    circles: Floats
    ends: Floats
    balls: Indices


def frames_of(arcs: Arcs) -> Floats:
    """Return a local coordinate frame (n, 12) for each piece, in which distances to it are cheap to compute.

    Columns 0 to 2 hold the circle's centre, 3 to 5 the unit vector from there to the piece's midpoint, and 6
    to 8 the unit tangent at the midpoint. Column 9 is the radius. Columns 10 and 11 are the cosine and the
    sine of half the angle that the piece spans.
    """
    middles = arcs.ends[:, 6:]
    tangents = np.cross(arcs.circles[:, 3:6], middles)
    cosines = np.einsum("nx,nx->n", arcs.ends[:, 3:6], middles)
    sines = np.einsum("nx,nx->n", arcs.ends[:, 3:6], tangents)
    return np.column_stack([arcs.circles[:, :3], middles, tangents, arcs.circles[:, 6], cosines, sines])


@inner_kernel
def meeting_circle(a: Vector, ra: float, b: Vector, rb: float) -> tuple[Vector, Vector, float]:
    """Return the centre, the unit axis and the radius of the circle in which two spheres intersect.

    The spheres have the centres `a` and `b`, and the radii `ra` and `rb`. The axis points from `a` to `b`. If
    the spheres do not intersect, the radius is 0.
    """
    gap = distance(a, b)
    axis = unit(minus(b, a))
    if gap >= ra + rb or gap <= abs(ra - rb):
        return a, axis, 0.0
    along = (gap * gap + ra * ra - rb * rb) / (2 * gap)
    return step(a, along, axis), axis, math.sqrt(max(ra * ra - along * along, 0.0))


@kernel
def overlaps(centers: Floats, radii: Floats, bins: Bins) -> tuple[Indices, Indices]:
    """Return neighbour lists `start` and `others`: ball i overlaps the balls others[start[i]:start[i + 1]].

    Each list is sorted roughly by distance, with the nearest ball first.

    Args:
        centers: The centres (n, 3) of the balls, in Å.
        radii: Their radii (n,), in Å.
        bins: The centres, sorted into bins.
    """
    start = np.zeros(len(radii) + 1, np.int64)
    found = np.empty(len(radii), np.int64)
    reach = 0.0
    for radius in radii:
        reach = max(reach, radius)
    others = np.empty(64 * len(radii), np.int64)
    shells = np.empty(len(radii), np.int64)
    for i in range(len(radii)):
        count = 0
        last = start[i]
        hits = within(bins, centers[i, 0], centers[i, 1], centers[i, 2], radii[i] + reach, found)
        for j in found[:hits]:
            gap = distance(row(centers, i), row(centers, j))
            if j != i and gap < radii[i] + radii[j]:
                found[count] = j
                shells[count] = int(SHELLS * gap / (2 * reach))
                count += 1
        if last + count > len(others):
            larger = np.empty(2 * len(others), np.int64)
            for n in range(last):
                larger[n] = others[n]
            others = larger
        _, by_shell = group(shells[:count], SHELLS + 1)
        for n in by_shell:
            others[last] = found[n]
            last = last + 1
        start[i + 1] = last
    return start, others[: start[-1]]


@kernel
def find_arcs(
    centers: Floats, radii: Floats, start: Indices, others: Indices, chosen: Indices, arcs: Arcs
) -> int:
    """Write the pieces of the arcs whose first ball is `chosen` to `arcs`, and return their number.

    If the number exceeds the length of `arcs`, the rest were not written, and the caller must try again with
    longer arrays.

    Args:
        centers: The centres (n, 3) of the balls, in Å.
        radii: Their radii (n,), in Å.
        start: The offsets (n + 1,) of the neighbour lists, from `overlaps`.
        others: The entries of those lists.
        chosen: The balls whose arcs with later balls are wanted.
        arcs: The arrays to be filled.
    """
    angles = np.empty((len(radii) + 2, 2))
    end_balls = np.empty((len(radii) + 2, 2), np.int64)
    count = 0
    for i in chosen:
        near = others[start[i] : start[i + 1]]
        for j in near:
            if j < i:
                continue
            center, axis, radius = meeting_circle(row(centers, i), radii[i], row(centers, j), radii[j])
            if radius == 0.0 or _is_buried(center, axis, radius, j, near, centers, radii):
                continue
            # The cross product with any direction that is far from the axis lies in the circle's plane.
            oblique = (0.0, 1.0, 0.0) if abs(axis[0]) > 0.6 else (1.0, 0.0, 0.0)
            u = unit(cross(axis, oblique))
            circle = (center, u, cross(axis, u))
            intervals = _exposed_intervals(circle, radius, j, near, centers, radii, angles, end_balls)
            for interval in range(intervals):
                balls = (i, j, end_balls[interval, 0], end_balls[interval, 1])
                count = _store_pieces(
                    arcs, count, circle, radius, angles[interval, 0], angles[interval, 1], balls
                )
    return count


@inner_kernel
def _is_buried(
    center: Vector, axis: Vector, radius: float, partner: int, near: Indices, centers: Floats, radii: Floats
) -> bool:
    """Return whether one of the `near` balls, other than `partner`, contains the whole circle.

    That is so if mean_power < −amplitude. The test disposes of most circles without any trigonometry.
    """
    for k in near:
        offset = minus(row(centers, k), center)
        square = dot(offset, offset)
        mean_power = square + radius**2 - radii[k] ** 2
        amplitude_squared = 4 * radius**2 * (square - dot(offset, axis) ** 2)
        if mean_power * abs(mean_power) < -abs(amplitude_squared) - CLEARLY_BURIED and k != partner:
            return True
    return False


@inner_kernel
def _exposed_intervals(
    circle: tuple[Vector, Vector, Vector],
    radius: float,
    partner: int,
    near: Indices,
    centers: Floats,
    radii: Floats,
    angles: Floats,
    end_balls: Indices,
) -> int:
    """Find the intervals of a circle that lie in none of the `near` balls, and return their number.

    `circle` holds the centre and two perpendicular unit vectors in the circle's plane, from which angles are
    measured. `partner` is the second ball that makes the circle, and is skipped. Each interval's first and
    last angle go to a row of `angles`, and the balls that end it go to a row of `end_balls`.
    """
    center, u, v = circle
    count = 1
    angles[0, 0] = -math.pi
    angles[0, 1] = math.pi
    end_balls[0, 0] = -1
    end_balls[0, 1] = -1
    for k in near:
        if k == partner:
            continue
        offset = minus(row(centers, k), center)
        x = dot(offset, u)
        y = dot(offset, v)
        # The point at the angle θ lies in ball k if mean_power < amplitude cos(θ − middle).
        amplitude = 2 * radius * math.sqrt(x * x + y * y)
        mean_power = dot(offset, offset) + radius**2 - radii[k] ** 2
        if mean_power <= -amplitude:
            return 0
        if mean_power < amplitude:
            middle = math.atan2(y, x)
            half = math.acos(mean_power / amplitude)
            # The covered interval may wrap around ±π.
            for turn in (middle, middle - math.copysign(2 * math.pi, middle)):
                count = _subtract_interval(angles, end_balls, count, turn - half, turn + half, k)
            if count == 0:
                return 0
    return count


@inner_kernel
def _subtract_interval(
    angles: Floats, end_balls: Indices, count: int, low: float, high: float, ball: int
) -> int:
    """Cut the angles (low, high), which `ball` covers, out of `count` intervals; return the new count."""
    for n in range(count - 1, -1, -1):
        if high <= angles[n, 0] or low >= angles[n, 1]:
            continue
        if high < angles[n, 1]:
            angles[count, 0] = high
            angles[count, 1] = angles[n, 1]
            end_balls[count, 0] = ball
            end_balls[count, 1] = end_balls[n, 1]
            count += 1
        if low > angles[n, 0]:
            angles[n, 1] = low
            end_balls[n, 1] = ball
        else:
            count -= 1
            for end in range(2):
                angles[n, end] = angles[count, end]
                end_balls[n, end] = end_balls[count, end]
    return count


@inner_kernel
def _store_pieces(
    arcs: Arcs,
    count: int,
    circle: tuple[Vector, Vector, Vector],
    radius: float,
    low: float,
    high: float,
    balls: tuple[int, int, int, int],
) -> int:
    """Cut the arc between two angles into pieces, store those that fit, and return the new count."""
    center, u, v = circle
    # Even on a small circle, a piece spans less than 2 radians, and so less than half of the circle.
    pieces = 1 + int((high - low) * max(radius / LONGEST_PIECE, 0.5))
    for piece in range(min(pieces, len(arcs.balls) - count)):
        n = count + piece
        set_row(arcs.circles, n, center)
        arcs.circles[n, 3], arcs.circles[n, 4], arcs.circles[n, 5] = cross(u, v)
        arcs.circles[n, 6] = radius
        for slot, fraction in enumerate((0.0, 1.0, 0.5)):
            angle = low + (high - low) * (piece + fraction) / pieces
            for axis in range(3):
                arcs.ends[n, 3 * slot + axis] = math.cos(angle) * u[axis] + math.sin(angle) * v[axis]
        arcs.balls[n, 0] = balls[0]
        arcs.balls[n, 1] = balls[1]
        arcs.balls[n, 2] = balls[2] if piece == 0 else -1
        arcs.balls[n, 3] = balls[3] if piece == pieces - 1 else -1
    return count + pieces
