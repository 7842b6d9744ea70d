"""A binary tree of boxes with Chebyshev interpolation, for a kernel-independent fast multipole method.

Each box that is not a leaf carries a tensor grid of Chebyshev nodes. Seen from far away, the charges in the
box can be replaced by equivalent charges at its nodes (`pass_up`). Likewise, a field that is smooth in the
box can be computed at the nodes and interpolated to the points (`pass_down`).

The sites of a box are the places at which it interacts: a leaf's own points, or any other box's nodes.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel, vector_kernel

ORDER = 5
"""The number of Chebyshev nodes along each edge of a box."""

NODES = ORDER**3
"""The number of nodes in a box. A box with no more points is a leaf, as nodes would save nothing."""

FEWEST_POINTS = 8
"""Each child gets at least this many points. That bounds the tree's size, even if points coincide."""

THINNEST = 1e-3
"""The least half-width of a box, in Å. It keeps the nodes apart when the points lie in a plane."""

_ROOTS = np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)
_GRID = np.stack(np.meshgrid(_ROOTS, _ROOTS, _ROOTS, indexing="ij")).reshape(3, NODES)
_MONOMIALS = np.linalg.inv(np.vander(_ROOTS)).T.copy()
"""Row i holds the coefficients of the Lagrange polynomial of root i, from the highest power down."""


class Boxes(NamedTuple):
    """A tree of b boxes around n points, with m sites in all. Every box comes before its two children.

    Attributes:
        order: The indices (n,) of the points, leaf by leaf.
        sites: The positions (3, m) in Å of the points in that order, followed by those of all nodes.
        spans: The half-open range (b, 2) of each box's columns in `sites`.
        children: The first child (b,) of each box, or zero for a leaf. The second child is the next box.
        centers: The centres (b, 3) of the boxes, in Å.
        extents: Their half-widths (b, 3) along the axes, in Å.
    """

    order: Indices
    sites: Floats
    spans: Indices
    children: Indices
    centers: Floats
    extents: Floats


def boxes_around(points: Floats) -> Boxes:
    """Return the tree of `points` (n, 3), which are in Å. There must be at least one."""
    columns = np.array(points.T, float, order="C")
    order, spans, children, bounds = _bisect(columns)
    centers = bounds.mean(axis=1)
    extents = np.maximum(bounds[:, 1] - centers, THINNEST)
    parents = np.flatnonzero(children)
    nodes = centers[parents].T[:, :, None] + extents[parents].T[:, :, None] * _GRID[:, None]
    spans[parents] = len(points) + NODES * (np.arange(len(parents))[:, None] + [0, 1])
    return Boxes(order, np.hstack([columns, nodes.reshape(3, -1)]), spans, children, centers, extents)


@kernel
def _bisect(columns: Floats) -> tuple[Indices, Indices, Indices, Floats]:
    """Build the tree by halving each box's longest side, and reorder the points `columns` (3, n) in place.

    Returns:
        The points' order (n,), each box's range (b, 2) of points, its first child (b,), and its lowest and
        highest corner (b, 2, 3).
    """
    count = columns.shape[1]
    order = np.arange(count)
    capacity = 2 * (count // FEWEST_POINTS) + 1
    spans = np.zeros((capacity, 2), np.int64)
    children = np.zeros(capacity, np.int64)
    bounds = np.zeros((capacity, 2, 3))
    spans[0, 1] = count
    made = 1
    box = 0
    while box < made:
        start = spans[box, 0]
        stop = spans[box, 1]
        longest = _bounding_box(columns, start, stop, bounds[box])
        if stop - start > NODES:
            middle = (bounds[box, 0, longest] + bounds[box, 1, longest]) / 2
            cut = _partition(columns, order, start, stop, longest, middle)
            cut = min(max(cut, start + FEWEST_POINTS), stop - FEWEST_POINTS)
            children[box] = made
            spans[made, 0] = start
            spans[made, 1] = cut
            spans[made + 1, 0] = cut
            spans[made + 1, 1] = stop
            made += 2
        box += 1
    return order, spans[:made], children[:made], bounds[:made]


@kernel
def _bounding_box(columns: Floats, start: int, stop: int, bounds: Floats) -> int:
    """Write the extreme corners of a range of points to `bounds` (2, 3), and return the longest axis."""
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
    """Move a range's points below `middle` on `axis` to its front, and return where the others begin."""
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
    """Compute the equivalent charges at the nodes of all boxes, from the leaves upward.

    `charges` (m,) has an entry for each site, and those of the nodes must start at zero. Afterwards a box's
    nodes have the same moments as its points, up to the degree of the interpolation.
    """
    factors = np.empty((3, ORDER))
    shapes = np.empty(NODES)
    for box in range(len(boxes.children) - 1, -1, -1):
        if boxes.children[box] == 0:
            continue
        nodal = charges[boxes.spans[box, 0] : boxes.spans[box, 1]]
        for child in range(boxes.children[box], boxes.children[box] + 2):
            for site in range(boxes.spans[child, 0], boxes.spans[child, 1]):
                _tabulate(boxes.sites[:, site], boxes.centers[box], boxes.extents[box], factors, shapes)
                charge = charges[site]
                for node in range(NODES):
                    nodal[node] += charge * shapes[node]


@vector_kernel
def pass_down(boxes: Boxes, fields: Floats) -> None:
    """Interpolate the fields at each box's nodes to its children's sites and add them, from the root down.

    `fields` (k, m) holds k components at each site. Afterwards the points' entries are the complete fields.
    """
    factors = np.empty((3, ORDER))
    shapes = np.empty(NODES)
    for box in range(len(boxes.children)):
        if boxes.children[box] == 0:
            continue
        first = np.uint64(boxes.spans[box, 0])  # Numba omits its check for a negative index if unsigned.
        for child in range(boxes.children[box], boxes.children[box] + 2):
            for site in range(boxes.spans[child, 0], boxes.spans[child, 1]):
                _tabulate(boxes.sites[:, site], boxes.centers[box], boxes.extents[box], factors, shapes)
                for k in range(len(fields)):
                    value = 0.0
                    for node in range(NODES):
                        value += fields[k, first + np.uint64(node)] * shapes[node]
                    fields[k, site] += value


@inner_kernel
def _tabulate(point: Floats, center: Floats, extent: Floats, factors: Floats, shapes: Floats) -> None:
    """Write the values of a box's Lagrange polynomials at `point` to `shapes`; `factors` is scratch."""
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
