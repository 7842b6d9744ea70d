"""The screened Coulomb potential Σ q e^(−κr)/r of many charges at many points, in linear time.

This is a fast multipole method with Chebyshev interpolation. The charges and the points are each sorted into
a tree from `chebyshev_tree`. Two boxes that are well separated interact through their nodes alone.

A charge may be smeared into a cloud of some radius, within which a polynomial replaces the singular part 1/r
of the kernel. Clouds serve as the quadrature points of a volume density that is evaluated within that volume.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.vectors import Vector
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import kernel, vector_kernel
from egr_fem.summation.chebyshev_tree import NODES, Boxes, boxes_around, pass_down, pass_up

POTENTIAL_OPENING = 0.45
GRADIENT_OPENING = 0.2
"""The opening criteria, for the potential alone and with its gradient.

A box is represented by its nodes if its largest half-width is at most this fraction of the distance from its
centre to the other box. The gradient of a double layer is a small difference of large terms, so it needs the
stricter criterion.
"""

WIDEST = 1.2
"""The largest half-width of a box, in Debye lengths, over which e^(−κr) is interpolated accurately."""

CLOSEST = 1e-4
"""Distances below this, in Å, are raised to it, so that the terms stay finite at a cloud's centre."""

STRIDE = 16
"""Sums are padded to a multiple of this many terms, since a remainder loop would not use SIMD."""

CLOUD = (1.0, 1 / 2, 3 / 8, 45 / 32)
"""The coefficients of the polynomial in 1 − r²/a² that replaces a/r inside a cloud of radius a.

The first three are those of the Taylor series, so the polynomial joins a/r smoothly at r = a. The last makes
its integral over the ball equal to that of a/r. Clouds on a fine lattice then have the potential of the
density that they sample, and not that of a blurred density.
"""


class Charges(NamedTuple):
    """The n sources of a screened sum.

    Attributes:
        positions: Their positions (n, 3), in Å.
        strengths: Their factors q (n,) in the sum.
        radii: The radii (n,) of their clouds, in Å. A point charge has the radius zero.
    """

    positions: Floats
    strengths: Floats
    radii: Floats


class ScreenedSum:
    """The screened potential of fixed charges, which can be evaluated at any points. It does not use MPI.

    Args:
        charges: The sources.
        kappa: The inverse Debye length κ, in 1/Å.
        gradient: Whether to compute the gradient too, which takes several times as long.
    """

    def __init__(self, charges: Charges, kappa: float, *, gradient: bool = True) -> None:
        self.gradient = gradient
        self._kappa = kappa
        self._boxes = boxes_around(charges.positions) if len(charges.strengths) else None
        if self._boxes is None:
            return
        order = self._boxes.order
        nodes = (0, self._boxes.sites.shape[1] - len(order))
        strengths = np.pad(charges.strengths[order], nodes)
        pass_up(self._boxes, strengths)
        radii = np.maximum(np.pad(charges.radii[order], nodes), CLOSEST)
        self._table = np.vstack([self._boxes.sites, strengths, 1 / radii])
        self._clouds = _largest_radii(self._boxes, radii)

    def at(self, points: Floats) -> Floats:
        """Return the potential and its gradient (n, 4) at `points` (n, 3), or the potential (n, 1)."""
        values = np.zeros((len(points), 4 if self.gradient else 1))
        if self._boxes is None or not len(points):
            return values
        targets = boxes_around(points)
        opening = GRADIENT_OPENING if self.gradient else POTENTIAL_OPENING
        pairs = _interaction_list(targets, self._boxes, self._clouds, opening, self._kappa)
        fields = np.zeros((values.shape[1], targets.sites.shape[1]))
        _add_pairs(targets, self._boxes.spans, self._table, pairs, self._kappa, fields)
        pass_down(targets, fields)
        values[targets.order] = fields[:, : len(points)].T
        return values


@kernel
def _largest_radii(boxes: Boxes, radii: Floats) -> Floats:
    """Return the largest cloud radius in each box, given the `radii` of all sites."""
    largest = np.zeros(len(boxes.children))
    for box in range(len(largest) - 1, -1, -1):
        child = boxes.children[box]
        if child:
            largest[box] = max(largest[child], largest[child + 1])
        else:
            for site in range(boxes.spans[box, 0], boxes.spans[box, 1]):
                largest[box] = max(largest[box], radii[site])
    return largest


@kernel
def _interaction_list(
    targets: Boxes, sources: Boxes, clouds: Floats, opening: float, kappa: float
) -> Indices:
    """Return the pairs (p, 2) of a target box and a source box that interact, by a dual tree traversal.

    Every combination of a point and a charge belongs to exactly one pair. `clouds` holds the largest cloud
    radius in each source box.
    """
    pending = [(0, 0)]
    accepted = []
    while pending:
        t, s = pending.pop()
        target = targets.extents[t]
        source = sources.extents[s]
        to_target = _distance_to_box(sources.centers[s], targets.centers[t], target)
        to_source = _distance_to_box(targets.centers[t], sources.centers[s], source)
        split_target = targets.children[t] > 0 and not _can_interpolate(
            target, to_source, 0.0, opening, kappa
        )
        split_source = sources.children[s] > 0 and not _can_interpolate(
            source, to_target, clouds[s], opening, kappa
        )
        if split_target and (_radius(target) > _radius(source) or not split_source):
            pending.append((targets.children[t], s))
            pending.append((targets.children[t] + 1, s))
        elif split_source:
            pending.append((t, sources.children[s]))
            pending.append((t, sources.children[s] + 1))
        else:
            accepted.append((t, s))
    return np.array(accepted)


@kernel
def _radius(extent: Floats) -> float:
    """Return the distance from the centre of a box with these half-widths to its corners."""
    return float(np.sqrt(extent[0] ** 2 + extent[1] ** 2 + extent[2] ** 2))


@kernel
def _distance_to_box(point: Floats, center: Floats, extent: Floats) -> float:
    """Return the distance from a point to a box."""
    square = 0.0
    for axis in range(3):
        square += max(abs(point[axis] - center[axis]) - extent[axis], 0.0) ** 2
    return float(np.sqrt(square))


@kernel
def _can_interpolate(extent: Floats, distance: float, cloud: float, opening: float, kappa: float) -> bool:
    """Return whether a box's nodes represent it accurately at this `distance` from its centre.

    The kernel must be smooth across the box, and no cloud of the radius `cloud` in it may reach that far.
    """
    longest = max(extent[0], extent[1], extent[2])
    smooth = longest <= opening * distance and kappa * longest <= WIDEST
    return bool(smooth and _radius(extent) + cloud <= distance)


@kernel
def _add_pairs(
    targets: Boxes, spans: Indices, table: Floats, pairs: Indices, kappa: float, fields: Floats
) -> None:
    """For each pair of boxes, add the field of the source's sites to `fields` (1 or 4, m) at the target's.

    `table` has a column for each source site, with x, y, z, the strength and the inverse of the radius.
    `spans` gives each source box's range of columns.
    """
    block = np.zeros((5, NODES + STRIDE))
    for p in range(len(pairs)):
        start = spans[pairs[p, 1], 0]
        count = spans[pairs[p, 1], 1] - start
        padded = -(-count // STRIDE) * STRIDE
        least_inverse_radius = np.inf
        for s in range(padded):
            for k in range(5):
                block[k, s] = table[k, start + min(s, count - 1)]
            block[3, s] *= s < count
            least_inverse_radius = min(least_inverse_radius, block[4, s])
        has_clouds = least_inverse_radius * CLOSEST < 1
        for t in range(targets.spans[pairs[p, 0], 0], targets.spans[pairs[p, 0], 1]):
            point = (targets.sites[0, t], targets.sites[1, t], targets.sites[2, t])
            if len(fields) == 1:
                fields[0, t] += _potential(point, block, padded, kappa, has_clouds)
            else:
                for k, term in enumerate(_potential_and_gradient(point, block, padded, kappa)):
                    fields[k, t] += term


@vector_kernel
def _potential(point: Vector, block: Floats, count: int, kappa: float, has_clouds: bool) -> float:
    """Return the potential at `point` of the sources in the first `count` columns of `block`."""
    value = 0.0
    if has_clouds:
        for s in range(count):
            value += block[3, s] * _cloud(_offset(point, block, s)[3], block[4, s], kappa)[0]
    else:
        for s in range(count):
            value += block[3, s] * _screened(_offset(point, block, s)[3], kappa)[0]
    return value


@vector_kernel
def _potential_and_gradient(
    point: Vector, block: Floats, count: int, kappa: float
) -> tuple[float, float, float, float]:
    """Return the potential and gradient at `point` of the first `count` sources in `block`."""
    value = gx = gy = gz = 0.0
    for s in range(count):
        x, y, z, square = _offset(point, block, s)
        term, slope = _cloud(square, block[4, s], kappa)
        value += block[3, s] * term
        gx += block[3, s] * slope * x
        gy += block[3, s] * slope * y
        gz += block[3, s] * slope * z
    return value, gx, gy, gz


@vector_kernel
def _offset(point: Vector, block: Floats, s: int) -> tuple[float, float, float, float]:
    """Return the three components of the point's offset from source s, and its squared length."""
    x = point[0] - block[0, s]
    y = point[1] - block[1, s]
    z = point[2] - block[2, s]
    square = x * x + y * y + z * z
    return x, y, z, square if square > CLOSEST**2 else CLOSEST**2


@vector_kernel
def _screened(square: float, kappa: float) -> tuple[float, float]:
    """Return G = e^(−κr)/r and G′/r, given r²."""
    distance = np.sqrt(square)
    inverse = 1 / distance
    value = _exp_minus(kappa * distance) * inverse
    return value, -value * (kappa + inverse) * inverse


@vector_kernel
def _cloud(square: float, inverse_radius: float, kappa: float) -> tuple[float, float]:
    """Return G and G′/r for a cloud. Within its radius, the polynomial `CLOUD` replaces the 1/r in G."""
    value, slope = _screened(square, kappa)
    inverse = 1 / np.sqrt(square)
    depth = 1 - square * inverse_radius**2
    smooth = inverse_radius * (CLOUD[0] + depth * (CLOUD[1] + depth * (CLOUD[2] + depth * CLOUD[3])))
    smooth_slope = -2 * inverse_radius**3 * (CLOUD[1] + depth * (2 * CLOUD[2] + depth * 3 * CLOUD[3]))
    value += smooth - inverse if depth > 0 else 0.0
    slope += smooth_slope + inverse**3 if depth > 0 else 0.0
    return value, slope


@vector_kernel
def _exp_minus(t: float) -> float:
    """Return e^(−t) for t ≥ 0, as the 64th power of a Taylor polynomial. NumPy's exp would prevent SIMD.

    The relative error is 10⁻⁶ up to t = 15, and 10⁻³ up to t = 35.
    """
    s = (t if t < 100.0 else 100.0) * (-1 / 64)
    square = s * s
    power = 1 + s + square * (1 / 2 + s / 6 + square * (1 / 24 + s / 120 + square / 720))
    for _ in range(6):
        power *= power
    return power
