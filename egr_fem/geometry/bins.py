"""Points sorted into a uniform grid, for searches inside compiled kernels."""

from typing import NamedTuple

import numpy as np

from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

CELLS_PER_POINT = 64
"""Bounds the grid's memory when points lie far apart; the cells then grow."""


class Bins(NamedTuple):
    """The points of cell (i, j, k) are order[start[c]:start[c + 1]], with c = (i ny + j) nz + k.

    Attributes:
        origin: (3,) the grid's lowest corner, in the points' unit.
        spacing: The edge of a cell.
        shape: (3,) nx, ny and nz.
        start: (nx ny nz + 1,).
        order: (n,) the points' indices, cell by cell.
        sorted_points: (n, 3) their positions in that order, so that a search reads memory in sequence.
    """

    origin: Floats
    spacing: float
    shape: Indices
    start: Indices
    order: Indices
    sorted_points: Floats


@kernel
def sort_into_bins(points: Floats, spacing: float) -> Bins:
    """Sort `points` (n, 3) into cells whose edge is `spacing`, or more if there would be too many."""
    origin = np.empty(3)
    extent = np.empty(3)
    for axis in range(3):
        low = high = points[0, axis] if len(points) else 0.0
        for p in range(len(points)):
            low = min(low, points[p, axis])
            high = max(high, points[p, axis])
        origin[axis] = low
        extent[axis] = high - low
    most = CELLS_PER_POINT * len(points) + 4096
    while (extent[0] / spacing + 1) * (extent[1] / spacing + 1) * (extent[2] / spacing + 1) > most:
        spacing *= 1.25
    inverse = 1 / spacing
    shape = np.empty(3, np.int64)
    cells = np.zeros(len(points), np.int64)
    for axis in range(3):
        shape[axis] = int(extent[axis] * inverse) + 1
        for p in range(len(points)):
            cells[p] = cells[p] * shape[axis] + int((points[p, axis] - origin[axis]) * inverse)
    start, order = group(cells, shape[0] * shape[1] * shape[2])
    sorted_points = np.empty((len(points), 3))
    for slot in range(len(points)):
        for axis in range(3):
            sorted_points[slot, axis] = points[order[slot], axis]
    return Bins(origin, spacing, shape, start, order, sorted_points)


@kernel
def group(keys: Indices, count: int) -> tuple[Indices, Indices]:
    """Counting sort: the items with key k are order[start[k]:start[k + 1]], in their original order.

    `keys` (n,) are from 0 to `count` − 1.
    """
    # Counting two places up lets start[k + 1] serve as key k's cursor, and end as the start of k + 1.
    start = np.zeros(count + 2, np.int64)
    for key in keys:
        start[key + 2] += 1
    for k in range(2, count + 2):
        start[k] += start[k - 1]
    order = np.empty(len(keys), np.int64)
    for item in range(len(keys)):
        order[start[keys[item] + 1]] = item
        start[keys[item] + 1] += 1
    return start[:-1], order


@kernel
def within(bins: Bins, x: float, y: float, z: float, radius: float, found: Indices) -> int:
    """Write the indices of the points within `radius` of (x, y, z) to `found`, and return their number.

    `found` must have room for all points of `bins`.
    """
    start = bins.start
    order = bins.order
    points = bins.sorted_points
    shape = bins.shape
    i0, i1 = _span(x - bins.origin[0], radius, bins.spacing, shape[0])
    j0, j1 = _span(y - bins.origin[1], radius, bins.spacing, shape[1])
    k0, k1 = _span(z - bins.origin[2], radius, bins.spacing, shape[2])
    # Unsigned indices spare the test for negative ones.
    count = np.uint64(0)
    for i in range(i0, i1):
        for j in range(j0, j1):
            # The cells along z follow one another, so their points are one run.
            row = (i * shape[1] + j) * shape[2]
            for s in range(np.uint64(start[row + k0]), np.uint64(start[row + k1])):
                square = (points[s, 0] - x) ** 2 + (points[s, 1] - y) ** 2 + (points[s, 2] - z) ** 2
                # Writing every point and keeping some is faster than a branch that cannot be predicted.
                found[count] = order[s]
                count += np.uint64(square <= radius**2)
    return int(np.int64(count))


@inner_kernel
def _span(offset: float, radius: float, spacing: float, cells: int) -> tuple[int, int]:
    inverse = 1 / spacing
    low = min(max((offset - radius) * inverse, 0.0), float(cells))
    high = min(max((offset + radius) * inverse + 1, 0.0), float(cells))
    return int(low), int(high)


@kernel
def nearest(sources: Floats, points: Floats, reach: float) -> tuple[Indices, Floats]:
    """Return for `points` (n, 3) the nearest of `sources` (s, 3) within `reach` or −1, and its distance."""
    bins = sort_into_bins(sources, reach)
    found = np.empty(len(sources), np.int64)
    best = np.full(len(points), -1)
    gaps = np.full(len(points), np.inf)
    for p in range(len(points)):
        x = points[p, 0]
        y = points[p, 1]
        z = points[p, 2]
        hits = within(bins, x, y, z, reach, found)
        for s in found[:hits]:
            gap = np.sqrt((sources[s, 0] - x) ** 2 + (sources[s, 1] - y) ** 2 + (sources[s, 2] - z) ** 2)
            if gap < gaps[p]:
                best[p] = s
                gaps[p] = gap
    return best, gaps
