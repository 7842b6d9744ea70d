"""The nodes that each fit uses: layers of cells around a facet, or the nodes nearest to a target."""

import math
from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import Bins, group, sort_into_bins, within
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import kernel

TIE = 1e-9
"""Nodes that tie with the farthest to this relative distance are taken too, so their order never counts."""

FEWEST_GROWN = 12
"""A patch of nearest nodes that has to grow gets at least this many."""

GROWTH = 1.5
"""Each further attempt takes this many times as many nodes."""


class Patches(NamedTuple):
    """The nodes of p fits, as a compressed sparse table.

    Attributes:
        rows: The target that each patch serves, (p,).
        start: Where each patch starts, (p + 1,). Patch i holds the nodes members[start[i]:start[i + 1]].
        members: The nodes of all patches, as rows of `points` and `ids`.
        points: The positions of the n distinct nodes, (n, 3) in Å.
        ids: The index of each node's value in the side's whole array, (n,).
    """

    rows: Indices
    start: Indices
    members: Indices
    points: Floats
    ids: Indices


def layer_counts(layers: int) -> list[int]:
    """Return the numbers of layers to try in turn, from `layers` up."""
    return list(range(layers, layers + 4))


def neighbor_counts(neighbors: int) -> list[int]:
    """Return the numbers of nearest nodes to try in turn, from `neighbors` up."""
    grown = max(GROWTH * neighbors, FEWEST_GROWN)
    return [neighbors] + [math.ceil(grown * GROWTH**step) for step in range(6)]


def binned(points: Floats) -> Bins:
    """Sort `points` (n, 3) into cubic bins that would hold about one each if they were spread evenly."""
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
        # The next target is likely to need a similar radius. It must not be zero, which could never grow.
        radius = max(1.1 * reach[t], 0.01 * bins.spacing)
    return table, reach


@kernel
def _insert(keys: Floats, items: Indices, filled: int, key: float, item: int) -> None:
    """Insert an item into a sorted list of fixed length. If the list is full, its largest item is lost."""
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
        seeds: The vertices of the facets, (f, 3), or single vertices, (f, 1).
        corners: The vertices of the cells, (c, 4).
        nodes: The nodes of the cells, (c, k).
        layers: The number of layers. The first is the cells at a seed, and each further one adds the cells
            that share a vertex with the layer before.
        size: A number larger than both the count of vertices and the count of nodes.
    """
    first, star = group(corners.ravel(), size)
    # These hold the last facet that met each item, so they need no clearing between facets.
    seen_vertex = np.full(size, -1, np.int32)
    seen_node = np.full(size, -1, np.int32)
    seen_cell = np.full(len(corners), -1, np.int32)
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
        for layer in range(1, layers + 1):
            front = range(head, tail)
            head = tail
            for place in front:
                for slot in range(first[queue[place]], first[queue[place] + 1]):
                    cell = np.uint64(star[slot]) // np.uint64(4)
                    if seen_cell[cell] != f:
                        seen_cell[cell] = f
                        # Writing every item, and advancing only past new ones, avoids a branch.
                        for k in range(4 if layer < layers else 0):
                            vertex = corners[cell, k]
                            queue[tail] = vertex
                            tail += seen_vertex[vertex] != f
                            seen_vertex[vertex] = f
                        for k in range(nodes.shape[1]):
                            node = np.uint32(nodes[cell, k])
                            members[np.uint64(filled)] = node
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
