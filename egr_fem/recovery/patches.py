"""The nodes that each fit uses: layers of cells around a facet, or the nodes nearest to a target."""

import math
from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import Bins, group, sort_into_bins, within
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import kernel

TIE = 1e-9
"""Nodes within this relative distance of the last one taken are taken too, so order never decides."""

FEWEST_GROWN = 12
"""A set of nearest nodes that has to grow goes at once to this many."""

GROWTH = 1.5
"""Each further try takes this many times the nodes."""


class Patches(NamedTuple):
    """Patch i serves the target rows[i], and holds the nodes members[start[i]:start[i + 1]].

    Members are rows of `points` (n, 3) and of `ids` (n,), which say where to read a node's value.
    """

    rows: Indices
    start: Indices
    members: Indices
    points: Floats
    ids: Indices


def layer_counts(layers: int) -> list[int]:
    """Return the depths to try in turn, from `layers` up."""
    return list(range(layers, layers + 4))


def neighbor_counts(neighbors: int) -> list[int]:
    """Return the numbers of nearest nodes to try in turn, from `neighbors` up."""
    grown = max(GROWTH * neighbors, FEWEST_GROWN)
    return [neighbors] + [math.ceil(grown * GROWTH**step) for step in range(6)]


def binned(points: Floats) -> Bins:
    """Sort `points` (n, 3) into cells that hold a few each, were they spread evenly."""
    extent = float(np.ptp(points, axis=0).max()) if len(points) else 0.0
    spacing = extent / len(points) ** (1 / 3) if extent else 1.0
    return sort_into_bins(np.ascontiguousarray(points), spacing)


def nearest_reach(bins: Bins, targets: Floats, count: int) -> Floats:
    """Return the radii (t,) about `targets` (t, 3) that hold the `count` nearest points and their ties.

    They are infinite if `bins` has too few points.
    """
    if count > len(bins.order):
        return np.full(len(targets), np.inf)
    _, reach = k_nearest(bins, targets, count, np.inf)
    return reach * (1 + TIE)


@kernel
def k_nearest(bins: Bins, targets: Floats, count: int, cutoff: float) -> tuple[Indices, Floats]:
    """Return the `count` nearest points within `cutoff` of each target, and the last one's distance.

    The table (t, count) lists the nearest first, breaks ties by index, and is padded with −1.
    `targets` is (t, 3), and `count` is from 1 to the number of points in `bins`.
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
        # The next target is likely to need a similar radius. One of zero could never grow.
        radius = max(1.1 * reach[t], 0.01 * bins.spacing)
    return table, reach


@kernel
def _insert(keys: Floats, items: Indices, filled: int, key: float, item: int) -> None:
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
def balls(bins: Bins, targets: Floats, radii: Floats) -> tuple[Indices, Indices]:
    """Return `start` and `members` of the points in `bins` within `radii` (t,) of `targets` (t, 3)."""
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
def layered(
    seeds: Indices, corners: Indices, nodes: Indices, layers: int, size: int
) -> tuple[Indices, Indices]:
    """Return `start` and `members` of the nodes in the first layers of cells around each facet.

    Args:
        seeds: (f, 3) vertices of the facets, or (f, 1) for patches around single vertices.
        corners: (c, 4) vertices of the cells.
        nodes: (c, k) nodes of the cells.
        layers: The first is the cells at a seed; each further one adds the cells at their vertices.
        size: More than the count of vertices, and than that of nodes.
    """
    first, star = group(corners.ravel(), size)
    # These hold the last facet that met each item, so they need no clearing between facets.
    seen_vertex = np.full(size, -1)
    seen_node = np.full(size, -1)
    seen_cell = np.full(len(corners), -1)
    queue = np.empty(size, np.int64)
    start = np.zeros(len(seeds) + 1, np.int64)
    members: Indices = np.empty(64 * len(seeds) + size, np.int32)
    filled = 0
    for f in range(len(seeds)):
        if filled + size > len(members):
            members = _doubled(members)
        head = 0
        tail = seeds.shape[1]
        for k in range(tail):
            queue[k] = seeds[f, k]
            seen_vertex[seeds[f, k]] = f
        for _ in range(layers):
            front = range(head, tail)
            head = tail
            for place in front:
                for slot in range(first[queue[place]], first[queue[place] + 1]):
                    cell = star[slot] // 4
                    if seen_cell[cell] != f:
                        seen_cell[cell] = f
                        # Always write, and advance only past what is new: that needs no branch.
                        for k in range(4):
                            vertex = corners[cell, k]
                            queue[tail] = vertex
                            tail += seen_vertex[vertex] != f
                            seen_vertex[vertex] = f
                        for k in range(nodes.shape[1]):
                            node = nodes[cell, k]
                            members[filled] = node
                            filled += seen_node[node] != f
                            seen_node[node] = f
        start[f + 1] = filled
    return start, members[:filled]


@kernel
def _doubled(items: Indices) -> Indices:
    longer = np.empty(2 * len(items), np.int32)
    for k in range(len(items)):
        longer[k] = items[k]
    return longer
