"""The screened potential Σ q e^(−κr)/r of many charges at many points, in time linear in their numbers.

Charges and points each get a tree of `boxes`. Between two boxes that are far enough apart, the sum runs
over their nodes alone. A charge may be a cloud: within its radius, a polynomial takes the place of 1/r.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.vectors import Vector
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import kernel, vector_kernel
from egr_fem.summation.chebyshev_tree import NODES, Boxes, boxes_around, pass_down, pass_up

POTENTIAL_OPENING = 0.45
GRADIENT_OPENING = 0.2
"""A box's nodes serve where its longest extent is at most this share of the distance to its centre.

The gradient of a double layer is a small difference of steep terms, and needs the wider berth.
"""

WIDEST = 1.2
"""Debye lengths. The longest extent of a box across which a polynomial still follows e^(−κr)."""

CLOSEST = 1e-4
"""Å. Shorter distances count as this one, which keeps the terms finite at a cloud's centre."""

STRIDE = 16
"""Sums are padded to a multiple of this many terms, since a remainder would not use SIMD."""

CLOUD = (1.0, 1 / 2, 3 / 8, 45 / 32)
"""a/r within a cloud of radius a, in powers of 1 − r²/a².

The first three join it smoothly to the outside. The last gives it the integral of a/r, so that
clouds on a fine lattice have the potential of the density that they stand for, not of a blurred one.
"""


class Charges(NamedTuple):
    """The positions (n, 3) and the radii (n,) of clouds in Å, and their strengths (n,)."""

    positions: Floats
    strengths: Floats
    radii: Floats


class ScreenedSum:
    """The field of fixed charges, at any points. Not collective.

    Attributes:
        gradient: Whether it gives the gradient too, which takes several times as long.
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
        self._clouds = _largest(self._boxes, radii)

    def at(self, points: Floats) -> Floats:
        """Return the potential and its gradient (n, 4) at (n, 3) points, or else the potential (n, 1)."""
        values = np.zeros((len(points), 4 if self.gradient else 1))
        if self._boxes is None or not len(points):
            return values
        targets = boxes_around(points)
        opening = GRADIENT_OPENING if self.gradient else POTENTIAL_OPENING
        pairs = _pairs(targets, self._boxes, self._clouds, opening, self._kappa)
        fields = np.zeros((values.shape[1], targets.sites.shape[1]))
        _add_pairs(targets, self._boxes.spans, self._table, pairs, self._kappa, fields)
        pass_down(targets, fields)
        values[targets.order] = fields[:, : len(points)].T
        return values


@kernel
def _largest(boxes: Boxes, radii: Floats) -> Floats:
    """Return the largest of the `radii`, which are by site, in each box."""
    largest = np.zeros(len(boxes.halves))
    for box in range(len(largest) - 1, -1, -1):
        half = boxes.halves[box]
        if half:
            largest[box] = max(largest[half], largest[half + 1])
        else:
            for site in range(boxes.spans[box, 0], boxes.spans[box, 1]):
                largest[box] = max(largest[box], radii[site])
    return largest


@kernel
def _pairs(targets: Boxes, sources: Boxes, clouds: Floats, opening: float, kappa: float) -> Indices:
    """Return pairs (p, 2) of a target's and a source's box that join each point to each charge once."""
    waiting = [(0, 0)]
    settled = []
    while waiting:
        t, s = waiting.pop()
        target = targets.extents[t]
        source = sources.extents[s]
        to_target = _gap(sources.centers[s], targets.centers[t], target)
        to_source = _gap(targets.centers[t], sources.centers[s], source)
        split_target = targets.halves[t] > 0 and not _serves(target, to_source, 0.0, opening, kappa)
        split_source = sources.halves[s] > 0 and not _serves(source, to_target, clouds[s], opening, kappa)
        if split_target and (_radius(target) > _radius(source) or not split_source):
            waiting.append((targets.halves[t], s))
            waiting.append((targets.halves[t] + 1, s))
        elif split_source:
            waiting.append((t, sources.halves[s]))
            waiting.append((t, sources.halves[s] + 1))
        else:
            settled.append((t, s))
    return np.array(settled)


@kernel
def _radius(extent: Floats) -> float:
    return float(np.sqrt(extent[0] ** 2 + extent[1] ** 2 + extent[2] ** 2))


@kernel
def _gap(point: Floats, center: Floats, extent: Floats) -> float:
    """Return the distance from a point to a box."""
    square = 0.0
    for axis in range(3):
        square += max(abs(point[axis] - center[axis]) - extent[axis], 0.0) ** 2
    return float(np.sqrt(square))


@kernel
def _serves(extent: Floats, distance: float, cloud: float, opening: float, kappa: float) -> bool:
    """Whether the nodes of a box stand for it at this distance from its centre."""
    longest = max(extent[0], extent[1], extent[2])
    smooth = longest <= opening * distance and kappa * longest <= WIDEST
    return bool(smooth and _radius(extent) + cloud <= distance)


@kernel
def _add_pairs(
    targets: Boxes, spans: Indices, table: Floats, pairs: Indices, kappa: float, fields: Floats
) -> None:
    """Add the field of each pair's source sites to `fields` (1 or 4, m) at its target sites.

    `table` has the rows x, y, z, strength and 1/radius of the source sites, whose boxes have these `spans`.
    """
    block = np.zeros((5, NODES + STRIDE))
    for p in range(len(pairs)):
        start = spans[pairs[p, 1], 0]
        count = spans[pairs[p, 1], 1] - start
        padded = -(-count // STRIDE) * STRIDE
        bluntest = np.inf
        for s in range(padded):
            for k in range(5):
                block[k, s] = table[k, start + min(s, count - 1)]
            block[3, s] *= s < count
            bluntest = min(bluntest, block[4, s])
        cloudy = bluntest * CLOSEST < 1
        for t in range(targets.spans[pairs[p, 0], 0], targets.spans[pairs[p, 0], 1]):
            point = (targets.sites[0, t], targets.sites[1, t], targets.sites[2, t])
            if len(fields) == 1:
                fields[0, t] += _potential(point, block, padded, kappa, cloudy)
            else:
                for k, term in enumerate(_jet(point, block, padded, kappa)):
                    fields[k, t] += term


@vector_kernel
def _potential(point: Vector, block: Floats, count: int, kappa: float, cloudy: bool) -> float:
    """Return the potential of the first `count` columns of `block`, which may be `cloudy`."""
    value = 0.0
    if cloudy:
        for s in range(count):
            value += block[3, s] * _cloud(_offset(point, block, s)[3], block[4, s], kappa)[0]
    else:
        for s in range(count):
            value += block[3, s] * _screened(_offset(point, block, s)[3], kappa)[0]
    return value


@vector_kernel
def _jet(point: Vector, block: Floats, count: int, kappa: float) -> tuple[float, float, float, float]:
    """Return the potential and the gradient of the first `count` columns of `block`."""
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
    """Return the point's offset from site s, and its square."""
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
    value = _decay(kappa * distance) * inverse
    return value, -value * (kappa + inverse) * inverse


@vector_kernel
def _cloud(square: float, sharpness: float, kappa: float) -> tuple[float, float]:
    """The same for a cloud of radius 1/`sharpness`, within which its polynomial replaces the pole of G."""
    value, slope = _screened(square, kappa)
    inverse = 1 / np.sqrt(square)
    depth = 1 - square * sharpness**2
    smooth = sharpness * (CLOUD[0] + depth * (CLOUD[1] + depth * (CLOUD[2] + depth * CLOUD[3])))
    smooth_slope = -2 * sharpness**3 * (CLOUD[1] + depth * (2 * CLOUD[2] + depth * 3 * CLOUD[3]))
    value += smooth - inverse if depth > 0 else 0.0
    slope += smooth_slope + inverse**3 if depth > 0 else 0.0
    return value, slope


@vector_kernel
def _decay(t: float) -> float:
    """e^(−t) for t ≥ 0, to 10⁻⁶ of itself up to t = 15 and 10⁻³ up to 35. NumPy's would not use SIMD."""
    s = (t if t < 100.0 else 100.0) * (-1 / 64)
    square = s * s
    power = 1 + s + square * (1 / 2 + s / 6 + square * (1 / 24 + s / 120 + square / 720))
    for _ in range(6):
        power *= power
    return power
