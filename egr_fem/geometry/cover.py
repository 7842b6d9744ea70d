"""A grid that lists in each cell the balls that reach into it.

The balls around a point are then found in one short list. A cell list of their centres would need 27.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.vectors import Vector, distance, row
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

CELLS_PER_RADIUS = 2.0
"""The cells are this many times smaller than a typical radius. A ball is then listed in about 90 of them."""

CELLS_PER_BALL = 256
"""The grid has at most about this many cells for each ball. If the balls lie far apart, the cells grow."""


class Cover(NamedTuple):
    """The balls in cell (i, j, k) are members[start[c]:start[c + 1]], where c = (i ny + j) nz + k.

    Attributes:
        origin: The lowest corner of the grid, in Å.
        inverse: The number of cells in 1 Å.
        shape: The numbers nx, ny and nz.
        start: The offset (nx ny nz + 1,) at which each cell's list begins.
        members: The lists.
    """

    origin: Vector
    inverse: float
    shape: tuple[int, int, int]
    start: Indices
    members: Indices


def cover_of(centers: Floats, radii: Floats) -> Cover:
    """Return the grid for balls with these `centers` (b, 3) and `radii` (b,), in Å."""
    low = (centers - radii[:, None]).min(axis=0)
    extent = (centers + radii[:, None]).max(axis=0) - low
    spacing = float(np.cbrt(np.mean(radii**3))) / CELLS_PER_RADIUS
    while np.prod(extent / spacing + 1) > CELLS_PER_BALL * len(radii):
        spacing *= 1.25
    nx, ny, nz = (int(length / spacing) + 1 for length in extent)
    start, members = _lists((centers - low) / spacing, radii / spacing, (nx, ny, nz))
    x, y, z = low.tolist()
    return Cover((x, y, z), 1 / spacing, (nx, ny, nz), start, members)


@kernel
def _lists(centers: Floats, radii: Floats, shape: tuple[int, int, int]) -> tuple[Indices, Indices]:
    """Return a `Cover`'s `start` and `members`, for balls that are given in units of its cells."""
    start = np.zeros(shape[0] * shape[1] * shape[2] + 2, np.int64)
    members = np.empty(0, np.uint32)
    # This is the counting sort of `bins.group`. The first pass counts, and the second fills the lists.
    for filling in range(2):
        for b in range(len(radii)):
            x, y, z = row(centers, b)
            for i in range(max(int(x - radii[b]), 0), min(int(x + radii[b]) + 1, shape[0])):
                for j in range(max(int(y - radii[b]), 0), min(int(y + radii[b]) + 1, shape[1])):
                    square = radii[b] ** 2 - max(i - x, x - i - 1, 0.0) ** 2 - max(j - y, y - j - 1, 0.0) ** 2
                    if square < 0:
                        continue
                    height = np.sqrt(square)
                    column = (i * shape[1] + j) * shape[2] + 2 - filling
                    for c in range(
                        column + max(int(z - height), 0), column + min(int(z + height) + 1, shape[2])
                    ):
                        if filling:
                            members[start[c]] = b
                        start[c] += 1
        if not filling:
            for c in range(2, len(start)):
                start[c] += start[c - 1]
            members = np.empty(start[-1], np.uint32)
    return start[:-1], members


@inner_kernel
def _list_at(cover: Cover, x: Vector) -> tuple[int, int]:
    """Return the range in `members` of the list for the point x. It is empty outside the grid."""
    i = (x[0] - cover.origin[0]) * cover.inverse
    j = (x[1] - cover.origin[1]) * cover.inverse
    k = (x[2] - cover.origin[2]) * cover.inverse
    if not (0 <= i < cover.shape[0] and 0 <= j < cover.shape[1] and 0 <= k < cover.shape[2]):
        return 0, 0
    c = (int(i) * cover.shape[1] + int(j)) * cover.shape[2] + int(k)
    return cover.start[c], cover.start[c + 1]


@inner_kernel
def deepest_ball(cover: Cover, centers: Floats, radii: Floats, x: Vector) -> tuple[int, float]:
    """Return the ball in which x lies deepest and that depth in Å, or −1 and 0 if x lies in none."""
    ball = -1
    deepest = 0.0
    first, last = _list_at(cover, x)
    for n in range(first, last):
        other = cover.members[n]
        inside = radii[other] - distance(x, row(centers, other))
        ball = other if inside > deepest else ball
        deepest = max(deepest, inside)
    return ball, deepest
