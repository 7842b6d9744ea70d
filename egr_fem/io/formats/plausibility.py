"""Detect signs that a file does not hold the molecule that its user meant.

The signs are coordinates in the wrong unit, placeholders for charges or radii, and a molecule that a periodic
box has cut. Every run makes these checks, so they compare only consecutive atoms, and use NumPy alone.
"""

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.errors import InputError

FEWEST_ATOMS = 3
"""A file with fewer atoms holds ions or idealized spheres, whose sizes and charges may be anything."""

NANOMETRE_STEP = 0.5
"""A smaller median distance between consecutive atoms shows nm. A molecule has 1 to 3 Å, or 0.1 to 0.3 nm."""

NANOMETRE_RADIUS = 0.5
"""If all radii are below this, they are in nm. Every set gives carbon more than 1 Å, and less than 0.3 nm."""

LONGEST_STEP = 15.0
"""Atoms of one residue that are further apart than this, in Å, have been separated by a periodic box.

No two atoms of a standard residue are more than 12 Å apart, and few boxes are smaller than 20 Å.
"""

PARTIAL_CHARGE = 0.4
"""An α-carbon has less charge than this, in e. An ion or the bead of a charged residue has more."""

_ELEMENTS = list("HCNOPS")
_BACKBONES = (("N", "CA", "C"), ("C4'", "C3'", "O3'"))
_LAST_ATOMS = ("OXT", "OT", "OT2", "OC2", "O2", "NT")
# Guanosine has 34 atoms. A residue with more than this may be a lipid or a whole molecule.
_STANDARD_SIZE = 40


def doubts(atoms: Atoms) -> tuple[str, ...]:
    """Return a warning for each sign that `atoms` are not what their user meant.

    Args:
        atoms: The atoms, with the names from their file. Atoms without names are taken for idealized
            spheres, and are not checked.

    Raises:
        InputError: If the coordinates are in nanometres.
    """
    if _has_only_alpha_carbons(atoms):
        return ("there are only α-carbons (CA), with their partial charges; the other atoms are missing",)
    elements = np.strings.lstrip(atoms.names, "0123456789").astype("U1")
    is_named = np.isin(elements, _ELEMENTS)
    if is_named.sum() < FEWEST_ATOMS or len(set(elements[is_named].tolist())) < 2:
        return ()
    # Points without a radius, such as lone pairs or the charges inside a sphere, may be close together.
    refuse_nanometres(atoms.positions[is_named & (atoms.radii > 0)])
    return (*_placeholders(atoms), *_periodic_cuts(atoms))


def refuse_nanometres(positions: Floats) -> None:
    """Raise an InputError if consecutive atoms are so close that their coordinates must be in nm.

    Args:
        positions: The coordinates, (n, 3), in the file's order. They should be in Å.
    """
    if len(positions) < FEWEST_ATOMS:
        return
    steps = np.sort(np.linalg.norm(np.diff(positions, axis=0), axis=1))
    median = steps[len(steps) // 2]
    if 0 < median < NANOMETRE_STEP:
        raise InputError(
            f"the coordinates seem to be in nm, since neighboring atoms are only {median:.2f} apart; "
            "multiply them by 10 to give Å"
        )


def _has_only_alpha_carbons(atoms: Atoms) -> bool:
    """Tell whether these are only the α-carbons of an all-atom model, and not coarse-grained beads."""
    if len(atoms) < FEWEST_ATOMS or (atoms.names != "CA").any():
        return False
    return bool(0 < np.abs(atoms.charges).max() < PARTIAL_CHARGE)


def _placeholders(atoms: Atoms) -> list[str]:
    """Warn if the charges are all zero, or the radii are all equal or in nm."""
    warnings = []
    if not atoms.charges.any():
        warnings.append("all charges are zero, so every energy will be; was the file written without them?")
    largest = atoms.radii.max()
    if largest > 0 and (atoms.radii == largest).all():
        warnings.append(f"all radii are the same, {largest:g} Å, whatever the element; is it a placeholder?")
    elif 0 < largest < NANOMETRE_RADIUS:
        warnings.append(f"the largest radius is {largest:g} Å; if the radii are in nm, multiply them by 10")
    return warnings


def _periodic_cuts(atoms: Atoms) -> list[str]:
    """Warn if atoms that must be close are not, as when each was wrapped into a periodic box by itself."""
    labels = (atoms.residue_ids, atoms.residues, atoms.chains)
    is_new = np.any([label[1:] != label[:-1] for label in labels], axis=0)
    residue = np.concatenate([[0], np.cumsum(is_new)])
    pairs = np.concatenate([_close_pairs(atoms, residue, backbone) for backbone in _BACKBONES])
    lengths = np.linalg.norm(atoms.positions[pairs[:, 0]] - atoms.positions[pairs[:, 1]], axis=1)
    if not (lengths > LONGEST_STEP).any():
        return []
    first, second = (atoms.describe(index) for index in pairs[lengths.argmax()].tolist())
    return [
        f"{first} and {second} should be close, but are {lengths.max():.1f} Å apart; if a periodic box "
        "has cut the molecule, make it whole first, as `gmx trjconv -pbc mol` or cpptraj's `autoimage` do"
    ]


def _close_pairs(atoms: Atoms, residue: Indices, backbone: tuple[str, str, str]) -> Indices:
    """Return the pairs of atoms, (m, 2), that must be close in the chains with this `backbone`.

    They are consecutive atoms of a residue, and the first backbone atoms of residues that are bonded.
    `residue` is the index of each atom's residue, (n,).
    """
    counts = [np.bincount(residue, atoms.names == name) for name in backbone]
    is_standard = (np.array(counts) == 1).all(axis=0) & (np.bincount(residue) <= _STANDARD_SIZE)
    within = np.flatnonzero(is_standard[residue[1:]] & (residue[1:] == residue[:-1]))

    anchors = np.flatnonzero(is_standard[residue] & (atoms.names == backbone[0]))
    anchors = anchors[np.strings.isdecimal(atoms.residue_ids[anchors])]
    numbers = atoms.residue_ids[anchors].astype(float)
    earlier = anchors[:-1]
    later = anchors[1:]
    linked = (np.diff(numbers) == 1) & (atoms.chains[earlier] == atoms.chains[later])
    if "CA" in backbone:
        linked &= np.bincount(residue, np.isin(atoms.names, _LAST_ATOMS))[residue[earlier]] == 0
    else:
        linked &= np.bincount(residue, atoms.names == "P")[residue[later]] > 0
    return np.concatenate([np.column_stack([within, within + 1]), np.column_stack([earlier, later])[linked]])
