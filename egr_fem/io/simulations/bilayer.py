"""The lipids of a simulated system, and the height of their bilayer in each frame."""

import numpy as np
from scipy.special import logsumexp

from egr_fem.io.simulations.boxes import Frame
from egr_fem.io.simulations.periodic import Unwrapper, pieces_of
from egr_fem.io.simulations.radii import VIRTUAL
from egr_fem.io.simulations.topology import Topology
from egr_fem.model.residues import bonds_among, neighbor_sums
from egr_fem.runtime.arrays import Floats, Mask
from egr_fem.runtime.errors import InputError

SHORTEST_TAIL = 7
"""A lipid's tail is an unbranched run of at least this many carbons. An aromatic ring has at most six."""

CARBONS_PER_NITROGEN = 10
"""A lipid has at least this many carbons for each nitrogen. A protein with lipid anchors has about four."""

STEROL_CARBONS = range(27, 32)
"""Cholesterol has 27 carbons, ergosterol 28, sitosterol 29, and cholesteryl hemisuccinate 31."""

BRANCHED_LIPIDS = ("PHPC", "DPHP", "DPHPC")
"""Diphytanoyl lipids have no unbranched tail, and so are known by these names of their residues."""

HALF_CORE = 15.0
"""The hydrocarbon core of a bilayer reaches about this many Å from its middle."""

LARGEST_TILT = 15.0
"""The lipids' mean axis may be this many degrees from z. In a small fluid patch it wanders by about 5."""

LEAST_ORDER = 0.4
"""The order parameter ⟨P₂⟩ of the lipids' axes is about 0.8 in a bilayer, and 0 in a vesicle or micelle."""

LARGEST_SPREAD = 18.0
"""The lipids' heights may have this standard deviation in Å. That of one flat bilayer is about 12."""


def lipid_atoms(topology: Topology) -> Mask:
    """Return which atoms (n,) belong to lipids or sterols.

    Force fields have hundreds of names for these, and Amber splits a lipid into three residues. So whole
    molecules are recognized by their bonds. A lipid has at least two tails and little nitrogen, and a sterol
    has four rings, a fitting number of carbons, and otherwise only hydrogen and a little oxygen.
    """
    elements, count = topology.elements, len(topology.atoms)
    is_heavy = ~np.isin(elements, ("H", VIRTUAL))
    is_carbon = elements == "C"
    bonds = topology.bonds[is_heavy[topology.bonds].all(axis=1)]
    molecules = pieces_of(topology.links(), count)

    def total(which: Mask) -> Floats:
        return np.bincount(molecules, which).astype(float)

    in_chain = is_carbon & (neighbor_sums(bonds, is_heavy) <= 2)
    runs = pieces_of(bonds[in_chain[bonds].all(axis=1)], count)
    _, starts, lengths = np.unique(runs, return_index=True, return_counts=True)
    carbons, oxygens, heavy = total(is_carbon), total(elements == "O"), total(is_heavy)
    tails = np.bincount(molecules[starts[lengths >= SHORTEST_TAIL]], minlength=len(heavy))
    rings = np.bincount(molecules[bonds[:, 0]], minlength=len(heavy)) - heavy + 1
    is_lipid = (tails >= 2) & (carbons >= CARBONS_PER_NITROGEN * total(elements == "N"))
    is_sterol = (rings == 4) & np.isin(carbons, STEROL_CARBONS) & (heavy == carbons + oxygens)
    is_sterol &= (oxygens >= 1) & (oxygens <= 4)
    is_named = np.isin(np.strings.upper(topology.atoms.residues), BRANCHED_LIPIDS)
    return (is_lipid | is_sterol)[molecules] | is_named


class Bilayer:
    """The lipids of a `topology`.

    Raises:
        InputError: If the topology has no lipids, or its frames do not hold them.
    """

    def __init__(self, topology: Topology) -> None:
        is_lipid = lipid_atoms(topology) & topology.in_frames & ~np.isin(topology.elements, ("H", VIRTUAL))
        if not is_lipid.any():
            holder = "the topology has" if topology.in_frames.all() else "the frames hold"
            raise InputError(
                f"the membrane's centre is to be taken from the lipids, but {holder} no lipids or sterols; "
                "give its height in Å with --membrane-center"
            )
        self._rows = np.flatnonzero(is_lipid)
        bonds = bonds_among(topology.bonds, self._rows, len(is_lipid))
        self._unwrapper = Unwrapper(bonds, len(self._rows))
        self._molecules = pieces_of(bonds, len(self._rows))
        # With these weights, a molecule's positions add up to the vector from its carbons to its polar atoms.
        is_carbon = topology.elements[self._rows] == "C"
        carbons, others = (np.bincount(self._molecules, kind).clip(1) for kind in (is_carbon, ~is_carbon))
        self._weights = np.where(is_carbon, -1 / carbons[self._molecules], 1 / others[self._molecules])

    def center(self, frame: Frame, solute: Floats) -> tuple[float, tuple[str, ...]]:
        """Return the mean height z in Å of the lipids' heavy atoms, and warnings about their shape.

        Of the bilayer's periodic images, it is that which holds most of the `solute` (n, 3) or is nearest.
        """
        positions = frame.positions[self._rows].astype(float)
        if not np.isfinite(positions).all():
            raise InputError("the position of a lipid is not a finite number")
        heights = positions[:, 2]
        if frame.boxes:
            positions = self._unwrapper.made_whole(positions, frame.boxes[0])
            heights = _in_one_image(heights, np.abs(frame.boxes[0][:, 2]).max(), solute[:, 2])
        return float(heights.mean()), self._shape_warnings(positions, heights)

    def _shape_warnings(self, positions: Floats, heights: Floats) -> tuple[str, ...]:
        """Judge the normal by the axes of whole lipids, which holds for a fitted frame and any patch size."""
        axes = np.column_stack([np.bincount(self._molecules, self._weights * x) for x in positions.T])
        moments, directions = np.linalg.eigh(axes.T @ axes)
        tilt = np.degrees(np.arccos(min(abs(directions[2, -1]), 1.0)))
        if 1.5 * moments[-1] - 0.5 * moments.sum() < LEAST_ORDER * moments.sum():
            return ("the lipids point in all directions, and so form no bilayer across z as the slab does",)
        if tilt > LARGEST_TILT:
            return (
                f"the bilayer does not lie across z as the slab does: its lipids point {tilt:.0f}° away from "
                "z; rotate the frames, or fit them in the xy plane only",
            )
        if heights.std() > LARGEST_SPREAD:
            return (
                f"the lipids' heights scatter by {heights.std():.0f} Å, too much for one flat bilayer; "
                "give the slab's height in Å with --membrane-center",
            )
        return ()


def _in_one_image(heights: Floats, period: float, solute: Floats) -> Floats:
    """Move the lipids' `heights` (m,) by whole periods into one layer, at the `solute`'s heights (n,)."""
    middle = period / (2 * np.pi) * np.angle(np.exp(2j * np.pi * heights / period).sum())
    images = middle + period * (np.rint((solute.mean() - middle) / period) + np.array([0, -1, 1]))
    # A large domain outside the membrane can put the solute's centroid nearer to the wrong image.
    overlaps = logsumexp(-(((solute - images[:, None]) / HALF_CORE) ** 2), axis=1)
    return heights - period * np.rint((heights - images[overlaps.argmax()]) / period)
