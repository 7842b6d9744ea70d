"""One molecule of a Tripos MOL2 file, just as the file states it.

pdb2pqr's reader ignores the charges, and refuses amide bonds, GAFF's types and repeated names. RDKit's reader
takes only SYBYL's types, as one program writes them. So the format is parsed here.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from egr_fem.io.formats.pdb_records import choose_model
from egr_fem.io.formats.recognition import refuse_other_format
from egr_fem.io.formats.text import NUMBER, line_error, read_lines
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import InputError

_ATOM = re.compile(
    rf"(\d+) (\S+) ({NUMBER}) ({NUMBER}) ({NUMBER}) (\S+)"
    rf"(?: (-?\d+)(?: (\S+)(?: ({NUMBER})(?: [A-Za-z*|]+)?)?)?)?"
)
# tleap writes a few bytes of its memory after a residue name of four letters, and they may hold a line break.
_STRAY_BYTES = re.compile(r"^( *\d+(?: +\S+){6} +\S{4})([\s\S]{0,12}?)( +-?\d+\.\d{4} \*{4})$", re.MULTILINE)
_BOND = re.compile(r"\d+ (\d+) (\d+) (\S+)(?: \S+)?")
_SUBSTRUCTURE = re.compile(r"(\d+) \S+ \d+ \S+ \d+ ([A-Za-z\d]+)(?: |$)")
_NUMBERED_RESIDUE = re.compile(r"([A-Z]{3})(\d+)")

type Row = tuple[int, str]
"""The index of a line in its file, and its text with single spaces."""

type Sections = dict[str, list[Row]]


class Bond(NamedTuple):
    """A bond between the atoms with two indices. `kind` is the file's type, such as "1", "am" or "ar"."""

    one: int
    other: int
    kind: str


@dataclass(frozen=True)
class Mol2:
    """A molecule of n atoms from a MOL2 file.

    Attributes:
        path: The file that it was read from.
        rows: The line of each atom, which messages quote.
        names: The name of each atom.
        types: The type of each atom, in the notation of any force field.
        positions: The coordinates, (n, 3), in Å.
        charges: The partial charges, (n,), in e. They are zero if the file has none.
        formal_charges: The formal charges that the file states, in e, by the atom's index.
        residues: The name of each atom's residue.
        residue_ids: The number of each atom's residue.
        chains: The chain of each atom, or "".
        bonds: The bonds between the atoms.
    """

    path: Path
    rows: list[Row]
    names: list[str]
    types: list[str]
    positions: Floats
    charges: Floats
    formal_charges: dict[int, int]
    residues: list[str]
    residue_ids: list[str]
    chains: list[str]
    bonds: list[Bond]

    def neighbors(self) -> list[list[int]]:
        """Return the indices of the atoms that are bonded to each atom."""
        neighbors: list[list[int]] = [[] for _ in self.names]
        for one, other, _ in self.bonds:
            neighbors[one].append(other)
            neighbors[other].append(one)
        return neighbors

    def angle(self, one: int, vertex: int, other: int) -> float:
        """Return the angle at the atom `vertex` between two other atoms, in degrees."""
        first, second = self.positions[[one, other]] - self.positions[vertex]
        return float(np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second)), first @ second)))

    def error_at(self, atom: int, cause: str) -> InputError:
        """Return an error that gives the `cause` and quotes the line of the atom with this index."""
        index, text = self.rows[atom]
        return line_error(self.path, index + 1, cause, text)


def read_mol2(path: Path, model: int | None, *, may_choose: bool) -> Mol2:
    """Read one molecule from a MOL2 file, which may be compressed.

    Args:
        path: The file to read.
        model: Which molecule to read, counted from 1. It may be None if there is only one.
        may_choose: Whether the user can choose with `--model`. If not, a second molecule is an error.
    """
    sections = _chosen_molecule(path, model, may_choose)
    _check_counts(sections, path)
    rows = sections["ATOM"]
    fields = [_fields(_ATOM, row, path, "an atom needs its number, name, x, y, z and type") for row in rows]
    serials, names, x, y, z, types, numbers, residues, charges = map(list, zip(*fields, strict=True))
    if any(charges) and not all(charges):
        index, line = rows[charges.index("")]
        raise line_error(path, index + 1, "this atom has no charge, although others have", line)
    indices = {serial: index for index, serial in enumerate(serials)}
    chains = _chains(sections.get("SUBSTRUCTURE", []))
    return Mol2(
        path=path,
        rows=rows,
        names=names,
        types=types,
        positions=np.array([x, y, z], float).T,
        charges=np.array([charge or 0 for charge in charges], float),
        formal_charges=_formal_charges(sections.get("UNITY_ATOM_ATTR", []), indices),
        residues=[_residue_name(residue) for residue in residues],
        residue_ids=_residue_ids(numbers, residues),
        chains=[chains.get(number, "") for number in numbers],
        bonds=_bonds(sections.get("BOND", []), indices, path),
    )


def _chosen_molecule(path: Path, model: int | None, may_choose: bool) -> Sections:
    """Return the lines of one molecule by the name of their section, without comments and empty lines."""
    lines = _without_stray_bytes(read_lines(path))
    molecules: list[Sections] = [{}]
    rows: list[Row] = []
    for index, line in enumerate(lines):
        text = " ".join(line.split())
        if text.upper().startswith("@<TRIPOS>"):
            name = text.upper().removeprefix("@<TRIPOS>").strip()
            if name in molecules[-1] and name in ("MOLECULE", "ATOM"):
                if not may_choose:
                    raise line_error(path, index + 1, "a second molecule starts here; keep only one", line)
                molecules.append({})
            rows = molecules[-1].setdefault(name, [])
        elif text and not text.startswith("#"):
            rows.append((index, text))
    (sections,) = choose_model([(None, [molecule]) for molecule in molecules], path, model)
    if not sections.get("ATOM"):
        refuse_other_format(lines, path, "MOL2")
        raise InputError(f"{path} holds no atoms: a MOL2 file needs them in a section @<TRIPOS>ATOM")
    return sections


def _without_stray_bytes(lines: list[str]) -> list[str]:
    """Mend the lines of atoms that tleap has garbled. All other lines keep their numbers."""

    def mended(match: re.Match[str]) -> str:
        return match[1] + match[3] + "\n" * match[2].count("\n")

    return _STRAY_BYTES.sub(mended, "\n".join(lines)).split("\n")


def _check_counts(sections: Sections, path: Path) -> None:
    """Refuse a molecule that has more or fewer atoms or bonds than its header announces."""
    # The molecule's name comes before the counts, and may be blank or a number itself.
    counts = [text for _, text in sections.get("MOLECULE", [])[:2] if re.fullmatch(r"\d+( \d+)*", text)]
    for name, count in zip(("ATOM", "BOND"), counts[-1].split() if counts else (), strict=False):
        found = len(sections.get(name, []))
        if found != int(count):
            raise InputError(f"{path} announces {count} {name.lower()}s but has {found}; is it cut short?")


def _fields(pattern: re.Pattern[str], row: Row, path: Path, cause: str) -> tuple[str, ...]:
    index, text = row
    match = pattern.fullmatch(text)
    if match is None:
        raise line_error(path, index + 1, f"{cause}, and numbers need a decimal point", text)
    return match.groups("")


def _bonds(rows: list[Row], indices: dict[str, int], path: Path) -> list[Bond]:
    """Return each bond once, given the index of the atom with each serial number."""
    bonds = {}
    for row in rows:
        one, other, kind = _fields(_BOND, row, path, "a bond needs its number, two atoms and a type")
        if one not in indices or other not in indices:
            raise line_error(path, row[0] + 1, "the bond names an atom that the file lacks", row[1])
        if kind.lower() != "nc" and one != other:  # "nc" means not connected.
            bonds[frozenset((one, other))] = Bond(indices[one], indices[other], kind.lower())
    return list(bonds.values())


def _formal_charges(rows: list[Row], indices: dict[str, int]) -> dict[int, int]:
    """Read the attributes that Open Babel writes: a line "serial count", and then one such as "charge -1"."""
    charges = {}
    atom = None
    for _, text in rows:
        key, _, value = text.partition(" ")
        if key.isdecimal():
            atom = indices.get(key)
        elif key == "charge" and atom is not None and re.fullmatch(r"[-+]?\d", value):
            charges[atom] = int(value)
    return charges


def _chains(rows: list[Row]) -> dict[str, str]:
    """Return the chain of each substructure, by its number. Stars stand for a chain that has no name."""
    matches = (_SUBSTRUCTURE.match(text) for _, text in rows)
    return {match[1]: match[2] for match in matches if match}


def _residue_name(substructure: str) -> str:
    """Return "ALA" for "ALA12", and "LIG" for a placeholder such as "<0>" or "****"."""
    numbered = _NUMBERED_RESIDUE.fullmatch(substructure)
    name = numbered[1] if numbered else re.sub(r"\W", "", substructure, flags=re.ASCII)[:4]
    return name if name[:1].isalpha() or len(name) == 3 else "LIG"


def _residue_ids(numbers: list[str], substructures: list[str]) -> list[str]:
    """Return the residues' numbers. A polymer has its own in names such as "ALA12", beside a count from 1."""
    numbered = [_NUMBERED_RESIDUE.fullmatch(substructure) for substructure in substructures]
    if len(set(substructures)) > 1 and all(numbered):
        return [match[2] for match in numbered if match]
    return [number or "1" for number in numbers]
