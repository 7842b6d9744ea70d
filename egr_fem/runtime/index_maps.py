"""Sums over the ranks of arrays that a DOLFINx index map distributes."""

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap

from egr_fem.runtime.arrays import Array, Floats


def summed(indices: IndexMap, values: Array) -> Floats:
    """Return, for each index, the sum of the values of all ranks that hold it. Collective.

    Args:
        indices: The map of this rank's n indices: first those that it owns, and then its ghosts.
        values: This rank's contributions, (n,) or (n, k). The result has the same shape.
    """
    vector = la.vector(indices, int(np.prod(values.shape[1:])))
    vector.array[:] = values.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(values.shape)
