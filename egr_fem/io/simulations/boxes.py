"""Periodic boxes, each an array (3, 3) whose rows are its vectors in Å, and distances across them."""

from itertools import product
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from MDAnalysis.lib.mdamath import triclinic_vectors
from scipy.spatial import KDTree

from egr_fem.runtime.arrays import Floats, Indices

THINNEST_BOX = 5.0
"""A box that is thinner than this many Å is a placeholder, like the cube of 1 Å in a PDB file."""

NEIGHBOR_CELLS = np.array(list(product((0, -1, 1), repeat=3)))
"""The shifts (27, 3), in box vectors, to a cell itself and to the cells around it."""

type Angles = tuple[float, float, float]


class Frame(NamedTuple):
    """One set of coordinates.

    Attributes:
        positions: The positions (n, 3) in Å.
        boxes: The boxes that the file may mean, the likeliest first. Most formats give one or none.
        time: The time in ps, or NaN if the file does not state it.
    """

    positions: Floats
    boxes: tuple[Floats, ...] = ()
    time: float = np.nan


class Pairs(NamedTuple):
    """Pairs (p,) of atoms. `second` lies `distances` Å from `first` after `shifts` (p, 3) box vectors."""

    first: Indices
    second: Indices
    shifts: Indices
    distances: Floats


def box_from(lengths: npt.ArrayLike, angles: npt.ArrayLike) -> Floats:
    """Return the box with a along x and b in the xy plane. It is zero if no box has these angles."""
    with np.errstate(invalid="ignore"):
        return triclinic_vectors(np.concatenate([lengths, angles], dtype=float), dtype=np.float64)


def angles_of(box: Floats) -> Angles:
    """Return the angles (α, β, γ) between the vectors of a box, in degrees."""
    a, b, c = box / np.linalg.norm(box, axis=1)[:, None]
    alpha, beta, gamma = np.degrees(np.arccos([b @ c, a @ c, a @ b])).tolist()
    return alpha, beta, gamma


def upright(box: Floats) -> Floats:
    """Return the same box, rotated so that a lies along x and b in the xy plane."""
    return np.linalg.cholesky(box @ box.T)


def real_boxes(*candidates: Floats) -> tuple[Floats, ...]:
    """Return those of the `candidates` that can be the box of a simulation."""
    solid = (box for box in candidates if np.isfinite(box).all() and np.linalg.det(box) > 0)
    return tuple(box.astype(float) for box in solid if _heights(box).min() >= THINNEST_BOX)


def whole_vectors(offsets: Floats, box: Floats) -> Floats:
    """Return how many of each box vector (..., 3) are in `offsets` that would be short without them."""
    return np.rint(offsets @ np.linalg.inv(box))


def periodic_pairs(first: Floats, second: Floats, box: Floats, cutoff: float) -> Pairs:
    """Return the pairs of one of the `first` positions (n, 3) and an image of one of the `second` (m, 3).

    Only pairs within `cutoff` Å count, which must not exceed `THINNEST_BOX`. The box may be rotated.
    """
    inverse = np.linalg.inv(box)
    first_cells = np.floor(first @ inverse)
    second_cells = np.floor(second @ inverse)
    fractions = second @ inverse - second_cells
    # Only the images that lie within the cutoff of the central cell can have a partner in it.
    margins = cutoff / _heights(box)
    is_near = [(np.abs(fractions + shift - 0.5) <= 0.5 + margins).all(axis=1) for shift in NEIGHBOR_CELLS]
    cells, rows = np.nonzero(is_near)
    images = KDTree((fractions[rows] + NEIGHBOR_CELLS[cells]) @ box)
    found = KDTree(first - first_cells @ box).sparse_distance_matrix(images, cutoff, output_type="ndarray")
    partners = rows[found["j"]]
    shifts = NEIGHBOR_CELLS[cells[found["j"]]] - second_cells[partners] + first_cells[found["i"]]
    return Pairs(found["i"], partners, shifts.astype(int), found["v"])


def _heights(box: Floats) -> Floats:
    """Return the distances (3,) between the opposite faces of a box."""
    return 1 / np.linalg.norm(np.linalg.inv(box), axis=0)
