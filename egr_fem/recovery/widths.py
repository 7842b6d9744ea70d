"""How wide each fit should be, from the surface's geometry alone, so that recovery stays linear.

Where the curvature is uniform, the field is smooth, and a wide fit averages out the solver's error.
Where it jumps, as between the patches of a solvent-excluded surface, so does the field's slope, and only
a narrow fit follows it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from egr_fem.recovery.halo import Vertices
    from egr_fem.runtime.arrays import Floats, Indices

SMOOTH_TAPER = 0.3
ROUGH_TAPER = 5.0
HALF_ROUGH = 0.05


def taper_for(rough: Floats, side: str, element_degree: int) -> Floats:
    """Return the taper of each fit, given the `roughness` around it."""
    share = rough**2 / (rough**2 + HALF_ROUGH**2)
    return SMOOTH_TAPER * ({1: 3, 2: 5, 3: 15, 4: 25}[element_degree] / SMOOTH_TAPER) ** share


def roughness(vertices: Vertices, seeds: Indices, corners: Floats, points: Floats, normals: Floats) -> Floats:
    """Return how far the normals around each facet are from those of uniform curvature. Collective.

    That is the root mean square misfit, in radians, of n(x) = n₀ + S x over the facets at its vertices,
    with x in its tangent plane. It is zero on planes, and small on spheres and cylinders.

    Args:
        vertices: The mesh's.
        seeds: (f, 3), those of this rank's facets.
        corners: (f, 3, 3), their positions.
        points: (f, 3), the facets' centres.
        normals: (f, 3), there.
    """
    # The moments of (1, x, n) are taken about each vertex, so that no digits are lost far from the origin.
    offsets = points[:, None] - corners
    rows = np.concatenate([np.ones((len(seeds), 3, 1)), offsets, np.repeat(normals[:, None], 3, axis=1)], 2)
    chosen, places = np.unique(seeds, return_inverse=True)
    flat = rows.reshape(-1, 7)
    upper = np.triu_indices(7)
    shares = [
        np.bincount(places.ravel(), flat[:, i] * flat[:, j], len(chosen)) for i, j in zip(*upper, strict=True)
    ]
    moments = np.empty((len(chosen), 7, 7))
    moments[:, upper[0], upper[1]] = moments[:, upper[1], upper[0]] = vertices.summed(
        chosen, np.column_stack(shares)
    )
    return _misfits(moments, places.reshape(-1, 3), offsets, normals)


def _misfits(moments: Floats, places: Indices, offsets: Floats, normals: Floats) -> Floats:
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
    explained = gram[:, 3:, :3] @ np.linalg.pinv(gram[:, :3, :3], hermitian=True) @ gram[:, :3, 3:]
    squares = np.trace(gram[:, 3:, 3:] - explained, axis1=1, axis2=2)
    return np.sqrt(np.maximum(squares, 0) / gram[:, 0, 0])
