"""The regular grid on which the potential is written for molecular viewers."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from egr_fem.model.atoms import Atoms
from egr_fem.runtime.errors import InputError

MARGIN = 10.0
"""The grid extends this far beyond the atoms, in Å, to hold the isosurfaces that viewers draw."""

MOST_POINTS = 1e8
"""The largest number of points in a grid. It takes 0.8 GB on each rank, and more on disk."""

HEADROOM = 1.05
"""This factor enlarges the spacing that an error suggests, so that it still works after rounding."""


class RegularGrid(NamedTuple):
    """The points origin + spacing × (i, j, k), for all indices below `shape`.

    Attributes:
        origin: The position (3,) of the first point, in Å.
        spacing: The distance between neighbouring points, in Å.
        shape: The number (3,) of points along each axis.
    """

    origin: npt.NDArray[np.float64]
    spacing: float
    shape: npt.NDArray[np.int64]


def grid_around(atoms: Atoms, spacing: float) -> RegularGrid:
    """Return a grid of this `spacing`, in Å, that covers the `atoms` and `MARGIN` around them."""
    reach = atoms.radii[:, None] + MARGIN
    low = (atoms.positions - reach).min(axis=0)
    high = (atoms.positions + reach).max(axis=0)
    shape = np.ceil((high - low) / spacing) + 1
    if shape.prod() > MOST_POINTS:
        coarser = HEADROOM * spacing * np.cbrt(shape.prod() / MOST_POINTS)
        raise InputError(
            f"a grid of spacing {spacing:g} would have {shape.prod():.2g} points, "
            f"and the limit is {MOST_POINTS:.0e}; a spacing of {coarser:.2g} would do"
        )
    # The grid is a little larger than the box, by the same amount on either side.
    origin = (low + high - spacing * (shape - 1)) / 2
    return RegularGrid(origin, spacing, shape.astype(np.int64))
