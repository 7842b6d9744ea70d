"""How long the edges of the surface mesh should be, from curvature and shallow charges."""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import Bins, sort_into_bins, within
from egr_fem.geometry.surface import Surface, depths
from egr_fem.geometry.vectors import Vector, distance, row
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

SHALLOWEST = 1e-3
"""Å. Smaller balls, and charges nearer than this to the surface, are not resolved."""

BALL_RANGE = 1.1
"""Å. On a ball smaller than this, edges shrink in proportion to its radius."""

CHARGE_RANGE = 0.8
"""Å. A charge of 1 e extends that range by this much; smaller ones by the root of their share."""

CHARGE_DEPTH = BALL_RANGE + CHARGE_RANGE + 0.1
"""Å. Deeper than this, the size of a charge has no effect on the edges."""

STEEPEST = 0.8
"""No edge is longer than this share of its distance to an atom, however large h is."""

COARSEST_GRID = 0.7
"""Å. A coarser grid would lose necks and crevices, for any usual edge length."""

GRID_SLOPE = 0.3
"""Bisection stays conforming as long as the grid's spacing varies no faster than this."""


class Cones(NamedTuple):
    """The function min(ceiling, minᵢ offsetᵢ + slopeᵢ |x − apexᵢ|); no cone matters beyond `reach`."""

    ceiling: float
    reach: float
    apexes: Floats
    offsets: Floats
    slopes: Floats
    bins: Bins
    found: Indices


def sizes(surface: Surface, atoms: Atoms, h: float) -> tuple[Cones, Cones]:
    """Return the edge length of the mesh, and the spacing of the grid that finds the surface."""
    depth = depths(surface, atoms.positions, max(CHARGE_DEPTH, h / STEEPEST + 0.1))
    matters = _matters(atoms, depth)
    apexes = atoms.positions[matters]
    depth = depth[matters]
    slopes = _slopes(atoms.charges[matters], h)
    edges = _cones(h, apexes, np.zeros_like(depth), slopes, slopes * depth < h)
    # The grid's cell around an atom has edges of at most √3 spacings, and so lies wholly in the solute.
    spacing = min(h, max(COARSEST_GRID, h / 2.2))
    return edges, _cones(spacing, apexes, depth / 3, np.full_like(depth, GRID_SLOPE), depth / 3 < spacing)


def with_cones(cones: Cones, apexes: Floats, offsets: Floats, slope: float) -> Cones:
    """Return the function with further cones, which have these sizes at their apexes."""
    offsets = np.r_[cones.offsets, offsets]
    slopes = np.r_[cones.slopes, np.full(len(apexes), slope)]
    return _cones(cones.ceiling, np.vstack([cones.apexes, apexes]), offsets, slopes, offsets < cones.ceiling)


def lowest_cones(apexes: Floats, offsets: Floats, slope: float, ceiling: float) -> tuple[Floats, Floats]:
    """Drop those of the cones of one slope that lie wholly above another."""
    cones = _cones(ceiling, apexes, offsets, np.full(len(offsets), slope), offsets < ceiling)
    lowest = sizes_at(cones, cones.apexes) == cones.offsets
    return cones.apexes[lowest], cones.offsets[lowest]


def edge_above(atoms: Atoms, depth: Floats, h: float) -> Floats:
    """Return the edge length that each atom alone asks for at the nearest point of the surface."""
    return np.where(_matters(atoms, depth), np.minimum(_slopes(atoms.charges, h) * depth, h), h)


def _matters(atoms: Atoms, depth: Floats) -> Mask:
    """Return which atoms have a charge in the solute, or a ball that reaches the surface."""
    return (depth >= SHALLOWEST) & ((atoms.charges != 0) | (depth < atoms.radii + SHALLOWEST))


def _slopes(charges: Floats, h: float) -> Floats:
    """Return the edge length that each atom allows for each Å of distance."""
    ranges = BALL_RANGE + CHARGE_RANGE * np.sqrt(np.minimum(np.abs(charges), 1))
    return np.minimum(h / ranges, STEEPEST)


def _cones(ceiling: float, apexes: Floats, offsets: Floats, slopes: Floats, keep: Mask) -> Cones:
    apexes = apexes[keep]
    offsets = offsets[keep]
    slopes = slopes[keep]
    reach = float(np.max((ceiling - offsets) / slopes, initial=0.1))
    found = np.empty(len(apexes), np.int64)
    return Cones(float(ceiling), reach, apexes, offsets, slopes, sort_into_bins(apexes, reach), found)


@inner_kernel
def size_at(cones: Cones, x: Vector) -> float:
    """Evaluate the function at x."""
    size = cones.ceiling
    for n in range(within(cones.bins, x[0], x[1], x[2], cones.reach, cones.found)):
        i = cones.found[n]
        size = min(size, cones.offsets[i] + cones.slopes[i] * distance(x, row(cones.apexes, i)))
    return size


@kernel
def sizes_at(cones: Cones, points: Floats) -> Floats:
    """Evaluate the function at `points` (n, 3)."""
    values = np.empty(len(points))
    for n in range(len(points)):
        values[n] = size_at(cones, row(points, n))
    return values
