"""The edges of a union of balls: the arcs in which two spheres meet outside all other balls."""

import math
from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import Bins, group, within
from egr_fem.geometry.vectors import Vector, cross, distance, dot, minus, row, set_row, step, unit
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

LONGEST_PIECE = 1.0
"""Å. Arcs are cut into pieces, so that a search around their midpoints stays small."""

SHELLS = 32
"""A ball's neighbours are sorted into this many shells by distance, since near ones settle a test soonest."""


class Arcs(NamedTuple):
    """Pieces of arcs, each less than a half circle, anticlockwise about the axis.

    Attributes:
        circles: (n, 7): the centre, the unit axis and the radius.
        ends: (n, 9): the unit vectors from the centre to the start, the end and the middle.
        balls: (n, 4): the two balls that meet, then the third ball at the start and at the end, or −1.
    """

    circles: Floats
    ends: Floats
    balls: Indices


def frames_of(arcs: Arcs) -> Floats:
    """Return (n, 12) for finding distances to the pieces.

    A row holds the circle's centre, the unit vector from there to the piece's middle, the unit tangent
    there, the radius, and the cosine and sine of half the angle that the piece spans.
    """
    middles = arcs.ends[:, 6:]
    tangents = np.cross(arcs.circles[:, 3:6], middles)
    cosines = np.einsum("nx,nx->n", arcs.ends[:, 3:6], middles)
    sines = np.einsum("nx,nx->n", arcs.ends[:, 3:6], tangents)
    return np.column_stack([arcs.circles[:, :3], middles, tangents, arcs.circles[:, 6], cosines, sines])


@inner_kernel
def meeting_circle(a: Vector, ra: float, b: Vector, rb: float) -> tuple[Vector, Vector, float]:
    """Return the centre, axis and radius of the circle common to two spheres; the radius is 0 if none.

    The spheres have the centres `a` and `b`, and the radii `ra` and `rb`.
    """
    gap = distance(a, b)
    axis = unit(minus(b, a))
    if gap >= ra + rb or gap <= abs(ra - rb):
        return a, axis, 0.0
    along = (gap * gap + ra * ra - rb * rb) / (2 * gap)
    return step(a, along, axis), axis, math.sqrt(max(ra * ra - along * along, 0.0))


@kernel
def overlaps(centers: Floats, radii: Floats, bins: Bins) -> tuple[Indices, Indices]:
    """Return the balls that overlap ball i as others[start[i]:start[i + 1]], the nearest first.

    `centers` (n, 3) and `radii` (n,) are in Å, and `bins` holds the centres.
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
def find_arcs(centers: Floats, radii: Floats, start: Indices, others: Indices, arcs: Arcs) -> int:
    """Fill `arcs` as far as there is room, and return how many pieces there are.

    `centers` (n, 3) and `radii` (n,) are in Å; `start` and `others` come from `overlaps`.
    """
    angles = np.empty((len(radii) + 2, 2))
    owners = np.empty((len(radii) + 2, 2), np.int64)
    count = 0
    for i in range(len(radii)):
        near = others[start[i] : start[i + 1]]
        for j in near:
            if j < i:
                continue
            center, axis, radius = meeting_circle(row(centers, i), radii[i], row(centers, j), radii[j])
            if radius == 0.0 or _swallowed(center, axis, radius, j, near, centers, radii):
                continue
            # Any direction that is far from the axis gives a frame in the circle's plane.
            oblique = (0.0, 1.0, 0.0) if abs(axis[0]) > 0.6 else (1.0, 0.0, 0.0)
            u = unit(cross(axis, oblique))
            circle = (center, u, cross(axis, u))
            intervals = _free_angles(circle, radius, j, near, centers, radii, angles, owners)
            for free in range(intervals):
                balls = (i, j, owners[free, 0], owners[free, 1])
                count = _store(arcs, count, circle, radius, angles[free, 0], angles[free, 1], balls)
    return count


@inner_kernel
def _swallowed(
    center: Vector, axis: Vector, radius: float, partner: int, near: Indices, centers: Floats, radii: Floats
) -> bool:
    """Whether one near ball holds the whole circle. That settles most circles, and needs no angles."""
    for k in near:
        offset = minus(row(centers, k), center)
        square = dot(offset, offset)
        clearance = square + radius**2 - radii[k] ** 2
        swing_squared = 4 * radius**2 * (square - dot(offset, axis) ** 2)
        if clearance * abs(clearance) < -abs(swing_squared) and k != partner:
            return True
    return False


@inner_kernel
def _free_angles(
    circle: tuple[Vector, Vector, Vector],
    radius: float,
    partner: int,
    near: Indices,
    centers: Floats,
    radii: Floats,
    angles: Floats,
    owners: Indices,
) -> int:
    """List the intervals of a circle that no near ball covers, with the balls that end them."""
    center, u, v = circle
    count = 1
    angles[0, 0] = -math.pi
    angles[0, 1] = math.pi
    owners[0, 0] = -1
    owners[0, 1] = -1
    for k in near:
        if k == partner:
            continue
        offset = minus(row(centers, k), center)
        x = dot(offset, u)
        y = dot(offset, v)
        # The circle's point at angle θ is in ball k where clearance < swing cos(θ − middle).
        swing = 2 * radius * math.sqrt(x * x + y * y)
        clearance = dot(offset, offset) + radius**2 - radii[k] ** 2
        if clearance <= -swing:
            return 0
        if clearance < swing:
            middle = math.atan2(y, x)
            half = math.acos(clearance / swing)
            # The covered interval may wrap around ±π.
            for turn in (middle, middle - math.copysign(2 * math.pi, middle)):
                count = _remove(angles, owners, count, turn - half, turn + half, k)
            if count == 0:
                return 0
    return count


@inner_kernel
def _remove(angles: Floats, owners: Indices, count: int, low: float, high: float, ball: int) -> int:
    """Take (low, high) out of the first `count` intervals, and return how many remain."""
    for n in range(count - 1, -1, -1):
        if high <= angles[n, 0] or low >= angles[n, 1]:
            continue
        if high < angles[n, 1]:
            angles[count, 0] = high
            angles[count, 1] = angles[n, 1]
            owners[count, 0] = ball
            owners[count, 1] = owners[n, 1]
            count += 1
        if low > angles[n, 0]:
            angles[n, 1] = low
            owners[n, 1] = ball
        else:
            count -= 1
            for end in range(2):
                angles[n, end] = angles[count, end]
                owners[n, end] = owners[count, end]
    return count


@inner_kernel
def _store(
    arcs: Arcs,
    count: int,
    circle: tuple[Vector, Vector, Vector],
    radius: float,
    low: float,
    high: float,
    balls: tuple[int, int, int, int],
) -> int:
    """Cut the arc from `low` to `high` into pieces, write those that fit, and return the new count."""
    center, u, v = circle
    # However small the circle, a piece spans under 2 radians, and so less than half of it.
    pieces = 1 + int((high - low) * max(radius / LONGEST_PIECE, 0.5))
    for piece in range(min(pieces, len(arcs.balls) - count)):
        n = count + piece
        set_row(arcs.circles, n, center)
        arcs.circles[n, 3], arcs.circles[n, 4], arcs.circles[n, 5] = cross(u, v)
        arcs.circles[n, 6] = radius
        for slot, share in enumerate((0.0, 1.0, 0.5)):
            angle = low + (high - low) * (piece + share) / pieces
            for axis in range(3):
                arcs.ends[n, 3 * slot + axis] = math.cos(angle) * u[axis] + math.sin(angle) * v[axis]
        arcs.balls[n, 0] = balls[0]
        arcs.balls[n, 1] = balls[1]
        arcs.balls[n, 2] = balls[2] if piece == 0 else -1
        arcs.balls[n, 3] = balls[3] if piece == pieces - 1 else -1
    return count + pieces
