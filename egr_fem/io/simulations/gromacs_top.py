"""GROMACS's text topology, with the files that it includes."""

import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from egr_fem.io.formats.text import NUMBER, line_error
from egr_fem.io.simulations.files import read_text
from egr_fem.io.simulations.gromacs import AtomRow, MoleculeType, expand
from egr_fem.io.simulations.particles import LONGEST_REST_LENGTH, Particles
from egr_fem.model.units import NANOMETRE

DEEPEST_INCLUDE = 50
"""Includes that are nested more deeply than this form a loop."""

_RESTRAINTS = {"bonds": ("6", "9", "10"), "constraints": ("2",)}
"""For each section of pairs, these are the function numbers that make no chemical bond."""

_WITH_LENGTH = ("1", "2", "3", "4")
"""These are the function numbers whose first parameter is the equilibrium length."""


class _Line(NamedTuple):
    path: Path
    number: int
    text: str


class _AtomType(NamedTuple):
    atomic_number: int
    mass: float
    charge: float


class Preprocessor:
    """Follows #include, #define and #ifdef as grompp does when the mdp file defines nothing.

    Attributes:
        files: The files that have been read.
        missing: The names of the included files that were not found.
    """

    def __init__(self) -> None:
        self.files: list[Path] = []
        self.missing: list[str] = []
        self._macros: dict[str, str] = {}
        self._library = _library_folders()

    def lines(self, path: Path, depth: int = 0) -> Iterator[_Line]:
        """Yield the lines in effect, without comments and with their macros replaced."""
        self.files.append(path)
        conditions: list[bool] = []
        for line in _logical_lines(path):
            if not line.text.startswith("#"):
                if all(conditions):
                    words = (self._macros.get(word) or word for word in line.text.split())
                    yield line._replace(text=" ".join(words))
                continue
            directive, name, value = [*line.text[1:].split(maxsplit=2), "", "", ""][:3]
            if directive in ("ifdef", "ifndef"):
                conditions.append((name in self._macros) == (directive == "ifdef"))
            elif directive == "else" and conditions:
                conditions[-1] = not conditions[-1]
            elif directive == "endif" and conditions:
                conditions.pop()
            elif not all(conditions):
                continue
            elif directive == "define":
                self._macros[name] = value
            elif directive == "undef":
                self._macros.pop(name, None)
            elif included := re.fullmatch(r'#\s*include\s*["<](.+)[">]', line.text):
                if depth == DEEPEST_INCLUDE:
                    raise line_error(path, line.number, "the file includes itself", line.text)
                yield from self._included(included[1], path.parent, depth + 1)
            else:
                raise line_error(path, line.number, "grompp would stop at this directive", line.text)
        if conditions:
            raise ValueError(f"an #ifdef in {path.name} has no #endif; is that file cut short?")

    def feed(self, path: Path, add: Callable[[str], None]) -> str:
        """Call `add` with each line in effect. Return a clause that names any missing includes."""
        for line in self.lines(path):
            try:
                add(line.text)
            except (ValueError, IndexError) as problem:
                cause = "this line has too few fields" if isinstance(problem, IndexError) else str(problem)
                raise line_error(line.path, line.number, cause + self._advice(), line.text) from None
        return self._advice()

    def _advice(self) -> str:
        if not self.missing:
            return ""
        names = ", ".join(dict.fromkeys(self.missing))
        return (
            f"; {names} could not be found beside the topology, in $GMXLIB or in GROMACS's share/gromacs/top"
        )

    def _included(self, name: str, folder: Path, depth: int) -> Iterator[_Line]:
        for place in (folder, self.files[0].parent, *self._library):
            if (place / name).is_file():
                yield from self.lines(place / name, depth)
                return
        self.missing.append(name)


def included_files(path: Path) -> list[Path]:
    """Return the topology at `path` and all the files that it includes."""
    preprocessor = Preprocessor()
    for _ in preprocessor.lines(path):
        pass
    return preprocessor.files


def read_top(path: Path) -> Particles:
    """Read the topology at `path`. An included file may be missing if no atom or charge depends on it."""
    preprocessor = Preprocessor()
    parser = _Parser()
    advice = preprocessor.feed(path, parser.add)
    if not parser.blocks:
        raise ValueError("it has no section [ molecules ], so it does not describe a whole system")
    warnings = (f"the topology was read without some of its includes{advice}",) if advice else ()
    return replace(expand(parser.blocks), warnings=warnings)


class _Parser:
    """Collects the molecule types and their numbers of copies from the lines of a topology."""

    def __init__(self) -> None:
        self.blocks: list[tuple[MoleculeType, int]] = []
        self._section = ""
        self._types: dict[str, _AtomType] = {}
        self._molecules: dict[str, MoleculeType] = {}
        self._current: MoleculeType | None = None

    def add(self, text: str) -> None:
        words = text.split()
        if text.startswith("["):
            self._section = text.strip("[] ").lower()
            if self._section in ("system", "molecules", "intermolecular_interactions"):
                self._current = None
        elif self._section == "atomtypes":
            self._types[words[0]] = _atom_type(words)
        elif self._section == "moleculetype":
            self._current = self._molecules[words[0]] = MoleculeType(words[0])
        elif self._section == "molecules":
            self.blocks.append((self._molecule(words[0]), int(words[1])))
        elif self._current is None:
            return
        elif self._section == "atoms":
            self._current.atoms.append(self._atom(words, self._current.atoms))
        elif self._section in _RESTRAINTS:
            pairs = self._current.restraints if _is_restraint(self._section, words) else self._current.bonds
            pairs.append(_pair(int(words[0]), int(words[1]), self._current))
        elif self._section == "settles":
            oxygen = int(words[0])
            self._current.bonds += [_pair(oxygen, oxygen + step, self._current) for step in (1, 2)]

    def _molecule(self, name: str) -> MoleculeType:
        """Find a molecule type as grompp does, by its exact name or else regardless of case."""
        similar = [kind for known, kind in self._molecules.items() if known.lower() == name.lower()]
        if name not in self._molecules and len(similar) != 1:
            raise ValueError(f"the molecule {name} is not defined")
        return self._molecules.get(name, similar[0])

    def _atom(self, words: list[str], earlier: list[AtomRow]) -> AtomRow:
        """Read a line of serial, type, residue number and name, name, charge group, charge and mass."""
        name = words[4]
        serial, kind, label, residue_name = words[:4]
        if int(serial) != len(earlier) + 1:
            raise ValueError(f"atom {len(earlier) + 1} of the molecule should come here")
        known = self._types.get(kind)
        if known is None and len(words) < 8:
            raise ValueError(
                f"the atom's charge or mass must come from its type {kind}, which is not defined"
            )
        known = known or _AtomType(0, 0.0, 0.0)
        charge = float(words[6]) if len(words) > 6 else known.charge
        mass = float(words[7]) if len(words) > 7 else known.mass
        code = label[-1] if label[-1].isalpha() else ""
        labels = residue_name, int(label.removesuffix(code)), code
        residue = earlier[-1].residue + (earlier[-1][-3:] != labels) if earlier else 0
        return AtomRow(name, kind, -1, charge, mass, known.atomic_number, residue, *labels)


class Nonbonded:
    """The van der Waals parameters of the topology at `path`, in kJ/mol and nm.

    Attributes:
        rule: The combination rule, or None if no file states one. The two parameters are C₆ and C₁₂ under
            rule 1, and σ and ε under rules 2 and 3.
        types: The parameters of each atom type.
        pairs: The parameters of the pairs of types that do not follow the rule.
        advice: A clause that names any missing includes, with which an error's message can end.
    """

    def __init__(self, path: Path) -> None:
        self.rule: int | None = None
        self.types: dict[str, tuple[float, float]] = {}
        self.pairs: dict[frozenset[str], tuple[float, float]] = {}
        self._section = ""
        self.advice = Preprocessor().feed(path, self._add)

    def _add(self, text: str) -> None:
        words = text.split()
        if text.startswith("["):
            self._section = text.strip("[] ").lower().replace("-", "_")
        elif self._section == "defaults":
            if words[0].lower() not in ("1", "lj") or any(float(power) != 12 for power in words[5:6]):
                raise ValueError("only Lennard-Jones's 12-6 potential is supported")
            if words[1] not in ("1", "2", "3"):
                raise ValueError("the combination rule must be 1, 2 or 3")
            self.rule = int(words[1])
        elif self._section == "atomtypes":
            place = _particle_type_place(words)
            self.types[words[0]] = float(words[place + 1]), float(words[place + 2])
        elif self._section == "nonbond_params":
            self.pairs[frozenset(words[:2])] = float(words[3]), float(words[4])


def _atom_type(words: list[str]) -> _AtomType:
    """Read a line of name, optional bonded type and atomic number, mass, charge, and particle type."""
    place = _particle_type_place(words)
    has_number = place > 3 and words[place - 3].isdecimal()
    return _AtomType(int(words[place - 3]) if has_number else 0, *map(float, words[place - 2 : place]))


def _particle_type_place(words: list[str]) -> int:
    """Find the letter of the particle type among the words of an atom type, as grompp does."""
    for place in (5, 3, 4):
        if place < len(words) and len(words[place]) == 1 and words[place].isalpha():
            return place
    raise ValueError("an atom type needs its mass, its charge and a letter such as A")


def _is_restraint(section: str, words: list[str]) -> bool:
    function, length = [*words[2:4], "", ""][:2]
    if (
        function in _WITH_LENGTH
        and re.fullmatch(NUMBER, length)
        and NANOMETRE * float(length) > LONGEST_REST_LENGTH
    ):
        return True
    return function in _RESTRAINTS[section]


def _pair(first: int, second: int, molecule: MoleculeType) -> tuple[int, int]:
    if min(first, second) < 1 or max(first, second) > len(molecule.atoms):
        raise ValueError(f"the molecule {molecule.name} has only {len(molecule.atoms)} atoms")
    return first - 1, second - 1


def _logical_lines(path: Path) -> Iterator[_Line]:
    """Yield the lines that are not empty, without comments. A backslash joins a line to the next."""
    start = ""
    for number, line in enumerate(read_text(path).split("\n") if path.stat().st_size else [], 1):
        if line.rstrip().endswith("\\"):
            start += line.rstrip()[:-1] + " "
            continue
        if text := (start + line).partition(";")[0].strip():
            yield _Line(path, number, text)
        start = ""


def _library_folders() -> list[Path]:
    """Return the folders in which GROMACS's force fields may lie, in the order in which they are searched."""
    folders = [Path(folder) for folder in os.environ.get("GMXLIB", "").split(os.pathsep) if folder]
    if "GMXDATA" in os.environ:
        folders.append(Path(os.environ["GMXDATA"], "top"))
    programs = filter(None, map(shutil.which, ("gmx", "gmx_mpi", "gmx_d")))
    prefixes = [Path(program).resolve().parent.parent for program in programs]
    prefixes += [Path(sys.prefix), Path("/usr/local/gromacs"), Path("/usr")]
    return folders + [prefix / "share/gromacs/top" for prefix in prefixes]
