"""Arrays of values at a rank's DOFs, and their assembly across the ranks.

Such an array holds the DOFs that the rank owns, followed by its ghosts.
"""

import numpy as np
from dolfinx import fem, la

from egr_fem.runtime import index_maps
from egr_fem.runtime.arrays import Floats, Indices, Mask


def local_size(space: fem.FunctionSpace) -> int:
    """Return how many DOFs this rank holds, ghosts included."""
    index_map = space.dofmap.index_map
    return index_map.size_local + index_map.num_ghosts


def accumulated(space: fem.FunctionSpace, dofs: Indices, shares: Floats) -> Floats:
    """Return the array to which each of the `shares` is added at its entry of `dofs`, on this rank alone."""
    return np.bincount(dofs.ravel(), shares.ravel(), local_size(space)).astype(float, copy=False)


def summed(space: fem.FunctionSpace, shares: Floats) -> Floats:
    """Return the sum of all ranks' contributions `shares` at each DOF, including ghosts. Collective."""
    return index_maps.summed(space.dofmap.index_map, shares)


def with_ghosts(space: fem.FunctionSpace, owned: Floats) -> Floats:
    """Append the ghosts' values to those of the DOFs that this rank owns. Collective."""
    vector = la.vector(space.dofmap.index_map)
    vector.array[: len(owned)] = owned
    vector.scatter_forward()
    return vector.array


def marked(space: fem.FunctionSpace, dofs: Indices) -> Mask:
    """Return a mask of the DOFs that this or any other rank lists in `dofs`. Collective."""
    listed = np.zeros(local_size(space))
    listed[dofs] = 1.0
    return summed(space, listed) > 0
