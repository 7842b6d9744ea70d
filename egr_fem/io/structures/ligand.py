"""A molecule from a MOL2 file, with its own charges or else pdb2pqr's, and with pdb2pqr's radii."""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np
from pdb2pqr.ligand import RADII

from egr_fem.io.formats.plausibility import refuse_nanometres
from egr_fem.io.formats.text import listing
from egr_fem.io.structures import ions
from egr_fem.io.structures.atom_types import LONE_PAIR, elements_of
from egr_fem.io.structures.equalization import equalized_charges
from egr_fem.io.structures.lewis import (
    LEAST_LINEAR_ANGLE,
    PLAUSIBLE,
    VALENCES,
    LewisStructure,
    lewis_structure,
)
from egr_fem.io.structures.mol2 import Mol2, read_mol2
from egr_fem.io.structures.notes import Notes
from egr_fem.model.atoms import Atoms
from egr_fem.model.residues import subset
from egr_fem.runtime.arrays import Floats, Mask
from egr_fem.runtime.errors import InputError

ROUNDING = 0.05
"""Charges that were rounded to two or three decimals add up to a whole number within this, in e."""

BORON_RADIUS = 1.92
"""The radius of boron in Å, which Bondi lacks. It is from MDAnalysis, which credits Mantina et al. (2009)."""

WEAKEST_CARBOXYLATE = -0.8
"""The two oxygens of a carboxylate have less charge together, in e. Even Gasteiger's method gives -1.1."""

LEAST_PLANAR_ANGLES = 343.0
"""The three angles of a trigonal carbon add up to more, in degrees. A tetrahedral carbon's add up to 328."""

ISOCYANIDE_BOND = 1.25
"""A carbon whose only neighbor is a nitrogen this close, in Å, has a triple bond. A bare methyl has 1.45."""

LISTED = 6
"""The largest number of atoms that a message names."""

# As in pdb2pqr, the radii of ZAP9 come before Bondi's. Metals have the radii of their ions.
_RADII = ions.RADII | {"B": BORON_RADIUS, LONE_PAIR: 0.0}
_RADII |= {key.upper(): radius for name in ("bondi", "zap9") for key, radius in RADII[name].items()}
_CARBON_NEIGHBORS = {"C.3": 4, "C.2": 3, "C.AR": 3, "C.CAT": 3, "C.1": 2}


@dataclass(frozen=True)
class Ligand:
    """The atoms of a MOL2 file, and the element of each, in capitals."""

    atoms: Atoms
    elements: list[str]

    @property
    def is_heavy(self) -> Mask:
        """Which atoms are neither hydrogens nor lone pairs, (n,)."""
        return ~np.isin(self.elements, ("H", LONE_PAIR))


def read_ligand(path: Path, notes: Notes, model: int | None = None, *, may_choose: bool = False) -> Ligand:
    """Read a molecule from a MOL2 file, give it radii, and check its charges or compute some.

    Args:
        path: The file to read.
        notes: The record that receives a note for each doubt about the charges and the hydrogens.
        model: Which molecule to read, counted from 1. It may be None if there is only one.
        may_choose: Whether the user can choose with `--model`. If not, a second molecule is an error.
    """
    molecule = read_mol2(path, model, may_choose=may_choose)
    elements = elements_of(molecule, _RADII)
    radii = [_radius(molecule, atom, element) for atom, element in enumerate(elements)]
    _refuse_placeholder_coordinates(molecule)
    if molecule.charges.any():
        charges = molecule.charges
        _check_charges(molecule, elements, notes)
    else:
        charges = _computed_charges(molecule, elements, notes)
    atoms = Atoms(
        molecule.positions,
        charges,
        radii,
        names=molecule.names,
        residues=molecule.residues,
        chains=molecule.chains,
        residue_ids=molecule.residue_ids,
    )
    # SYBYL draws lone pairs that have no charge, and so no effect.
    kept = np.flatnonzero((atoms.charges != 0) | (atoms.radii > 0))
    return Ligand(subset(atoms, kept), [elements[atom] for atom in kept])


def _radius(molecule: Mol2, atom: int, element: str) -> float:
    kind = molecule.types[atom]
    if element not in _RADII:
        raise molecule.error_at(atom, f"no radius is known for an atom of type {kind}")
    return _RADII.get(kind.upper(), _RADII[element]) if "." in kind else _RADII[element]


def _refuse_placeholder_coordinates(molecule: Mol2) -> None:
    """Refuse a molecule in nm, or one that was converted from SMILES without building its geometry."""
    if len(molecule.names) > 1 and not np.ptp(molecule.positions, axis=0).any():
        raise InputError(f"all atoms of {molecule.path} are in one place; build its coordinates first")
    try:
        refuse_nanometres(molecule.positions)
    except InputError as problem:
        raise InputError(f"{molecule.path}: {problem}") from None


def _check_charges(molecule: Mol2, elements: list[str], notes: Notes) -> None:
    """Note each sign that the file's own charges are not those of the molecule that it describes."""
    name = molecule.path.name
    total = molecule.charges.sum()
    is_whole = abs(total - round(total)) <= ROUNDING
    if not is_whole:
        notes.add(f"the charges of {name} add up to {total:.3f}, which is not a whole number")
    if len(elements) > 2 and "H" in elements and not (2 * molecule.charges % 1).any():
        notes.add(f"{name} has only formal charges; set them all to zero to get the partial ones of PEOE")
    bare = [molecule.names[atom] for atom in _bare_carbons(molecule, elements)]
    if "C" in elements and "H" not in elements and (bare or not molecule.bonds):
        notes.add(f"{name} has no hydrogens, and none are added to a ligand")
    elif bare:
        notes.add(f"{name} seems to lack hydrogens, and none are added to a ligand", listing(bare, LISTED))
    elif is_whole and molecule.bonds:
        _check_against_bonds(molecule, elements, notes)


def _check_against_bonds(molecule: Mol2, elements: list[str], notes: Notes) -> None:
    """Note partial charges that fit no plausible Lewis structure, as when an ion was taken for neutral."""
    if not any("." in kind for kind in molecule.types):
        # Amber's programs choose bond orders without regard to the net charge.
        molecule = replace(molecule, bonds=[bond._replace(kind="1") for bond in molecule.bonds])
    best = lewis_structure(molecule, elements)
    if best is None:
        return
    name = molecule.path.name
    remedy = "They are solved as they are; compute them again, or set them all to zero to get those of PEOE"
    total = round(molecule.charges.sum())
    rival = best if best.net_charge == total else lewis_structure(molecule, elements, total)
    if rival is None or rival.cost > best.cost + PLAUSIBLE:
        notes.add(
            f"the charges of {name} add up to {total}, but its atom types and bonds give it a charge of "
            f"{best.net_charge}{_charged_atoms(molecule, best)}. {remedy}"
        )
    elif weak := _uncharged_carboxylates(molecule, elements, best):
        carbons = listing(weak, LISTED)
        notes.add(f"the charges of {name} treat the carboxylate at {carbons} as neutral. {remedy}")


def _uncharged_carboxylates(molecule: Mol2, elements: list[str], structure: LewisStructure) -> list[str]:
    """Name the carbons of carboxylates that lack their charge. A zwitterion's net charge cannot show that."""
    names = []
    for atom, bonded in enumerate(structure.orders):
        oxygens = [other for other in bonded if elements[other] == "O" and len(structure.orders[other]) == 1]
        is_carboxylate = elements[atom] == "C" and len(bonded) == 3 and len(oxygens) == 2
        if is_carboxylate and molecule.charges[oxygens].sum() > WEAKEST_CARBOXYLATE:
            names.append(molecule.names[atom])
    return names


def _computed_charges(molecule: Mol2, elements: list[str], notes: Notes) -> Floats:
    """Return the charges of PEOE, (n,) in e, for a molecule whose file has none."""
    try:
        structure = _required_structure(molecule, elements)
        charges = equalized_charges(molecule, elements, structure)
    except InputError as problem:
        raise InputError(f"{molecule.path} has no charges, and none can be found for it: {problem}") from None
    notes.add(
        f"{molecule.path.name} has no charges, so pdb2pqr's PEOE gave it some, which add up to "
        f"{structure.net_charge}; check that this is its charge{_charged_atoms(molecule, structure)}"
    )
    return charges


def _required_structure(molecule: Mol2, elements: list[str]) -> LewisStructure:
    """Return the Lewis structure, or raise an InputError that says why there is none."""
    for name, element in zip(molecule.names, elements, strict=True):
        if element not in VALENCES:
            raise InputError(f"PEOE has no parameters for {name}, of the element {element.title()}")
    if not molecule.bonds and len(elements) > 1:
        raise InputError("it has no bonds")
    if bare := _bare_carbons(molecule, elements):
        raise InputError(f"{molecule.names[bare[0]]} has too few bonds; are hydrogens missing?")
    structure = lewis_structure(molecule, elements)
    if structure is None:
        raise InputError("no bond orders fit its atoms; is it a radical, or are bonds or hydrogens wrong?")
    return structure


def _bare_carbons(molecule: Mol2, elements: list[str]) -> list[int]:
    """Return the carbons that have fewer neighbors than both their types and their bond angles call for."""
    bare = []
    for atom, bonded in enumerate(molecule.neighbors() if molecule.bonds else []):
        expected = _CARBON_NEIGHBORS.get(molecule.types[atom].upper(), 4)
        if elements[atom] != "C" or len(bonded) >= expected or atom in molecule.formal_charges:
            continue
        angles = sum(molecule.angle(one, atom, other) for one, other in combinations(bonded, 2))
        if len(bonded) == 1:
            length = math.dist(molecule.positions[atom], molecule.positions[bonded[0]])
            is_complete = elements[bonded[0]] == "N" and length < ISOCYANIDE_BOND
        else:
            is_complete = angles > (LEAST_LINEAR_ANGLE if len(bonded) == 2 else LEAST_PLANAR_ANGLES)
        if not is_complete:
            bare.append(atom)
    return bare


def _charged_atoms(molecule: Mol2, structure: LewisStructure) -> str:
    """Return a text such as " (N1 +1, O2 -1)", or "" if no atom has a formal charge."""
    labels = [
        f"{name} {charge:+}" for name, charge in zip(molecule.names, structure.charges, strict=True) if charge
    ]
    return f" ({listing(labels, LISTED)})" if labels else ""
