"""A binary tree of boxes around points, in which a grid of Chebyshev nodes stands in for a crowded box."""

from typing import NamedTuple

import numpy as np

from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel, vector_kernel

ORDER = 5
"""Nodes along each edge of a box."""

NODES = ORDER**3
"""Of a box. One with no more points than this is a leaf, since nodes would save nothing."""

FEWEST = 8
"""Points in a half. This bounds the number of boxes, and lets points that coincide be split."""

THINNEST = 1e-3
"""Å. Half the least edge of a box, which keeps its nodes apart when its points lie in a plane."""

_ROOTS = np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)
_GRID = np.stack(np.meshgrid(_ROOTS, _ROOTS, _ROOTS, indexing="ij")).reshape(3, NODES)
_MONOMIALS = np.linalg.inv(np.vander(_ROOTS)).T.copy()
"""Row i holds the coefficients of the polynomial that is 1 at root i, from the highest power down."""


class Boxes(NamedTuple):
    """The b boxes around n points; a box comes before its two halves.

    Attributes:
        order: (n,) the points' indices, leaf by leaf.
        sites: (3, m), Å: the points in that order, and then the nodes of all boxes but the leaves.
        spans: (b, 2) where each box's sites start and stop: a leaf's points, or another's nodes.
        halves: (b,) the first half, which the second follows; zero for a leaf.
        centers: (b, 3), Å.
        extents: (b, 3), Å, from the centre to the faces.
    """

    order: Indices
    sites: Floats
    spans: Indices
    halves: Indices
    centers: Floats
    extents: Floats


def boxes_around(points: Floats) -> Boxes:
    """Return the tree of (n, 3) points, of which there is at least one."""
    columns = np.array(points.T, float, order="C")
    order, spans, halves, bounds = _bisect(columns)
    centers = bounds.mean(axis=1)
    extents = np.maximum(bounds[:, 1] - centers, THINNEST)
    crowded = np.flatnonzero(halves)
    nodes = centers[crowded].T[:, :, None] + extents[crowded].T[:, :, None] * _GRID[:, None]
    spans[crowded] = len(points) + NODES * (np.arange(len(crowded))[:, None] + [0, 1])
    return Boxes(order, np.hstack([columns, nodes.reshape(3, -1)]), spans, halves, centers, extents)


@kernel
def _bisect(columns: Floats) -> tuple[Indices, Indices, Indices, Floats]:
    """Sort `columns` (3, n) in place; return their order, and each box's points, halves and corners."""
    count = columns.shape[1]
    order = np.arange(count)
    room = 2 * (count // FEWEST) + 1
    spans = np.zeros((room, 2), np.int64)
    halves = np.zeros(room, np.int64)
    bounds = np.zeros((room, 2, 3))
    spans[0, 1] = count
    made = 1
    box = 0
    while box < made:
        start = spans[box, 0]
        stop = spans[box, 1]
        longest = _enclose(columns, start, stop, bounds[box])
        if stop - start > NODES:
            middle = (bounds[box, 0, longest] + bounds[box, 1, longest]) / 2
            cut = _partition(columns, order, start, stop, longest, middle)
            cut = min(max(cut, start + FEWEST), stop - FEWEST)
            halves[box] = made
            spans[made, 0] = start
            spans[made, 1] = cut
            spans[made + 1, 0] = cut
            spans[made + 1, 1] = stop
            made += 2
        box += 1
    return order, spans[:made], halves[:made], bounds[:made]


@kernel
def _enclose(columns: Floats, start: int, stop: int, bounds: Floats) -> int:
    """Write the lowest and highest corner of these points to `bounds` (2, 3); return the longest axis."""
    longest = 0
    for axis in range(3):
        low = high = columns[axis, start]
        for i in range(start, stop):
            low = min(low, columns[axis, i])
            high = max(high, columns[axis, i])
        bounds[0, axis] = low
        bounds[1, axis] = high
        if high - low > bounds[1, longest] - bounds[0, longest]:
            longest = axis
    return longest


@kernel
def _partition(columns: Floats, order: Indices, start: int, stop: int, axis: int, middle: float) -> int:
    """Move the points below `middle` to the front, and return where they end."""
    cut = start
    for i in range(start, stop):
        if columns[axis, i] < middle:
            order[cut], order[i] = order[i], order[cut]
            for k in range(3):
                columns[k, cut], columns[k, i] = columns[k, i], columns[k, cut]
            cut += 1
    return cut


@vector_kernel
def pass_up(boxes: Boxes, charges: Floats) -> None:
    """Give each box's nodes the charges that have its points' moments; `charges` is (m,), by site."""
    factors = np.empty((3, ORDER))
    shapes = np.empty(NODES)
    for box in range(len(boxes.halves) - 1, -1, -1):
        if boxes.halves[box] == 0:
            continue
        nodal = charges[boxes.spans[box, 0] : boxes.spans[box, 1]]
        for half in range(boxes.halves[box], boxes.halves[box] + 2):
            for site in range(boxes.spans[half, 0], boxes.spans[half, 1]):
                _tabulate(boxes.sites[:, site], boxes.centers[box], boxes.extents[box], factors, shapes)
                charge = charges[site]
                for node in range(NODES):
                    nodal[node] += charge * shapes[node]


@vector_kernel
def pass_down(boxes: Boxes, fields: Floats) -> None:
    """Add the interpolant of each box's nodes to the sites within; `fields` is (k, m), by site."""
    factors = np.empty((3, ORDER))
    shapes = np.empty(NODES)
    for box in range(len(boxes.halves)):
        if boxes.halves[box] == 0:
            continue
        first = np.uint64(boxes.spans[box, 0])  # unsigned, so that numba does not test for a negative index
        for half in range(boxes.halves[box], boxes.halves[box] + 2):
            for site in range(boxes.spans[half, 0], boxes.spans[half, 1]):
                _tabulate(boxes.sites[:, site], boxes.centers[box], boxes.extents[box], factors, shapes)
                for k in range(len(fields)):
                    value = 0.0
                    for node in range(NODES):
                        value += fields[k, first + np.uint64(node)] * shapes[node]
                    fields[k, site] += value


@inner_kernel
def _tabulate(point: Floats, center: Floats, extent: Floats, factors: Floats, shapes: Floats) -> None:
    """Write the Lagrange polynomial of each of a box's nodes at a point to `shapes`."""
    for axis in range(3):
        x = (point[axis] - center[axis]) / extent[axis]
        for i in range(ORDER):
            value = 0.0
            for power in range(ORDER):
                value = value * x + _MONOMIALS[i, power]
            factors[axis, i] = value
    for i in range(ORDER):
        for j in range(ORDER):
            product = factors[0, i] * factors[1, j]
            for k in range(ORDER):
                shapes[(i * ORDER + j) * ORDER + k] = product * factors[2, k]
