"""Arrays over a rank's DOFs, ghosts included, and their sums over the ranks."""

import numpy as np
from dolfinx import fem, la

from egr_fem.runtime.arrays import Floats, Indices, Mask


def local_size(space: fem.FunctionSpace) -> int:
    """Return how many DOFs this rank holds, ghosts included."""
    index_map = space.dofmap.index_map
    return index_map.size_local + index_map.num_ghosts


def accumulated(space: fem.FunctionSpace, dofs: Indices, shares: Floats) -> Floats:
    """Add up shares at their DOFs, on this rank alone."""
    return np.bincount(dofs.ravel(), shares.ravel(), local_size(space)).astype(float, copy=False)


def summed(space: fem.FunctionSpace, shares: Floats) -> Floats:
    """Return the sum of all ranks' shares at each DOF. Collective."""
    vector = la.vector(space.dofmap.index_map)
    vector.array[:] = shares
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


def with_ghosts(space: fem.FunctionSpace, owned: Floats) -> Floats:
    """Append the ghosts' values to those of the DOFs that this rank owns. Collective."""
    vector = la.vector(space.dofmap.index_map)
    vector.array[: len(owned)] = owned
    vector.scatter_forward()
    return vector.array


def marked(space: fem.FunctionSpace, dofs: Indices) -> Mask:
    """Return which DOFs any rank lists. Collective."""
    listed = np.zeros(local_size(space))
    listed[dofs] = 1.0
    return summed(space, listed) > 0
