"""A treecode for the potential Σ q/r + p·(x − y)/r³ and its gradient, with sources y and targets x.

One of the two sets of points is sorted into a binary tree of boxes. This is the larger set, except that it is
always the sources if they have dipoles. Each box receives those points of the other set that its ancestors
have not dealt with. It interacts with the far ones through one expansion in solid harmonics, and passes the
near ones on to its children. That is a local expansion if the box holds targets, and a multipole expansion if
it holds sources. A leaf interacts with its remaining points directly.

A source contributes nothing at its own position.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel
from egr_fem.runtime.jit.simd import LANES, aligned, load, padded, root, store, zeros
from egr_fem.summation.multipoles import Expansion, evaluate, expand

FAR = 3.0
"""A point is far from a box if its distance from the centre exceeds this many times the box's radius.

On proteins, the relative error is then 10⁻⁷ in the potential and 2 × 10⁻⁶ in the gradient.
"""

LEAF_SIZE = 200
"""A box with at most this many points is not split."""

FEWEST_FAR_POINTS = 48, 400
"""An expansion is used only for more far points than this, in a leaf and in any other box respectively.

The second number is larger because such a box can leave the points to its children's expansions.
"""

MAX_DEPTH = 96
"""The greatest depth of the tree. Each level halves one side, so only coincident points reach it."""

TINY = 1e-300
"""The direct sum computes 1/r as r/(r² + TINY), which is zero at r = 0 without a branch."""


class _Work(NamedTuple):
    """The arguments and the result of `tree_sum`, with scratch space.

    `points` (3, columns) and `values` (4, columns) hold the points of one interaction, in the layout that the
    SIMD loops need.
    """

    targets: Floats
    sources: Floats
    strengths: Floats
    result: Floats
    series: Expansion
    points: Floats
    values: Floats


def tree_sum(targets: Floats, sources: Floats, strengths: Floats, *, direct: bool) -> Floats:
    """Return the potential and its gradient at each target, as the columns of an array (n, 4).

    Args:
        targets: The points (n, 3) at which the sum is evaluated.
        sources: The positions (m, 3) of the sources.
        strengths: Their charges (m, 1), or their charges and dipole moments (m, 4).
        direct: Whether to sum over all pairs, which is exact, instead of using expansions.
    """
    columns = max(len(targets), len(sources)) // LANES * LANES + LANES
    work = _Work(
        np.array(targets, float, order="C"),
        np.array(sources, float, order="C"),
        np.array(strengths, float, order="C"),
        np.zeros((len(targets), 4)),
        Expansion.empty(),
        aligned((3, columns)),
        aligned((4, columns)),
    )
    tree_of_targets = strengths.shape[1] == 1 and len(targets) >= len(sources)
    if len(targets) and len(sources):
        _traverse(work, tree_of_targets, 0 if direct else MAX_DEPTH)
    return work.result


@kernel
def _traverse(work: _Work, tree_of_targets: bool, max_depth: int) -> None:
    """Build and visit the boxes depth first, and add their interactions to `work.result`.

    A box on the stack holds the points tree_order[first:last]. The points of the other set that it must still
    interact with are other_order[:count]. Both arrays are partitioned in place.
    """
    tree_points = work.targets if tree_of_targets else work.sources
    others = work.sources if tree_of_targets else work.targets
    tree_order = np.arange(len(tree_points))
    other_order = np.arange(len(others))
    box = np.empty((3, 3))
    stack = [(0, len(tree_order), len(other_order), 0)]
    while stack:
        first, last, count, depth = stack.pop()
        members = tree_order[first:last]
        radius = _bounding_box(tree_points, members, box)
        leaf = len(members) <= LEAF_SIZE or depth == max_depth
        near = _partition_near(others, other_order[:count], box[2], FAR * radius)
        if max_depth and radius > 0 and count - near > FEWEST_FAR_POINTS[0 if leaf else 1]:
            if tree_of_targets:
                _add_local_expansion(work, members, other_order[near:count], box[2], radius)
            else:
                _add_multipole_expansion(work, other_order[near:count], members, box[2], radius)
            count = near
        if not leaf:
            middle = first + _bisect(tree_points, members, box)
            for start, end in ((first, middle), (middle, last)):
                if end > start:
                    stack.append((start, end, count, depth + 1))
        elif tree_of_targets:
            _add_direct(work, members, other_order[:count])
        else:
            _add_direct(work, other_order[:count], members)


@inner_kernel
def _bounding_box(points: Floats, rows: Indices, box: Floats) -> float:
    """Write the lowest corner, the highest corner and the centre of points[rows] to the rows of `box`.

    Return the largest distance of these points from the centre.
    """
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
    """Return the three components of a point's offset from `center`, and its squared length."""
    x = points[row, 0] - center[0]
    y = points[row, 1] - center[1]
    z = points[row, 2] - center[2]
    return x, y, z, x * x + y * y + z * z


@inner_kernel
def _partition_near(points: Floats, rows: Indices, center: Floats, reach: float) -> int:
    """Move the `rows` of the points within `reach` of `center` to the front, and return their number."""
    count = 0
    for n in range(len(rows)):
        row = rows[n]
        rows[n] = rows[count]
        rows[count] = row
        count += _offset(points, row, center)[3] <= reach * reach
    return count


@inner_kernel
def _bisect(points: Floats, rows: Indices, box: Floats) -> int:
    """Halve the box's longest side, move the lower half's `rows` to the front, and return their number."""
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
def _load_scaled(
    points: Floats, rows: Indices, center: Floats, radius: float, invert: bool, into: Floats
) -> None:
    """Write the offsets of points[rows] from `center`, in units of `radius`, to the columns of `into`.

    With `invert`, each offset x becomes x/|x|², which maps far points into the unit ball. The padding repeats
    the last point.
    """
    for n in range(padded(len(rows))):
        x, y, z, square = _offset(points, rows[min(n, len(rows) - 1)], center)
        scale = radius / square if invert else 1 / radius
        into[0, n] = scale * x
        into[1, n] = scale * y
        into[2, n] = scale * z


@inner_kernel
def _add_local_expansion(
    work: _Work, targets: Indices, sources: Indices, center: Floats, radius: float
) -> None:
    """Add the field of far charges to the targets in a box, through an expansion about its centre."""
    values = work.values
    _load_scaled(work.sources, sources, center, radius, True, work.points)
    store(values, 0, padded(len(sources)) - LANES, 0.0)
    for n, source in enumerate(sources):
        values[0, n] = work.strengths[source, 0] / np.sqrt(_offset(work.sources, source, center)[3])
    expand(work.series, work.points, values, len(sources), work.strengths.shape[1])
    _load_scaled(work.targets, targets, center, radius, False, work.points)
    evaluate(work.series, work.points, len(targets), values)
    for n, target in enumerate(targets):
        work.result[target, 0] += values[0, n]
        for component in range(1, 4):
            work.result[target, component] += values[component, n] / radius


@inner_kernel
def _add_multipole_expansion(
    work: _Work, targets: Indices, sources: Indices, center: Floats, radius: float
) -> None:
    """Add the field of the sources in a box to far targets, through an expansion about its centre."""
    values = work.values
    _load_scaled(work.sources, sources, center, radius, False, work.points)
    for component in range(work.strengths.shape[1]):
        store(values, component, padded(len(sources)) - LANES, 0.0)
        for n, source in enumerate(sources):
            values[component, n] = work.strengths[source, component] / (radius if component else 1.0)
    expand(work.series, work.points, values, len(sources), work.strengths.shape[1])
    _load_scaled(work.targets, targets, center, radius, True, work.points)
    evaluate(work.series, work.points, len(targets), values)
    for n, target in enumerate(targets):
        # The potential is g(x*)/|x|, with the series g and x* = radius x/|x|². Apply the chain rule.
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
def _add_direct(work: _Work, targets: Indices, sources: Indices) -> None:
    """Add the field of each source to each target, pair by pair."""
    points = work.points
    strengths = work.strengths
    for n in range(padded(len(targets))):
        for axis in range(3):
            points[axis, n] = work.targets[targets[min(n, len(targets) - 1)], axis]
    for first in range(0, len(targets), LANES):
        value = gx = gy = gz = zeros()
        for index in sources:
            source = np.uint64(index)  # Numba omits its check for a negative index if it is unsigned.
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
        for component in range(4):
            work.result[target, component] += work.values[component, n]
