"""The van der Waals interaction of two partners, summed over all their pairs of atoms with no cutoff."""

import numpy as np

from egr_fem.model.lennard_jones import LennardJones
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import vector_kernel

NEAREST_SQUARED = 1e-12
"""A squared distance counts as at least this many Å², so that coincident sites without parameters give 0."""


def interaction_shares(positions: Floats, first: int, parameters: LennardJones) -> Floats:
    """Return each atom's share (n,) of the interaction in kcal/mol, which is half of that of all its pairs.

    Args:
        positions: The positions (n, 3) of both partners' atoms, in Å.
        first: The number of atoms of the first partner, which come first.
        parameters: The atoms' types, and the coefficients of each pair of types.
    """
    return _shares(
        np.ascontiguousarray(positions.T, float),
        first,
        np.ascontiguousarray(parameters.types, np.int64),
        np.ascontiguousarray(parameters.table, float),
    )


@vector_kernel
def _shares(axes: Floats, first: int, types: Indices, table: Floats) -> Floats:
    """Return half of Σⱼ (C₁₂/r¹² − C₆/r⁶ − C₄/r⁴) over the other partner's atoms j, for each atom (n,).

    `axes` (3, n) holds the positions by coordinate, which lets the inner loop use SIMD.
    """
    shares = np.zeros(len(types))
    for i in range(first):
        own = table[types[i]]
        total = 0.0
        for j in range(first, len(types)):
            dx = axes[0, j] - axes[0, i]
            dy = axes[1, j] - axes[1, i]
            dz = axes[2, j] - axes[2, i]
            s = 1 / max(dx * dx + dy * dy + dz * dz, NEAREST_SQUARED)
            kind = types[j]
            half = 0.5 * s * s * (s * (own[kind, 0] * s * s * s - own[kind, 1]) - own[kind, 2])
            total += half
            shares[j] += half
        shares[i] = total
    return shares
