"""A ligand from a MOL2 file, with its own charges or else pdb2pqr's, and with pdb2pqr's radii.

pdb2pqr's own reader ignores the charges, and refuses amide bonds, GAFF's types and repeated names.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pdb2pqr.ligand import RADII, peoe
from pdb2pqr.ligand.mol2 import Mol2Atom, Mol2Bond

from egr_fem.io.formats.plausibility import refuse_nanometres
from egr_fem.io.formats.text import NUMBER, line_error, read_lines
from egr_fem.io.structures import ions
from egr_fem.io.structures.notes import Notes
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.errors import InputError

WHOLE = 0.05
"""e. Charges that were rounded to two or three decimals add up to a whole number within this."""

_ATOM = re.compile(
    rf"(\d+) (\S+) ({NUMBER}) ({NUMBER}) ({NUMBER}) ([A-Za-z]\S*)"
    rf"(?: (-?\d+)(?: (\S+)(?: ({NUMBER})(?: [A-Za-z*|]+)?)?)?)?"
)
_BOND = re.compile(r"\d+ (\d+) (\d+) (\w+)(?: \S+)?")
_BOND_TYPES = {"1": "single", "am": "single", "2": "double", "3": "triple", "ar": "aromatic"}
# ZAP9 before Bondi, as pdb2pqr has it; then metals.
_RADII = ions.RADII | {key.upper(): size for name in ("bondi", "zap9") for key, size in RADII[name].items()}

type Rows = list[tuple[int, str]]


@dataclass(frozen=True)
class Ligand:
    """The atoms of a MOL2 file, and the element of each, in capitals."""

    atoms: Atoms
    elements: list[str]


def read_ligand(path: Path, notes: Notes, model: int | None = None, *, may_choose: bool = False) -> Ligand:
    """Read the one molecule in the file at `path`."""
    sections = _sections(path)
    rows = [
        _fields(_ATOM, row, path, "an atom needs its number, name, x, y, z and type")
        for row in sections["ATOM"]
    ]
    serials, names, x, y, z, types, numbers, residues, texts = zip(*rows, strict=True)
    if any(texts) and not all(texts):
        index, line = sections["ATOM"][texts.index("")]
        raise line_error(path, index + 1, "this atom has no charge, although others have", line)
    bonds = _bonds(sections.get("BOND", []), serials, path)
    elements = [_element(kind, name) for kind, name in zip(types, names, strict=True)]
    radii = []
    for row, kind, element in zip(sections["ATOM"], types, elements, strict=True):
        if element not in _RADII:
            raise line_error(path, row[0] + 1, f"no radius is known for an atom of type {kind}", row[1])
        radii.append(_RADII.get(kind.upper(), _RADII[element]) if "." in kind else _RADII[element])
    positions = np.array([x, y, z], float).T
    refuse_nanometres(positions)
    charges = [float(text or 0) for text in texts]
    if not any(charges):
        charges = _equalized(names, types, bonds, path)
        cause = f"{path.name} has no charges, so pdb2pqr's PEOE gave it some"
        notes.add(f"{cause}, which add up to {round(sum(charges))}; check that this is its charge")
    elif abs(sum(charges) - round(sum(charges))) > WHOLE:
        notes.add(f"the charges of {path.name} add up to {sum(charges):.3f}, which is not a whole number")
    if "C" in elements and "H" not in elements:
        notes.add(f"{path.name} has no hydrogens, and none are added to a ligand")
    labels = [re.sub(r"(?<=^[A-Z]{3})\d+$|\W", "", residue)[:4] for residue in residues]
    atoms = Atoms(
        positions,
        charges,
        radii,
        names=names,
        residues=[label if label[:1].isalpha() or len(label) == 3 else "LIG" for label in labels],
        residue_ids=[number or "1" for number in numbers],
    )
    return Ligand(atoms, elements)


def _sections(path: Path) -> dict[str, Rows]:
    """Return the index and text of each line by its section, once the counts show that none is lost."""
    sections: dict[str, Rows] = {}
    rows: Rows = []
    for index, line in enumerate(read_lines(path)):
        text = " ".join(line.split())
        if text.upper().startswith("@<TRIPOS>"):
            name = text[9:].upper()
            if name in sections and name in ("MOLECULE", "ATOM"):
                raise line_error(path, index + 1, "a second molecule starts here; keep only one", line)
            rows = sections.setdefault(name, [])
        elif text and not text.startswith("#"):
            rows.append((index, text))
    if not sections.get("ATOM"):
        raise InputError(f"{path} holds no atoms: a ligand needs a MOL2 file, with a section @<TRIPOS>ATOM")
    # The name comes before the counts, and may be blank or a number itself.
    counts = [text for _, text in sections.get("MOLECULE", [])[:2] if re.fullmatch(r"\d+( \d+)*", text)]
    for name, count in zip(("ATOM", "BOND"), counts[-1].split() if counts else (), strict=False):
        found = len(sections.get(name, []))
        if found != int(count):
            raise InputError(f"{path} announces {count} {name.lower()}s but has {found}; is it cut short?")
    return sections


def _fields(pattern: re.Pattern[str], row: tuple[int, str], path: Path, cause: str) -> tuple[str, ...]:
    index, text = row
    match = pattern.fullmatch(text)
    if match is None:
        raise line_error(path, index + 1, f"{cause}, and numbers need a decimal point", text)
    return match.groups("")


def _bonds(rows: Rows, serials: tuple[str, ...], path: Path) -> list[tuple[int, int, str]]:
    places = {serial: place for place, serial in enumerate(serials)}
    bonds = []
    for row in rows:
        one, other, kind = _fields(_BOND, row, path, "a bond needs its number, two atoms and a type")
        if one not in places or other not in places:
            raise line_error(path, row[0] + 1, "the bond names an atom that the file lacks", row[1])
        bonds.append((places[one], places[other], kind.lower()))
    return bonds


def _element(kind: str, name: str) -> str:
    """Return the element of a type of SYBYL, such as C.ar or Ca, or of GAFF or Amber, such as ca or CA."""
    symbol, dot, _ = kind.partition(".")
    if dot or (symbol.istitle() and symbol.isalpha()):
        return symbol.upper()
    pair = symbol[:2].upper()
    is_pair = pair in ("CL", "BR") or (pair in _RADII and pair[0] not in "CHNOPS")
    is_ion = pair in _RADII and (symbol.endswith(("+", "-")) or name[:2] == pair.title() != pair)
    return pair if is_pair or is_ion else pair[0]


def _equalized(
    names: tuple[str, ...], types: tuple[str, ...], bonds: list[tuple[int, int, str]], path: Path
) -> list[float]:
    """Return charges by the partial equalization of orbital electronegativities."""
    remedy = f"{path} has no charges, and none can be found for it"
    atoms = [Mol2Atom() for _ in names]
    for index, (atom, kind) in enumerate(zip(atoms, types, strict=True)):
        atom.name = str(index)
        atom.type = kind.capitalize()
    for one, other, kind in bonds:
        if kind not in _BOND_TYPES:
            raise InputError(f"{remedy}: the bond of {names[one]} and {names[other]} has the type {kind}")
        bond = Mol2Bond(atoms[one], atoms[other], _BOND_TYPES[kind])
        for near, far in ((one, other), (other, one)):
            atoms[near].bonds.append(bond)
            atoms[near].bonded_atoms.append(atoms[far])
    for atom, name in zip(atoms, names, strict=True):
        if atom.type.upper() not in peoe.POLY_TERMS:
            raise InputError(f"{remedy}: PEOE needs SYBYL's types, and does not know {atom.type} of {name}")
        atom.charge = _formal_charge(atom)
        if math.isnan(atom.charge):
            raise InputError(f"{remedy}: {name} has too few or too many bonds; are hydrogens missing?")
    formal = sum(atom.charge for atom in atoms)
    if abs(formal - round(formal)) > WHOLE:
        raise InputError(f"{remedy}: its types and bonds give it a charge of {formal:g}")
    return [atom.charge for atom in peoe.equilibrate(atoms)]


def _formal_charge(atom: Mol2Atom) -> float:
    """Return the charge that an atom's bonds imply, or NaN if no charge fits them."""
    element = atom.element
    neighbors = len(atom.bonds)
    order = atom.bond_order
    if element == "O" and neighbors == 1:
        # The free oxygens of an acid share its charge, however the file spreads the double bonds.
        center = atom.bonded_atoms[0]
        free = [other for other in center.bonded_atoms if other.element == "O" and len(other.bonds) == 1]
        others = len(center.bonds) - len(free)
        if center.element == "N" and len(center.bonds) == 3:
            return -1 / len(free)  # a nitro group or an N-oxide
        if len(free) > 1 or center.element == "P":
            double = {"C": 1, "P": 1, "S": len(free) + others - 2}.get(center.element, 0)
            return (double - len(free)) / len(free)
        return min(order - 2, 0)
    if element == "C":
        if atom.type == "C.cat":
            return float(neighbors == 3 and order != 4) if neighbors == 3 else math.nan
        return 0.0 if neighbors == {"C.3": 4, "C.1": 2}.get(atom.type, 3) else math.nan
    if element == "N":
        if neighbors == 3 and any(
            other.element == "O" and len(other.bonds) == 1 for other in atom.bonded_atoms
        ):
            return 1.0
        if any(bond.type == "aromatic" for bond in atom.bonds):
            return _aromatic_nitrogen(atom)
        return order - 3 if 2 <= order <= 4 else math.nan
    if element == "S":
        return -1.0 if order == 1 else float(order == neighbors == 3 and atom.type == "S.3")
    return 0.0 if element == "P" or order == (2 if element == "O" else 1) or neighbors == 2 else math.nan


def _aromatic_nitrogen(atom: Mol2Atom) -> float:
    """Return 1 for the nitrogen of a pyridinium, which has three neighbors and is in a ring of six."""
    if len(atom.bonds) < 3:
        return 0.0
    paths = [[atom]]
    for length in range(1, 7):
        paths = [[*path, step] for path in paths for step in path[-1].bonded_atoms if step not in path[1:]]
        if length > 4 and any(path[-1] is atom for path in paths):
            return float(length == 6)
        paths = [path for path in paths if path[-1] is not atom]
    return 0.0
