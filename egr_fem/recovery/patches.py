"""The nodes that each fit uses: layers of cells around a facet, or the nodes nearest to a target."""

import math
from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import Bins, group, sort_into_bins, within
from egr_fem.runtime.arrays import Array
from egr_fem.runtime.compiled import kernel

TIE = 1e-9
"""Nodes within this relative distance of the last one taken are taken too, so order never decides."""

FEWEST_GROWN = 12
"""A set of nearest nodes that has to grow goes at once to this many."""


class Patches(NamedTuple):
    """Patch i serves the target rows[i], and holds the nodes members[start[i]:start[i + 1]].

    Members are rows of `points` (n, 3) and of `ids` (n,), which say where to read a node's value.
    """

    rows: Array
    start: Array
    members: Array
    points: Array
    ids: Array


def layer_counts(layers: int) -> list[int]:
    """Return the depths to try in turn."""
    return list(range(layers, layers + 4))


def neighbor_counts(neighbors: int) -> list[int]:
    """Return the numbers of nearest nodes to try in turn."""
    return [neighbors] + [math.ceil(max(1.5 * neighbors, FEWEST_GROWN) * 1.5**step) for step in range(6)]


def binned(points: Array) -> Bins:
    """Sort (n, 3) points into cells that hold a few each, were they spread evenly."""
    extent = float(np.ptp(points, axis=0).max()) if len(points) else 0.0
    return sort_into_bins(np.ascontiguousarray(points), extent / len(points) ** (1 / 3) if extent else 1.0)


def nearest_reach(bins: Bins, targets: Array, count: int) -> Array:
    """Return the radii (t,) that hold the `count` nearest points and their ties; infinite if too few."""
    if count > len(bins.order):
        return np.full(len(targets), np.inf)
    return k_nearest(bins, targets, count, np.inf)[1] * (1 + TIE)


@kernel
def k_nearest(bins: Bins, targets: Array, count: int, cutoff: float) -> tuple[Array, Array]:
    """Return the `count` nearest points within `cutoff` of each target, and the last one's distance.

    The table (t, count) lists the nearest first, breaks ties by index, and is padded with −1.
    `count` is from 1 to the number of points.
    """
    table = np.full((len(targets), count), -1, np.int32)
    reach = np.zeros(len(targets))
    found = np.empty(len(bins.order), np.int64)
    squares = np.empty(count)
    points = bins.sorted_points
    radius = bins.spacing
    slots = np.empty(len(bins.order), np.int64)
    for slot in range(len(slots)):
        slots[bins.order[slot]] = slot
    for t in range(len(targets)):
        x = targets[t, 0]
        y = targets[t, 1]
        z = targets[t, 2]
        hits = within(bins, x, y, z, min(radius, cutoff), found)
        while hits < count and radius < cutoff:
            radius *= 1.3
            hits = within(bins, x, y, z, min(radius, cutoff), found)
        for hit in range(hits):
            s = slots[found[hit]]
            square = (points[s, 0] - x) ** 2 + (points[s, 1] - y) ** 2 + (points[s, 2] - z) ** 2
            _insert(squares, table[t], min(hit, count), square, found[hit])
        reach[t] = np.sqrt(squares[min(hits, count) - 1]) if hits else cutoff
        radius = max(1.1 * reach[t], 0.01 * bins.spacing)
    return table, reach


@kernel
def _insert(keys: Array, items: Array, filled: int, key: float, item: int) -> None:
    """Put an item into a sorted list of fixed length; the largest falls out."""
    at = filled
    while at > 0 and (keys[at - 1] > key or (keys[at - 1] == key and items[at - 1] > item)):
        if at < len(keys):
            keys[at] = keys[at - 1]
            items[at] = items[at - 1]
        at -= 1
    if at < len(keys):
        keys[at] = key
        items[at] = item


@kernel
def balls(bins: Bins, targets: Array, radii: Array) -> tuple[Array, Array]:
    """Return `start` and `members` of the points within each target's radius."""
    found = np.empty(len(bins.order), np.int64)
    start = np.zeros(len(targets) + 1, np.int64)
    for t in range(len(targets)):
        start[t + 1] = start[t] + within(bins, targets[t, 0], targets[t, 1], targets[t, 2], radii[t], found)
    members = np.empty(start[-1], np.int32)
    for t in range(len(targets)):
        for hit in range(within(bins, targets[t, 0], targets[t, 1], targets[t, 2], radii[t], found)):
            members[start[t] + hit] = found[hit]
    return start, members


@kernel
def layered(seeds: Array, corners: Array, nodes: Array, layers: int, size: int) -> tuple[Array, Array]:
    """Return `start` and `members` of the nodes in the first layers of cells around each facet.

    Args:
        seeds: (f, 3) vertices of the facets.
        corners: (c, 4) vertices of the cells.
        nodes: (c, k) nodes of the cells.
        layers: The first is the cells at a seed; each further one adds the cells at their vertices.
        size: More than the count of vertices, and than that of nodes.
    """
    first, star = group(corners.ravel(), size)
    seen_vertex = np.full(size, -1)
    seen_node = np.full(size, -1)
    seen_cell = np.full(len(corners), -1)
    queue = np.empty(size, np.int64)
    start = np.zeros(len(seeds) + 1, np.int64)
    members = np.empty(64 * len(seeds) + size, np.int32)
    filled = 0
    for f in range(len(seeds)):
        if filled + size > len(members):
            members = _doubled(members)
        head = 0
        tail = 3
        for k in range(3):
            queue[k] = seeds[f, k]
            seen_vertex[seeds[f, k]] = f
        for _ in range(layers):
            head, front = tail, range(head, tail)
            for place in front:
                for slot in range(first[queue[place]], first[queue[place] + 1]):
                    cell = star[slot] // 4
                    if seen_cell[cell] != f:
                        seen_cell[cell] = f
                        for k in range(4):
                            queue[tail] = vertex = corners[cell, k]
                            tail += seen_vertex[vertex] != f
                            seen_vertex[vertex] = f
                        for k in range(nodes.shape[1]):
                            members[filled] = node = nodes[cell, k]
                            filled += seen_node[node] != f
                            seen_node[node] = f
        start[f + 1] = filled
    return start, members[:filled]


@kernel
def _doubled(items: Array) -> Array:
    longer = np.empty(2 * len(items), np.int32)
    for k in range(len(items)):
        longer[k] = items[k]
    return longer
