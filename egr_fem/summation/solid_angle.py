"""The solid-angle test, which tells whether points lie inside a closed surface."""

import numpy as np

from egr_fem.runtime.arrays import Floats
from egr_fem.summation.coulomb import layer_field


def winding_numbers(points: Floats, normals: Floats, areas: Floats, sites: Floats) -> Floats:
    """Return the solid angle (n,) that a surface subtends at each site, divided by 4π.

    This is (1/4π) ∮ n·(y − x)/|y − x|³ dy at the site x, the potential of a uniform double layer. For a
    closed surface with outward normals it is 1 inside and 0 outside, up to the error of the quadrature.
    The values of the parts of a surface add up, so each rank may pass its own facets and sum the results.

    Args:
        points: The quadrature points (q, 3) on the surface, in Å.
        normals: The unit normals (q, 3) at those points.
        areas: The quadrature weights (q,), in Å².
        sites: The points (n, 3) to be tested, in Å.
    """
    dipoles = -areas[:, None] * normals / (4 * np.pi)
    return layer_field(sites, points, np.zeros(len(areas)), dipoles)[0]
