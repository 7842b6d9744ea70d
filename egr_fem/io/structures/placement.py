"""Place a ligand on each of its copies in a structure, or else where its own file has it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from egr_fem.geometry.rotations import best_rotation
from egr_fem.io.structures.ligand import Ligand
from egr_fem.io.structures.monomers import LONGEST_HYDROGEN_BOND
from egr_fem.io.structures.nomenclature import standard_name
from egr_fem.io.structures.notes import Notes
from egr_fem.io.structures.residues import Residue
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.arrays import Floats

COINCIDENT = 0.4
"""An atom this close to one of the ligand's, in Å, is the same atom, perhaps after a minimization."""

OVERLAP = 1.8
"""The heavy atoms of two molecules are never closer than this, in Å."""

BOND = 1.9
"""Two heavy atoms of a ligand are bonded if they are closer than this, in Å."""

STRETCH = 0.3
"""The length of a bond differs by less than this between two copies of a molecule, in Å."""

DETACHED = 8.0
"""A ligand that is further than this from every atom, in Å, is not bound."""


@dataclass(frozen=True)
class Placement:
    """A ligand's atoms, and the residues of the structure that they replace."""

    atoms: Atoms
    replaced: list[Residue]


def place(ligand: Ligand, residues: list[Residue], notes: Notes) -> list[Placement]:
    """Return each copy of a ligand that is to be solved.

    Args:
        ligand: The molecule of the MOL2 file.
        residues: The residues of the structure, which may include copies of the ligand.
        notes: The record that receives a note wherever the structure and the MOL2 file disagree.
    """
    heavy = ligand.atoms.positions[ligand.is_heavy]
    copies = [residue for residue in residues if _has_same_atoms(residue, ligand)]
    placements = [Placement(_moved_onto(ligand, copy), [copy]) for copy in copies]
    if placements and not any(_distances(copy, heavy).max() < COINCIDENT for copy in copies):
        for copy in copies:
            notes.add("the ligand is solved where the structure has it, not where its MOL2 file does", copy)
    covered = [residue for residue in residues if _is_covered(residue, heavy)]
    if not copies or (covered and not set(covered) & set(copies) and _fills(covered, heavy)):
        placements.append(Placement(ligand.atoms, covered))
        if not _fills(covered, heavy):
            for residue in covered:
                notes.leave_out("the ligand takes the place of other atoms", residue, residue.names)
    for placement in placements:
        stated = sum(site.is_hydrogen for residue in placement.replaced for site in residue.sites)
        if stated not in (0, ligand.elements.count("H")):
            notes.add(
                "the ligand has the hydrogens of its MOL2 file, not the structure's", placement.replaced[0]
            )
    return placements


def note_contacts(ligand: Ligand, placement: Placement, others: Floats, notes: Notes) -> None:
    """Note a ligand that was added to a structure and clashes with it, or is far from it.

    Args:
        ligand: The molecule of the MOL2 file.
        placement: Where the ligand is solved. One that replaces a residue is not checked.
        others: The positions of the structure's heavy atoms, (n, 3), in Å.
        notes: The record that receives the note.
    """
    heavy = placement.atoms.positions[ligand.is_heavy]
    if placement.replaced or not len(others) or not len(heavy):
        return
    nearest = min(np.linalg.norm(others - position, axis=1).min() for position in heavy)
    if not OVERLAP <= nearest <= DETACHED:
        notes.add(f"the ligand is {nearest:.1f} Å from the structure; are both files in the same frame?")


def _is_polymer(residue: Residue) -> bool:
    return bool(standard_name(residue.first.residue)) and not residue.first.hetero


def _distances(residue: Residue, heavy: Floats) -> Floats:
    """Return how far each heavy atom of `residue` is from the nearest of `heavy`."""
    own = np.array([site.position for site in residue.heavy]).reshape(-1, 1, 3)
    return np.linalg.norm(own - heavy, axis=2).min(axis=1, initial=np.inf)


def _is_covered(residue: Residue, heavy: Floats) -> bool:
    """Tell whether the ligand lies on `residue`. A misplaced ligand must not replace a protein's residue."""
    distances = _distances(residue, heavy)
    if _is_polymer(residue) or len(distances) == 1:
        return bool(len(distances) and (distances < COINCIDENT).all())
    return 2 * int((distances < OVERLAP).sum()) > len(distances)


def _fills(residues: list[Residue], heavy: Floats) -> bool:
    """Tell whether `residues` consist of exactly the ligand's heavy atoms, at the same positions."""
    distances = np.concatenate([[], *(_distances(residue, heavy) for residue in residues)])
    return len(distances) == len(heavy) and bool((distances < COINCIDENT).all())


def _has_same_atoms(residue: Residue, ligand: Ligand) -> bool:
    """Tell whether `residue` has the ligand's heavy atoms by name, and its bonds between them."""
    is_heavy = ligand.is_heavy
    names = np.strings.upper(ligand.atoms.names[is_heavy]).tolist()
    stated = {site.name: site.position for site in residue.heavy}
    if _is_polymer(residue) or len(stated) != len(residue.heavy) or sorted(stated) != sorted(names):
        return False
    own = ligand.atoms.positions[is_heavy]
    there = np.array([stated[name] for name in names])
    before, after = (np.linalg.norm(points[:, None] - points, axis=-1) for points in (own, there))
    return bool(names) and bool((np.abs(after - before)[before < BOND] < STRETCH).all())


def _moved_onto(ligand: Ligand, residue: Residue) -> Atoms:
    """Move the ligand onto `residue`. A hydrogen that the residue lacks follows the nearest heavy atoms."""
    atoms = ligand.atoms
    names = np.strings.upper(atoms.names).tolist()
    stated = {site.name: site.position for site in residue.sites}
    is_heavy = ligand.is_heavy
    heavy = np.flatnonzero(is_heavy)
    positions = atoms.positions.copy()
    positions[heavy] = [stated[names[index]] for index in heavy]
    has_all = sorted(names) == sorted(residue.names) and len(stated) == len(names)
    for index in np.flatnonzero(~is_heavy):
        bearer = heavy[np.linalg.norm(atoms.positions[heavy] - atoms.positions[index], axis=1).argmin()]
        if has_all and math.dist(stated[names[index]], positions[bearer]) < LONGEST_HYDROGEN_BOND:
            positions[index] = stated[names[index]]
            continue
        near = heavy[np.linalg.norm(atoms.positions[heavy] - atoms.positions[bearer], axis=1).argsort()[:4]]
        before = atoms.positions[near] - atoms.positions[bearer]
        after = positions[near] - positions[bearer]
        # Bonded atoms count most, since further ones may have turned about a bond.
        weights = np.where(np.linalg.norm(before, axis=1) < BOND, 1, 0.01)
        offset = atoms.positions[index] - atoms.positions[bearer]
        positions[index] = positions[bearer] + offset @ best_rotation(before, after, weights)
    return replace(atoms, positions=positions)
