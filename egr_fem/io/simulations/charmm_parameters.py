"""The van der Waals parameters in CHARMM's parameter, topology and stream files."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from egr_fem.io.formats.text import NUMBER, line_error, read_lines
from egr_fem.io.simulations.files import first_bytes

_OTHER_SECTIONS = "ATOM BOND ANGL THET DIHE PHI IMPR IMPH CMAP HBON THOL NBTH END READ RETU"
_SECTIONS = {"NONB": "types", "NBON": "types", "NBFI": "pairs"} | dict.fromkeys(_OTHER_SECTIONS.split(), "")
"""CHARMM knows a keyword by its first four letters. These start or end a section of a parameter file."""

_IGNORED = ("CUTN", "BOML", "WRNL", "PRNL", "SET", "IF")
"""These start the second line of a header that lacks its hyphen, or a command where an END is missing."""


class CharmmParameters:
    """The sections NONBONDED and NBFIX of the files at `paths`. A later entry replaces an earlier one.

    Every section of a stream file counts, since the commands between the sections are not carried out.

    Attributes:
        types: The depth ε in kcal/mol and the radius R/2 in Å of each atom type, by its name in upper case.
        pairs: The depth ε and the distance R of the minimum, for the pairs of types that NBFIX lists.
        is_geometric: Whether the radii combine by their geometric mean, as in OPLS.
    """

    def __init__(self, paths: Sequence[Path]) -> None:
        self.types: dict[str, tuple[float, float]] = {}
        self.pairs: dict[frozenset[str], tuple[float, float]] = {}
        self.is_geometric = False
        self._names: dict[str, str] = {}
        for path in paths:
            self._read(path)

    def name_of(self, label: str) -> str:
        """Return the name of the type with this `label` in a psf file. Old files number their types."""
        return self._names.get(label, label.upper())

    def _read(self, path: Path) -> None:
        first_bytes(path)  # An empty file is refused, since the pairs that it should hold would be missed.
        lines = read_lines(path)
        section = ""
        for number, words in _statements(lines):
            is_number = [bool(re.fullmatch(NUMBER, word)) for word in words]
            if section == "types" and is_number[1:4] == [True] * 3:
                self.types[words[0]] = abs(float(words[2])), float(words[3])
            elif section == "pairs" and is_number[2:4] == [True] * 2:
                self.pairs[frozenset(words[:2])] = abs(float(words[2])), float(words[3])
            elif words[0] == "MASS" and len(words) > 2:
                self._names[words[1]] = words[2]
            elif words[0][:4] in _SECTIONS:
                section = _SECTIONS[words[0][:4]]
                self.is_geometric |= section == "types" and any(word.startswith("GEOM") for word in words)
            elif section and words[0][:4] not in _IGNORED:
                wanted = "a type and three numbers" if section == "types" else "two types and two numbers"
                raise line_error(path, number, f"{wanted} should stand here", " ".join(words))
        if section and lines[-1].strip():
            cause = "the file seems to be cut short within a section; if it is whole, add a line with END"
            raise line_error(path, len(lines), cause, lines[-1])


def _statements(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the words of each statement. A final hyphen joins a line to the next."""
    words: list[str] = []
    for number, line in enumerate(lines, 1):
        if line.lstrip().startswith("*"):
            continue
        words += line.partition("!")[0].upper().split()
        if words[-1:] == ["-"]:
            words.pop()
        elif words:
            yield number, words
            words = []
