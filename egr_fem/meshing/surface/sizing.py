"""Size fields: the target edge length of the surface mesh, and the spacing of the contouring grid.

The default length is h. It is reduced near small atoms, where the surface is strongly curved, and above
shallow charges, where the potential varies quickly. At the distance d from such an atom with the charge q,
the length is

    min(h, d h / (BALL_RANGE + CHARGE_RANGE √min(|q|, 1)), STEEPEST d).

Each atom thus contributes a cone, and the size field is the minimum of all cones and h.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import Bins, sort_into_bins, within
from egr_fem.geometry.surface import Surface, depths
from egr_fem.geometry.vectors import Vector, distance, row
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

SHALLOWEST = 1e-3
"""The mesh resolves balls down to this radius, and charges up to this near the surface, in Å."""

BALL_RANGE = 1.1
"""On a ball with a smaller radius than this, in Å, the edges shrink in proportion to the radius."""

CHARGE_RANGE = 0.8
"""A charge q extends that range by CHARGE_RANGE √|q|, in Å, where |q| counts as at most 1 e."""

DEPTH_MARGIN = 0.1
"""Depths are measured this far, in Å, beyond the last that matters, so that a clipped one has no effect."""

CHARGE_DEPTH = BALL_RANGE + CHARGE_RANGE + DEPTH_MARGIN
"""The magnitude of a charge that lies deeper than this, in Å, has no effect on the edge lengths."""

STEEPEST = 0.8
"""No edge is longer than this fraction of its distance to such an atom, however large h is."""

COARSEST_GRID = 0.7
"""The grid's spacing follows h up to this value, in Å. A coarser grid would lose necks and crevices."""

COARSE_GRID = 0.9
SPACINGS_PER_COARSE_EDGE = 1.5
"""A coarse mesh cannot follow those anyway, so the spacing grows as h / 1.5 up to 0.9 Å. That saves a third
of the contour, and changes the error of a protein's energy by about a tenth."""

SPACINGS_PER_EDGE = 2.2
"""For a very large h, the grid's spacing grows again as h / SPACINGS_PER_EDGE.

That bounds the number of contour triangles that must be made and collapsed for each final one, so a coarser
mesh stays cheaper to make.
"""

SPACINGS_PER_DEPTH = 3
"""At an atom, the grid's spacing is at most the atom's depth divided by this.

A cell's edges are at most √3 spacings long. The cell around the atom then lies wholly in the solute, even
though the spacing grows by `GRID_SLOPE` across it, and so the contour cannot miss the atom.
"""

LEAST_REACH = 0.1
"""The least search radius of a size field, in Å. Its cell list needs a spacing even if it has no cones."""

GRID_SLOPE = 0.3
"""The grid's spacing grows by this much per Å. A steeper growth would leave hanging nodes."""


class Tier(NamedTuple):
    """Some of a size field's cones.

    Attributes:
        reach: The distance from its apex, in Å, beyond which each of them exceeds the field's ceiling.
        bins: The cell list of their apexes. A search in it returns the cones' numbers in the whole field.
    """

    reach: float
    bins: Bins


class SizeField(NamedTuple):
    """The length min(ceiling, minᵢ (offsetᵢ + slopeᵢ |x − apexᵢ|)) as a function of x, with c cones.

    Attributes:
        ceiling: The length far from all cones, in Å.
        apexes: The apexes (c, 3) of the cones, in Å.
        offsets: The length (c,) at each apex, in Å.
        slopes: The growth (c,) of each cone's length per Å.
        narrow: The cones that exceed the ceiling within a short distance from their apexes.
        wide: The others. With both in one cell list, a few wide cones would widen every search.
        found: Scratch space for searches in either.
    """

    ceiling: float
    apexes: Floats
    offsets: Floats
    slopes: Floats
    narrow: Tier
    wide: Tier
    found: Indices


def size_fields(
    surface: Surface, atoms: Atoms, h: float, *, keep_walls: bool = False
) -> tuple[SizeField, SizeField]:
    """Return two size fields: the edge length of the surface mesh, and the contouring grid's spacing.

    With `keep_walls` the `COARSE_GRID` is not used, since it could open a cavity that is to be filled, or
    close the crevices between balls.
    """
    depth = depths(surface, atoms.positions, max(CHARGE_DEPTH, h / STEEPEST + DEPTH_MARGIN))
    relevant = _needs_refinement(atoms, depth)
    apexes = atoms.positions[relevant]
    depth = depth[relevant]
    slopes = _slopes(atoms.charges[relevant], h)
    edge_sizes = _size_field(h, apexes, np.zeros_like(depth), slopes, slopes * depth < h)
    coarse = 0.0 if keep_walls else min(h / SPACINGS_PER_COARSE_EDGE, COARSE_GRID)
    spacing = min(h, max(COARSEST_GRID, coarse, h / SPACINGS_PER_EDGE))
    at_atoms = depth / SPACINGS_PER_DEPTH
    grid_slopes = np.full_like(depth, GRID_SLOPE)
    return edge_sizes, _size_field(spacing, apexes, at_atoms, grid_slopes, at_atoms < spacing)


def uniform(length: float) -> SizeField:
    """Return a size field without cones."""
    return _size_field(length, np.empty((0, 3)), np.empty(0), np.empty(0), np.empty(0, bool))


def with_cones(field: SizeField, apexes: Floats, offsets: Floats, slope: float | Floats) -> SizeField:
    """Return `field` with more cones, which have `offsets` (c,) at `apexes` (c, 3), and a `slope` or (c,)."""
    offsets = np.r_[field.offsets, offsets]
    slopes = np.r_[field.slopes, np.full(len(apexes), slope)]
    return _size_field(
        field.ceiling, np.vstack([field.apexes, apexes]), offsets, slopes, offsets < field.ceiling
    )


def lowest_cones(apexes: Floats, offsets: Floats, slope: float, ceiling: float) -> tuple[Floats, Floats]:
    """Return the apexes and offsets of those cones that affect the size field.

    All cones have the same `slope`. One is dropped if it lies wholly above another, or above `ceiling`.
    """
    field = _size_field(ceiling, apexes, offsets, np.full(len(offsets), slope), offsets < ceiling)
    lowest = sizes_at(field, field.apexes) == field.offsets
    return field.apexes[lowest], field.offsets[lowest]


def edge_above(atoms: Atoms, depth: Floats, h: float) -> Floats:
    """Return the edge length (n,) in Å that each atom alone requires at its nearest point of the surface.

    `depth` (n,) holds the atoms' depths below the surface, in Å.
    """
    return np.where(_needs_refinement(atoms, depth), np.minimum(_slopes(atoms.charges, h) * depth, h), h)


def _needs_refinement(atoms: Atoms, depth: Floats) -> Mask:
    """Return which atoms get a cone: charges in the solute, and balls that reach the surface."""
    return (depth >= SHALLOWEST) & ((atoms.charges != 0) | (depth < atoms.radii + SHALLOWEST))


def _slopes(charges: Floats, h: float) -> Floats:
    """Return the slope of each atom's cone, which is the edge length that it allows per Å of distance."""
    ranges = BALL_RANGE + CHARGE_RANGE * np.sqrt(np.minimum(np.abs(charges), 1))
    return np.minimum(h / ranges, STEEPEST)


def _size_field(ceiling: float, apexes: Floats, offsets: Floats, slopes: Floats, keep: Mask) -> SizeField:
    """Return the size field of the cones that `keep` selects."""
    apexes = apexes[keep]
    offsets = offsets[keep]
    slopes = slopes[keep]
    reaches = np.maximum((ceiling - offsets) / slopes, LEAST_REACH)
    order = np.argsort(reaches)
    # A search finds about (number of cones) × reach³ of them. The division minimizes that for both tiers.
    cubes = np.r_[0.0, reaches[order] ** 3]
    counts = np.arange(len(cubes))
    split = int(np.argmin(counts * cubes + counts[::-1] * cubes[-1]))
    narrow, wide = (_tier(apexes, reaches, cones) for cones in (order[:split], order[split:]))
    return SizeField(float(ceiling), apexes, offsets, slopes, narrow, wide, np.empty(len(apexes), np.int64))


def _tier(apexes: Floats, reaches: Floats, cones: Indices) -> Tier:
    reach = float(reaches[cones].max(initial=LEAST_REACH))
    bins = sort_into_bins(apexes[cones], reach)
    return Tier(reach, bins._replace(order=cones[bins.order]))


@inner_kernel
def size_at(field: SizeField, x: Vector) -> float:
    """Return the value of the size field at x, in Å."""
    return min(_least_cone(field, field.narrow, x), _least_cone(field, field.wide, x))


@inner_kernel
def _least_cone(field: SizeField, tier: Tier, x: Vector) -> float:
    size = field.ceiling
    for n in range(within(tier.bins, x[0], x[1], x[2], tier.reach, field.found)):
        i = field.found[n]
        size = min(size, field.offsets[i] + field.slopes[i] * distance(x, row(field.apexes, i)))
    return size


@kernel
def sizes_at(field: SizeField, points: Floats) -> Floats:
    """Return the values (n,) of the size field at `points` (n, 3), in Å."""
    values = np.empty(len(points))
    _sizes_at(field, points, values)
    return values


@inner_kernel
def _sizes_at(field: SizeField, points: Floats, values: Floats) -> None:
    for n in range(len(points)):
        values[n] = size_at(field, row(points, n))
