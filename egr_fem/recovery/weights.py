"""The width of each fit. It depends only on the surface's geometry, so recovery stays linear in the values.

Where the curvature is uniform, the field is smooth, and a wide fit averages out the solver's error.
Where it jumps, as between the patches of a solvent-excluded surface, so does the field's slope, and only
a narrow fit follows it. The width is set by a taper: a node at r patch sizes has the weight
1/(1 + taper r²)².
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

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
    # The moments of (1, x, n) are taken about each vertex, so that no digits are lost far from the origin.
    offsets = points[:, None] - corners
    terms = np.ones((len(seeds), 3, 7))
    terms[..., 1:4] = offsets
    terms[..., 4:] = normals[:, None]
    chosen, places = np.unique(seeds, return_inverse=True)
    own = _moments(terms.reshape(-1, 7), places.ravel(), len(chosen))
    moments = vertices.summed(chosen, own).reshape(-1, 7, 7)
    return _misfits(moments, places.reshape(-1, 3), offsets, normals)


def _moments(terms: Floats, places: Indices, count: int) -> Floats:
    """Return the sum (count, k²) of the outer products of the rows (n, k) at each place."""
    columns = terms.T.copy()
    sums = [np.bincount(places, first * second, count) for first in columns for second in columns]
    return np.column_stack(sums).astype(float)


def _misfits(moments: Floats, places: Indices, offsets: Floats, normals: Floats) -> Floats:
    """Move the moments to each facet's centre and tangent plane, and solve its normal equations."""
    first = np.cross(normals, offsets[:, 0])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    plane = np.stack([first, np.cross(normals, first)], axis=1)
    change = np.zeros((len(normals), 5, 7))
    change[:, 0, 0] = 1.0
    change[:, 1:3, 1:4] = plane
    change[:, 3:, 4:] = plane
    gram = np.zeros((len(normals), 5, 5))
    for k in range(3):
        change[:, 1:3, 0] = -np.einsum("ftx,fx->ft", plane, offsets[:, k])
        gram += change @ moments[places[:, k]] @ change.transpose(0, 2, 1)
    count = gram[:, 0, 0].copy()
    squared_size = np.einsum("fx,fx->f", offsets[:, 0], offsets[:, 0])
    for k in (1, 2):
        gram[:, k, k] += RIDGE * squared_size
    # Eliminating the three unknowns leaves the two components' squared misfits on the diagonal.
    for k in range(3):
        gram -= gram[:, :, k, None] * gram[:, None, k] / gram[:, k, k, None, None]
    return np.sqrt(np.maximum(gram[:, 3, 3] + gram[:, 4, 4], 0) / count)
