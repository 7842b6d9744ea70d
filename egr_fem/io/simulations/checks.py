"""Checks of a selection and its coordinates against chemistry. Each returns warnings for the user."""

from collections import Counter

import numpy as np
from scipy.spatial import KDTree

from egr_fem.io.formats.text import listing
from egr_fem.io.simulations.boxes import Frame, periodic_pairs
from egr_fem.io.simulations.periodic import CONTACT, LONGEST_BOND, box_fits, pieces_of
from egr_fem.io.simulations.radii import UNKNOWN, VIRTUAL
from egr_fem.io.simulations.topology import Topology
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.errors import InputError

COORDINATION = 3.0
"""An ion is coordinated by the N, O and S atoms within this many Å. K–O has 2.8 Å, and Zn–S has 2.3 Å."""

CAGE = 4
"""An alkali ion counts as bound if this many atoms coordinate it. Free salt touches fewer in passing."""

LONGEST_TO_HYDROGEN = 1.75
"""No hydrogen is further from its atom than this many Å. S–H has 1.34 Å, and Se–H has 1.46 Å."""

LONGEST_ORGANIC = 2.0
"""No bond among C, N and O is longer than this many Å. C–C has 1.53 Å."""

WHOLE_CHARGE = 0.1
"""The rounded charges of whole molecules add up to a whole number of e within this."""

LISTED = 6
"""A message names at most this many ions, or kinds of residues."""

_ALKALI = ("Li", "Na", "K", "Rb", "Cs")


def residue_counts(topology: Topology, atoms: Mask) -> str:
    """Return words such as "870 WAT, 1 Na+" for the residues to which these `atoms` (n,) belong."""
    firsts = np.unique(topology.residues[atoms], return_index=True)[1]
    counts = Counter(topology.atoms.residues[atoms][firsts].tolist())
    words = [f"{count:,} {name}" for name, count in counts.most_common(LISTED)]
    return ", ".join(words + ["others"] * (len(counts) > LISTED))


def cut_bonds(topology: Topology, groups: list[Indices]) -> tuple[str, ...]:
    """Warn of bonds that leave the selection or join the partners, and else of a fractional net charge."""
    labels = np.zeros(len(topology.atoms), int)
    for number, rows in enumerate(groups, 1):
        labels[rows] = number
    ends = labels[topology.bonds]
    is_cut = ends[:, 0] != ends[:, 1]
    warnings = []
    if len(bonds := topology.bonds[is_cut & (ends.min(axis=1) == 0)]):
        warnings.append(f"the selection cuts {_bond_words(topology, bonds)}; the open ends are not capped")
    if len(bonds := topology.bonds[is_cut & (ends.min(axis=1) > 0)]):
        warnings.append(
            f"the partners are joined by {_bond_words(topology, bonds)}; they cannot come apart, so their "
            "binding energy has no physical meaning"
        )
    if warnings or not topology.is_simulated:
        return tuple(warnings)
    names = ("the first partner", "the second partner") if len(groups) == 2 else ("the chosen atoms",)
    charges = (topology.atoms.charges[rows].sum() for rows in groups)
    return tuple(
        f"the charges of {name} add up to {charge:.3f}, which is not a whole number"
        for name, charge in zip(names, charges, strict=True)
        if abs(charge - round(charge)) > WHOLE_CHARGE
    )


def bound_ions(topology: Topology, kept: Mask, frame: Frame, flags: str) -> tuple[str, ...]:
    """Warn of cations that the `kept` atoms (n,) coordinate, but that are left out. `flags` can keep them."""
    # A polarizable ion shares its charge with its Drude particle.
    charges = np.bincount(topology.residues, topology.atoms.charges)[topology.residues]
    is_cation = topology.solvent()[1] & ~kept & (charges > 0) & (topology.elements != VIRTUAL)
    is_alkali = np.isin(topology.elements, _ALKALI) | (charges <= 1) & (topology.elements == UNKNOWN)
    warnings = []
    if (unseen := is_cation & ~is_alkali & ~topology.in_frames).any():
        warnings.append(
            f"the frames do not hold the metal ions {residue_counts(topology, unseen)}; "
            "if the molecule binds them, the energies are far off without them"
        )
    donors = kept & np.isin(topology.elements, ("N", "O", "S"))
    neighbors = _neighbor_counts(topology, frame, is_cation, donors, COORDINATION)
    bound = np.flatnonzero(neighbors >= np.where(is_alkali, CAGE, 1))
    if len(bound):
        names = listing([topology.atoms.describe(ion) for ion in bound.tolist()], LISTED)
        warnings.append(
            f"ions that the molecule binds were left out: {names}; name them in {flags} to keep them"
        )
    return tuple(warnings)


def bystanders(topology: Topology, kept: Mask, implicit: Mask, frame: Frame) -> tuple[str, ...]:
    """Warn of molecules, such as cofactors, that touch the `kept` atoms (n,) but were left out.

    The `implicit` atoms (n,), for which the medium stands, do not count.
    """
    molecules = pieces_of(topology.links(), len(kept))
    others = ~(implicit | np.isin(molecules, molecules[kept]))
    touching = _neighbor_counts(topology, frame, others, kept, CONTACT) > 0
    if not touching.any():
        return ()
    return (
        "these residues touch the partners, but belong to neither and were left out: "
        + residue_counts(topology, touching),
    )


def partners_apart(positions: Floats, first: int) -> tuple[str, ...]:
    """Warn if the `first` of the `positions` (n, 3) do not touch the others."""
    gap = KDTree(positions[:first]).query(positions[first:])[0].min()
    return (f"the partners do not touch: their nearest atoms are {gap:.1f} Å apart",) if gap > CONTACT else ()


def bond_lengths(
    topology: Topology, bonds: Indices, positions: Floats, boxes: tuple[Floats, ...]
) -> tuple[str, ...]:
    """Check the lengths of `bonds` (b, 2) at `positions` (n, 3), and warn of those that are stretched.

    Raises:
        InputError: If a molecule falls apart without the bonds that are longer than any real one, or if it
            is bonded to its own image in one of the `boxes`.
    """
    lengths = np.linalg.norm(positions[bonds[:, 0]] - positions[bonds[:, 1]], axis=1)
    count = len(positions)

    def longest(among: Mask) -> str:
        index = np.where(among, lengths, 0).argmax()
        first, second = map(topology.atoms.describe, bonds[index])
        return f"{first} and {second} are bonded, but {lengths[index]:.1f} Å apart"

    is_long = lengths > LONGEST_BOND
    if is_long.any() and pieces_of(bonds[~is_long], count).max() > pieces_of(bonds, count).max():
        cause = (
            "the frame was fitted while its box cut"
            if boxes
            else "a periodic box that the file does not give cuts"
        )
        raise InputError(
            f"the coordinates do not match the topology: {longest(is_long)}. "
            f"The atoms are in another order, or {cause} the molecule"
        )
    shortest_period = min((np.linalg.norm(box, axis=1).min() for box in boxes), default=np.inf)
    if (is_long & (lengths > shortest_period - LONGEST_BOND)).any():
        raise InputError(
            f"{longest(is_long)}: the molecule is bonded to its own periodic image, and only a finite one "
            "can be solved"
        )
    if is_long.any():
        return (
            f"{longest(is_long)}; the molecule is whole without this bond, which was taken for a restraint",
        )
    # Constraints on angles are listed as bonds too, so a hydrogen is judged by its shortest bond.
    shortest = np.full(count, np.inf)
    np.minimum.at(shortest, bonds.ravel(), np.repeat(lengths, 2))
    ends = topology.elements[bonds]
    is_stretched = ((ends == "H") & (shortest[bonds] > LONGEST_TO_HYDROGEN)).any(axis=1)
    is_stretched |= np.isin(ends, ("C", "N", "O")).all(axis=1) & (lengths > LONGEST_ORGANIC)
    if is_stretched.any():
        return (f"{longest(is_stretched)}; the structure is strained, or its atoms are in another order",)
    return ()


def _bond_words(topology: Topology, bonds: Indices) -> str:
    first, second = map(topology.atoms.describe, bonds[0])
    return f"the bond of {first} and {second}" + (f" and {len(bonds) - 1} more" if len(bonds) > 1 else "")


def _neighbor_counts(topology: Topology, frame: Frame, centers: Mask, others: Mask, cutoff: float) -> Indices:
    """Return how many of the `others` (n,) have an image within `cutoff` Å of each of the `centers` (n,)."""
    is_placed = np.isfinite(frame.positions).all(axis=1)
    rows = np.flatnonzero(centers & is_placed)
    near = frame.positions[others & is_placed]
    counts = np.zeros(len(centers), int)
    if not len(rows) or not len(near):
        return counts
    counts[rows] = KDTree(near).query_ball_point(frame.positions[rows], cutoff, return_length=True)
    for box in frame.boxes:
        pairs = periodic_pairs(frame.positions[rows], near, box, cutoff)
        if pairs.shifts.any() and box_fits(topology, frame, box):
            counts[rows] = np.bincount(pairs.first, minlength=len(rows))
            break
    return counts
