"""Shorter edges where two partners meet, which is where the error of a binding energy comes from.

Away from the contact, the complex and the partners have the same triangles, and their errors cancel.
"""

import numpy as np

from egr_fem.geometry.bins import nearest
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.arrays import Floats

IN_CONTACT = 6.0
"""An atom within this distance of the other partner, in Å, leaves no room for the probe between the two."""

SLOPE = 0.1
"""The edges grow by this much for each Å from an atom in contact."""

AT_ATOM = 0.625
"""The edge length at such an atom is this share of the one asked for. With `SLOPE`, an edge of 0.8 Å is then
reached 3 Å from the atom, which is about where the other partner's surface lies."""


def contact_spots(first: Atoms, second: Atoms, length: float) -> Floats:
    """Return the rows of `MeshPlan.spots` that give the contact of two partners edges of `length` Å."""
    small, large = (first, second) if len(first) < len(second) else (second, first)
    neighbours, _ = nearest(large.positions, small.positions, IN_CONTACT)
    places = small.positions[neighbours >= 0]
    return np.column_stack([places, np.tile([AT_ATOM * length, SLOPE], (len(places), 1))])
