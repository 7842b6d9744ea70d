"""Cell lists: points sorted into a uniform grid, for neighbour searches inside compiled kernels."""

from typing import NamedTuple

import numpy as np

from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

CELLS_PER_POINT = 64
"""The grid has at most about this many cells for each point.

If the points lie far apart, the cells are made larger, so that the grid's memory stays bounded.
"""


class Bins(NamedTuple):
    """A cell list of n points, on a grid of nx × ny × nz cubic cells.

    The points in cell (i, j, k) are order[start[c]:start[c + 1]], where c = (i ny + j) nz + k.

    Attributes:
        origin: The lowest corner (3,) of the grid, in the unit of the points.
        spacing: The edge length of a cell.
        shape: The numbers nx, ny and nz.
        start: The offset (nx ny nz + 1,) in `order` at which each cell's points begin.
        order: The indices (n,) of the points, cell by cell.
        sorted_points: Their positions (n, 3) in the same order, so that a search reads memory sequentially.
    """

    origin: Floats
    spacing: float
    shape: Indices
    start: Indices
    order: Indices
    sorted_points: Floats


@kernel
def sort_into_bins(points: Floats, spacing: float) -> Bins:
    """Return the cell list of `points` (n, 3).

    The cells have the edge length `spacing`, or a larger one if `CELLS_PER_POINT` requires it. Searches of
    any radius are correct, and those with a radius near the spacing are fastest.
    """
    origin = np.empty(3)
    extent = np.empty(3)
    for axis in range(3):
        low = high = points[0, axis] if len(points) else 0.0
        for p in range(len(points)):
            low = min(low, points[p, axis])
            high = max(high, points[p, axis])
        origin[axis] = low
        extent[axis] = high - low
    most_cells = CELLS_PER_POINT * len(points) + 4096
    while (extent[0] / spacing + 1) * (extent[1] / spacing + 1) * (extent[2] / spacing + 1) > most_cells:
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
    """Group n items by their `keys` (n,), which range from 0 to `count` − 1, with a stable counting sort.

    Returns:
        The offsets `start` (count + 1,) and the items' indices `order` (n,). The items with the key k are
        order[start[k]:start[k + 1]].
    """
    # Key k is counted in start[k + 2]. After the running sum, start[k + 1] is where its first item goes.
    # Placing the items then advances that entry to where key k + 1 begins, so no second array is needed.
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


@inner_kernel
def within(bins: Bins, x: float, y: float, z: float, radius: float, found: Indices) -> int:
    """Write the indices of the points within `radius` of (x, y, z) to `found`, and return their number.

    `found` must have room for all points of `bins`.
    """
    start = bins.start
    order = bins.order
    points = bins.sorted_points
    shape = bins.shape
    i0, i1 = _cell_range(x - bins.origin[0], radius, bins.spacing, shape[0])
    j0, j1 = _cell_range(y - bins.origin[1], radius, bins.spacing, shape[1])
    k0, k1 = _cell_range(z - bins.origin[2], radius, bins.spacing, shape[2])
    # With unsigned indices, numba omits its check for negative ones.
    count = np.uint64(0)
    for i in range(i0, i1):
        for j in range(j0, j1):
            # Cells that are adjacent along z are adjacent in memory, so one loop covers their points.
            row = (i * shape[1] + j) * shape[2]
            for s in range(np.uint64(start[row + k0]), np.uint64(start[row + k1])):
                square = (points[s, 0] - x) ** 2 + (points[s, 1] - y) ** 2 + (points[s, 2] - z) ** 2
                # Every point is written, but only a hit is counted. That avoids an unpredictable branch.
                found[count] = order[s]
                count += np.uint64(square <= radius**2)
    return int(np.int64(count))


@inner_kernel
def _cell_range(offset: float, radius: float, spacing: float, cells: int) -> tuple[int, int]:
    """Return the half-open range of cells along one axis that overlap offset ± radius."""
    inverse = 1 / spacing
    low = min(max((offset - radius) * inverse, 0.0), float(cells))
    high = min(max((offset + radius) * inverse + 1, 0.0), float(cells))
    return int(low), int(high)


@kernel
def nearest(sources: Floats, points: Floats, reach: float) -> tuple[Indices, Floats]:
    """Find the nearest of the `sources` (s, 3) to each of the `points` (n, 3), up to the distance `reach`.

    Returns:
        The index (n,) of each point's nearest source, and the distance (n,) to it. Where no source is within
        reach, they are −1 and infinity.
    """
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


@kernel
def gaps_from_box(points: Floats, rows: Indices, box: Floats) -> Floats:
    """Return the distances (k,) of points[rows] from the box between two corners (2, 3), or 0 inside it."""
    gaps = np.empty(len(rows))
    for n in range(len(rows)):
        square = 0.0
        for axis in range(3):
            square += (
                max(box[0, axis] - points[rows[n], axis], points[rows[n], axis] - box[1, axis], 0.0) ** 2
            )
        gaps[n] = np.sqrt(square)
    return gaps
