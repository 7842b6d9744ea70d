"""The width of each fit. It depends only on the surface's geometry, so recovery stays linear in the values.

Where the curvature is uniform, the field is smooth, and a wide fit averages out the solver's error.
Where it jumps, as between the patches of a solvent-excluded surface, so does the field's slope, and only
a narrow fit follows it. The width is set by a taper: a node at r patch sizes has the weight
1/(1 + taper r²)².
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from egr_fem.geometry.vectors import cross, dot, row, unit
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

if TYPE_CHECKING:
    from egr_fem.recovery.halo import Vertices
    from egr_fem.runtime.arrays import Floats, Indices

SMOOTH_TAPER = 0.3
"""The taper of a fit on a surface of uniform curvature, or of unknown shape."""

ROUGH_TAPERS = {1: 4.0, 2: 5.0, 3: 15.0, 4: 15.0}
"""The taper on a rough surface, by the element's degree. A patch of higher degree has more nodes to spare."""

HALF_ROUGH = 0.035
"""At this roughness, in radians, the taper is the geometric mean of the smooth and the rough one."""

RIDGE = 1e-10
"""This keeps the fit of the normals solvable where a facet has too few neighbours, as at an open rim."""


def taper_for(rough: Floats, element_degree: int) -> Floats:
    """Return the taper of each fit, given the `roughness` around it."""
    share = rough**2 / (rough**2 + HALF_ROUGH**2)
    return SMOOTH_TAPER * (ROUGH_TAPERS[element_degree] / SMOOTH_TAPER) ** share


def roughness(vertices: Vertices, seeds: Indices, corners: Floats, points: Floats, normals: Floats) -> Floats:
    """Return how far the normals around each facet are from those of uniform curvature. Collective.

    That is the root mean square misfit, in radians, of n(x) = n₀ + S x over the facets at its vertices,
    with x in its tangent plane. It is zero on planes, and small on spheres and cylinders.

    Args:
        vertices: The mesh's vertices.
        seeds: The vertices of this rank's facets, (f, 3).
        corners: The positions of those vertices, (f, 3, 3), in any unit of length.
        points: The centres of the facets, (f, 3), in the same unit.
        normals: The unit normals at the centres, (f, 3).
    """
    chosen, places = np.unique(seeds, return_inverse=True)
    places = places.reshape(-1, 3).astype(np.int64)
    # The moments are taken about each vertex, so that no digits are lost far from the origin.
    offsets = np.ascontiguousarray(points[:, None] - corners)
    own = np.zeros((len(chosen), 7, 7))
    _add_moments(places, offsets, normals, own)
    moments = vertices.summed(chosen, own.reshape(-1, 49)).reshape(-1, 7, 7)
    return _misfits(moments, places, offsets, normals)


@kernel
def _add_moments(places: Indices, offsets: Floats, normals: Floats, moments: Floats) -> None:
    """Add each facet's outer product of (1, x, n) to the `moments` (v, 7, 7) of its three vertices."""
    terms = np.ones(7)
    for f in range(len(places)):
        for k in range(3):
            for axis in range(3):
                terms[1 + axis] = offsets[f, k, axis]
                terms[4 + axis] = normals[f, axis]
            for i in range(7):
                for j in range(7):
                    moments[places[f, k], i, j] += terms[i] * terms[j]


@kernel
def _misfits(moments: Floats, places: Indices, offsets: Floats, normals: Floats) -> Floats:
    """Move the moments to each facet's centre and tangent plane, and solve its normal equations."""
    misfits = np.empty(len(places))
    # This matrix maps (1, x, n) about a vertex to 1 and the tangential parts of x and n about the centre.
    change = np.zeros((5, 7))
    change[0, 0] = 1.0
    gram = np.empty((5, 5))
    for f in range(len(places)):
        edge = row(offsets[f], 0)
        first = unit(cross(row(normals, f), edge))
        second = cross(row(normals, f), first)
        for axis in range(3):
            change[1, 1 + axis] = change[3, 4 + axis] = first[axis]
            change[2, 1 + axis] = change[4, 4 + axis] = second[axis]
        gram.fill(0.0)
        for k in range(3):
            change[1, 0] = -dot(first, row(offsets[f], k))
            change[2, 0] = -dot(second, row(offsets[f], k))
            _add_congruent(change, moments[places[f, k]], gram)
        count = gram[0, 0]
        for k in (1, 2):
            gram[k, k] += RIDGE * dot(edge, edge)
        # Eliminating the three unknowns leaves the two components' squared misfits on the diagonal.
        for k in range(3):
            for i in range(k + 1, 5):
                for j in range(k + 1, 5):
                    gram[i, j] -= gram[i, k] * gram[k, j] / gram[k, k]
        misfits[f] = np.sqrt(max(gram[3, 3] + gram[4, 4], 0.0) / count)
    return misfits


@inner_kernel
def _add_congruent(change: Floats, moments: Floats, gram: Floats) -> None:
    """Add C M Cᵀ to `gram` (5, 5), where C is `change` (5, 7) and M is `moments` (7, 7)."""
    for i in range(5):
        for b in range(7):
            entry = 0.0
            for a in range(7):
                entry += change[i, a] * moments[a, b]
            for j in range(5):
                gram[i, j] += entry * change[j, b]
