"""Find which monomers are bonded and where molecules end, from the geometry and the atoms that are present.

Chain letters and TER records decide only between an end and a gap, since programs use them so loosely.
"""

import math
import re
import string
from itertools import pairwise

import numpy as np

from egr_fem.io.structures.monomers import Monomer
from egr_fem.io.structures.nomenclature import AMINO_ACIDS, CAPS, D_AMINO_ACIDS, NUCLEOTIDES
from egr_fem.io.structures.notes import Notes
from egr_fem.runtime.errors import InputError

LONGEST_BOND = 2.0
"""Closer atoms are bonded, in Å. C-N has 1.33 and O-P 1.6, and atoms that are not bonded stay 2.5 apart."""

SAME_RESIDUE = 2.5
"""Closer α-carbons or C1′ atoms, in Å, are two copies of one residue. Distinct ones stay 2.8 apart."""

_BONDS = (("C", "N"), ("O3'", "P"))
_LETTERS = string.ascii_uppercase + string.ascii_lowercase


def link(monomers: list[Monomer], notes: Notes) -> None:
    """Set the bonded neighbors of each monomer, and whether it starts or ends a molecule.

    Args:
        monomers: All monomers, in their file's order. They are changed in place.
        notes: The record that receives a note for each gap in a chain.
    """
    _refuse_copies(monomers)
    for tail, head in _BONDS:
        _bond(monomers, tail, head)
    for monomer in monomers:
        if monomer.kind in CAPS:
            neighbor = monomer.following if monomer.kind == "ACE" else monomer.previous
            if neighbor is None or not neighbor.kind:
                monomer.kind = ""
        monomer.is_first = monomer.previous is None
        monomer.is_last = monomer.following is None
    linked = [monomer for monomer in monomers if monomer.kind or monomer.previous or monomer.following]
    for before, after in pairwise(linked):
        if before.following is None and after.previous is None and _is_gap(before, after):
            _note_gap(before, after, notes)
            before.is_last = False
            after.is_first = False
    for monomer in monomers:
        if monomer.kind in NUCLEOTIDES:
            # Only the two ends of a strand together have a whole charge, so every piece gets both.
            monomer.is_first = monomer.previous is None or not monomer.previous.kind
            monomer.is_last = monomer.following is None or not monomer.following.kind


def chain_labels(monomers: list[Monomer]) -> dict[Monomer, str]:
    """Return each monomer's chain, or else its segment, or else a letter for its molecule."""
    stated = {monomer: monomer.residue.first.chain or monomer.residue.first.segment for monomer in monomers}
    taken = set(stated.values())
    free = [letter for letter in _LETTERS if letter not in taken] or [""]
    labels = {}
    molecule = -1
    for monomer, label in stated.items():
        if not label and monomer.kind and monomer.is_first:
            molecule += 1
        labels[monomer] = "".join(label.split()) or free[max(molecule, 0) % len(free)]
    return labels


def _bond(monomers: list[Monomer], tail: str, head: str) -> None:
    """Link each monomer whose atom `tail` is bonded to the atom `head` of another."""
    for before, after in pairwise(monomers):
        start = before.position(tail)
        end = after.position(head)
        if start and end and math.dist(start, end) < LONGEST_BOND:
            before.following = after
            after.previous = before
    # Any remaining bond closes a ring, or joins residues that were written out of order.
    open_heads = [monomer for monomer in monomers if monomer.previous is None and head in monomer.heavy]
    if not open_heads:
        return
    heads = np.array([monomer.position(head) for monomer in open_heads])
    for before in monomers:
        if before.following is None and tail in before.heavy:
            distances = np.linalg.norm(heads - before.heavy[tail].position, axis=1)
            after = open_heads[distances.argmin()]
            if distances.min() < LONGEST_BOND and after is not before and after.previous is None:
                before.following = after
                after.previous = before


def _is_gap(before: Monomer, after: Monomer) -> bool:
    """Tell whether two monomers that follow each other without a bond belong to one molecule."""
    one = before.residue.first
    other = after.residue.first
    if (one.chain, one.segment, one.piece) != (other.chain, other.segment, other.piece):
        return False
    step = _step(before, after)
    if step is not None and step < 0:
        return False
    if step != 1 and (_is_free(before) or _is_free(after)):
        return False
    if before.kind in NUCLEOTIDES or after.kind in NUCLEOTIDES:
        return "O3'" in before.heavy and "P" in after.heavy and not before.protons("O3'")
    ends = "OXT" in before.heavy or before.kind in ("NME", "NHE")
    starts = after.protons("N") > (after.kind != "PRO") or after.kind == "ACE"
    return not (ends or starts)


def _is_free(monomer: Monomer) -> bool:
    """Tell whether an unbonded amino acid is a molecule of its own, and not a residue between two gaps."""
    is_alone = monomer.kind in AMINO_ACIDS and monomer.previous is None and monomer.following is None
    first = monomer.residue.first
    # The PDB writes selenomethionine and D-amino acids as HETATM even within a chain.
    is_marked = first.hetero and first.residue not in ("MSE", *D_AMINO_ACIDS)
    return is_alone and ("OXT" in monomer.heavy or is_marked)


def _step(before: Monomer, after: Monomer) -> int | None:
    """Return the difference between two residue numbers, or None unless both are decimal."""
    one, other = (re.match(r"-?\d+", monomer.residue.first.number) for monomer in (before, after))
    return int(other[0]) - int(one[0]) if one and other else None


def _note_gap(before: Monomer, after: Monomer, notes: Notes) -> None:
    treatment = "solved as the ends of two strands" if after.kind in NUCLEOTIDES else "left without a charge"
    if _step(before, after) in (0, 1):
        cause = (
            f"a chain has a break although its numbers go on, and the loose ends are {treatment}; "
            "put TER between two molecules, and make one whole if a periodic box has cut it"
        )
    else:
        cause = f"a chain has a gap where residues are missing, and the loose ends are {treatment}"
    notes.add(cause, f"between {before} and {after}")


def _refuse_copies(monomers: list[Monomer]) -> None:
    """Refuse a residue that lies on top of itself, as in frames that were joined without MODEL records."""
    seen: dict[str, tuple[float, ...]] = {}
    for monomer in monomers:
        center = monomer.position("CA") or monomer.position("C1'")
        if center is None or not monomer.kind:
            continue
        earlier = seen.get(str(monomer))
        if earlier and math.dist(earlier, center) < SAME_RESIDUE:
            raise InputError(
                f"{monomer} occurs twice in one place; if these are frames, put each between MODEL and ENDMDL"
            )
        seen[str(monomer)] = center
