"""Σ q/r + p·(x − y)/r³ and its gradient, for many sources y and targets x, by a tree of boxes.

The more numerous set is split into boxes. Each box takes the points of the other set that are still to be
dealt with, meets the far ones through one series of harmonics, and hands the near ones to its children.
The smallest boxes meet theirs pair by pair. A source adds nothing at its own position.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel
from egr_fem.runtime.jit.simd import LANES, aligned, load, padded, root, store, zeros
from egr_fem.summation.multipoles import Series, evaluate, expand

FAR = 3.0
"""In radii of a box. On proteins, a sum then errs by 10⁻⁷ in the potential and 2 × 10⁻⁶ in the gradient."""

LEAF = 200
"""A box with no more points is not split."""

WORTHWHILE = 48, 400
"""Far points for which a series pays: in a leaf, and in a box whose children could take them instead."""

DEEPEST = 96
"""Of the tree. Each level halves one side, so only coincident points get this far."""

TINY = 1e-300
"""r/(r² + TINY) is 1/r, and zero at r = 0."""


class _Work(NamedTuple):
    """The sum's arguments and result, and tables by columns for the points that one box deals with."""

    targets: Floats
    sources: Floats
    strengths: Floats
    result: Floats
    series: Series
    points: Floats
    values: Floats


def tree_sum(targets: Floats, sources: Floats, strengths: Floats, *, direct: bool) -> Floats:
    """Return value and gradient (n, 4) at (n, 3) targets.

    Args:
        sources: (m, 3).
        strengths: (m, 1) charges, or (m, 4) charges and dipoles.
        direct: Whether to sum all pairs, which is exact.
    """
    columns = max(len(targets), len(sources)) // LANES * LANES + LANES
    work = _Work(
        np.array(targets, float, order="C"),
        np.array(sources, float, order="C"),
        np.array(strengths, float, order="C"),
        np.zeros((len(targets), 4)),
        Series.empty(),
        aligned((3, columns)),
        aligned((4, columns)),
    )
    of_targets = strengths.shape[1] == 1 and len(targets) >= len(sources)
    if len(targets) and len(sources):
        _traverse(work, of_targets, 0 if direct else DEEPEST)
    return work.result


@kernel
def _traverse(work: _Work, of_targets: bool, deepest: int) -> None:
    """Visit the boxes depth first. Each is a range of `inner`, and its near points start `outer`."""
    boxed = work.targets if of_targets else work.sources
    others = work.sources if of_targets else work.targets
    inner = np.arange(len(boxed))
    outer = np.arange(len(others))
    box = np.empty((3, 3))
    stack = [(0, len(inner), len(outer), 0)]
    while stack:
        first, last, count, depth = stack.pop()
        members = inner[first:last]
        radius = _enclose(boxed, members, box)
        leaf = len(members) <= LEAF or depth == deepest
        near = _partition_near(others, outer[:count], box[2], FAR * radius)
        if deepest and radius > 0 and count - near > WORTHWHILE[0 if leaf else 1]:
            if of_targets:
                _from_afar(work, members, outer[near:count], box[2], radius)
            else:
                _to_afar(work, outer[near:count], members, box[2], radius)
            count = near
        if not leaf:
            middle = first + _halve(boxed, members, box)
            for start, end in ((first, middle), (middle, last)):
                if end > start:
                    stack.append((start, end, count, depth + 1))
        elif of_targets:
            _pairs(work, members, outer[:count])
        else:
            _pairs(work, outer[:count], members)


@inner_kernel
def _enclose(points: Floats, rows: Indices, box: Floats) -> float:
    """Set the rows of `box` to the low corner, the high one and the centre; return the points' radius."""
    for axis in range(3):
        low = high = points[rows[0], axis]
        for row in rows:
            low = min(low, points[row, axis])
            high = max(high, points[row, axis])
        box[0, axis] = low
        box[1, axis] = high
        box[2, axis] = (low + high) / 2
    square = 0.0
    for row in rows:
        square = max(square, _offset(points, row, box[2])[3])
    return np.sqrt(square)


@inner_kernel
def _offset(points: Floats, row: int, center: Floats) -> tuple[float, float, float, float]:
    """Return a point's offset from the centre, and its square."""
    x = points[row, 0] - center[0]
    y = points[row, 1] - center[1]
    z = points[row, 2] - center[2]
    return x, y, z, x * x + y * y + z * z


@inner_kernel
def _partition_near(points: Floats, rows: Indices, center: Floats, reach: float) -> int:
    """Move the rows of points within reach to the front, and count them."""
    count = 0
    for n in range(len(rows)):
        row = rows[n]
        rows[n] = rows[count]
        rows[count] = row
        count += _offset(points, row, center)[3] <= reach * reach
    return count


@inner_kernel
def _halve(points: Floats, rows: Indices, box: Floats) -> int:
    """Move the rows of points in the lower half of the box's longest side to the front, and count them."""
    axis = 0
    for other in (1, 2):
        if box[1, other] - box[0, other] > box[1, axis] - box[0, axis]:
            axis = other
    count = 0
    for n in range(len(rows)):
        row = rows[n]
        rows[n] = rows[count]
        rows[count] = row
        count += points[row, axis] < box[2, axis]
    return count


@inner_kernel
def _gather(
    points: Floats, rows: Indices, center: Floats, radius: float, outside: bool, into: Floats
) -> None:
    """Put offsets in radii into columns. Those from outside are reflected in the box's sphere."""
    for n in range(padded(len(rows))):
        x, y, z, square = _offset(points, rows[min(n, len(rows) - 1)], center)
        scale = radius / square if outside else 1 / radius
        into[0, n] = scale * x
        into[1, n] = scale * y
        into[2, n] = scale * z


@inner_kernel
def _from_afar(work: _Work, targets: Indices, sources: Indices, center: Floats, radius: float) -> None:
    """Add far charges to a box of targets."""
    values = work.values
    _gather(work.sources, sources, center, radius, True, work.points)
    store(values, 0, padded(len(sources)) - LANES, 0.0)
    for n, source in enumerate(sources):
        values[0, n] = work.strengths[source, 0] / np.sqrt(_offset(work.sources, source, center)[3])
    expand(work.series, work.points, values, len(sources), work.strengths.shape[1])
    _gather(work.targets, targets, center, radius, False, work.points)
    evaluate(work.series, work.points, len(targets), values)
    for n, target in enumerate(targets):
        work.result[target, 0] += values[0, n]
        for kind in range(1, 4):
            work.result[target, kind] += values[kind, n] / radius


@inner_kernel
def _to_afar(work: _Work, targets: Indices, sources: Indices, center: Floats, radius: float) -> None:
    """Add a box of sources to far targets."""
    values = work.values
    _gather(work.sources, sources, center, radius, False, work.points)
    for kind in range(work.strengths.shape[1]):
        store(values, kind, padded(len(sources)) - LANES, 0.0)
        for n, source in enumerate(sources):
            values[kind, n] = work.strengths[source, kind] / (radius if kind else 1.0)
    expand(work.series, work.points, values, len(sources), work.strengths.shape[1])
    _gather(work.targets, targets, center, radius, True, work.points)
    evaluate(work.series, work.points, len(targets), values)
    for n, target in enumerate(targets):
        # The potential is g(x*)/|x|, and the chain rule gives its gradient.
        x, y, z, square = _offset(work.targets, target, center)
        inverse = 1 / np.sqrt(square)
        scale = radius * inverse**3
        along = x * values[1, n] + y * values[2, n] + z * values[3, n]
        radial = (inverse * values[0, n] + 2 * scale * along) * inverse * inverse
        work.result[target, 0] += inverse * values[0, n]
        work.result[target, 1] += scale * values[1, n] - radial * x
        work.result[target, 2] += scale * values[2, n] - radial * y
        work.result[target, 3] += scale * values[3, n] - radial * z


@inner_kernel
def _pairs(work: _Work, targets: Indices, sources: Indices) -> None:
    """Add each source to each target."""
    points = work.points
    strengths = work.strengths
    for n in range(padded(len(targets))):
        for axis in range(3):
            points[axis, n] = work.targets[targets[min(n, len(targets) - 1)], axis]
    for first in range(0, len(targets), LANES):
        value = gx = gy = gz = zeros()
        for index in sources:
            source = np.uint64(index)  # An unsigned index needs no check for wrapping around.
            dx = load(points, 0, first) - work.sources[source, 0]
            dy = load(points, 1, first) - work.sources[source, 1]
            dz = load(points, 2, first) - work.sources[source, 2]
            square = dx * dx + dy * dy + dz * dz
            inverse = root(square) / (square + TINY)
            term = strengths[source, 0] * inverse
            slope = term * inverse * inverse
            if strengths.shape[1] > 1:
                cube = inverse * inverse * inverse
                along = cube * (
                    strengths[source, 1] * dx + strengths[source, 2] * dy + strengths[source, 3] * dz
                )
                term += along
                slope += 3.0 * along * inverse * inverse
                gx += strengths[source, 1] * cube
                gy += strengths[source, 2] * cube
                gz += strengths[source, 3] * cube
            value += term
            gx -= slope * dx
            gy -= slope * dy
            gz -= slope * dz
        store(work.values, 0, first, value)
        store(work.values, 1, first, gx)
        store(work.values, 2, first, gy)
        store(work.values, 3, first, gz)
    for n, target in enumerate(targets):
        for kind in range(4):
            work.result[target, kind] += work.values[kind, n]
