"""Read a molecule from a PQR file, whose fields may be in fixed columns or separated by white space."""

import re
from typing import NamedTuple

import numpy as np

from egr_fem.io.formats.pdb_records import atom_lines
from egr_fem.io.formats.recognition import refuse_other_format
from egr_fem.io.formats.text import NUMBER, PathLike, line_error, read_lines
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.errors import InputError

LONGEST_LINE = 400
"""The most characters that an atom record with single spaces may have. Five numbers take at most 125."""

_START = r"(?i:ATOM|HETATM)(.*?) "
# A segment, an element, a formal charge and a comment may follow the radius.
_END = r"(?: (?:[A-Za-z]\w{0,3}[-+]?|\d[-+]|[*?])){0,3}(?: ?[#!;].*)?"
_SEPARATE = re.compile(_START + "(?: |(?=-))".join([f"({NUMBER})"] * 5) + _END, re.ASCII)
# Only a number that fills its columns can touch the one before it without a sign between them.
_NEXT_COORDINATE = r" ?((?<= )-?\d+\.\d{3}|[-\d]\d{3}\.\d{3})"
_TOUCHING = re.compile(
    rf"{_START}(-?\d+\.\d{{3}}){_NEXT_COORDINATE * 2} ?((?<= )-?\d+\.\d{{4}}|[-\d]\d\d\.\d{{4}})"
    rf" ?((?<= )\d+\.\d+|\d\d\.\d{{4}}){_END}",
    re.ASCII,
)
# Residue numbers beyond 9999 go on as A000. After a blank, A123 is rather a chain that touches its number.
_HYBRID_36 = r"(?!(?<= )[A-Za-z][1-9]\d\d)(?:[A-Z][\dA-Z]{3}|[a-z][\da-z]{3})"
_LABEL_COLUMNS = re.compile(
    r".{11} (.{4})(.{5})([^\d\t]|\d(?!\d))"
    rf"(   \d|  [-\d]\d| [-\d]\d\d|[-\d]\d{{3}}|{_HYBRID_36})([A-Za-z ])   "
)
_RESIDUE_ID = re.compile(r"([A-Za-z]?)(-?\d+[A-Za-z]?)", re.ASCII)
_PDB_COLUMNS = re.compile(r".{30}(?:[-\d ]{4}\.\d{3}){3}  (?:1\.00|0\.\d\d)[-\d ]{3}\.\d\d(?!\d)")


type _Labels = tuple[str, str, str, str]


class _Record(NamedTuple):
    name: str
    residue: str
    chain: str
    residue_id: str
    numbers: tuple[str, ...]


def read_pqr(path: PathLike, *, model: int | None = None) -> Atoms:
    """Read the atoms of a PQR file, which may be compressed, in their order there.

    Args:
        path: The file to read.
        model: The number of the MODEL to read. It is needed only if the file has several.

    Raises:
        InputError: If a line that looks like an atom cannot be read. The message names the line.

    Examples:
        >>> atoms = egr_fem.read_pqr("meshes/amino_acids/ASP.pqr")
        >>> print(f"{len(atoms)} atoms with a charge of {atoms.charges.sum():.0f}")
        12 atoms with a charge of -1
    """
    lines = read_lines(path)
    try:
        return _atoms_of(lines, path, model)
    except InputError:
        refuse_other_format(lines, path, "PQR")
        raise


def _atoms_of(lines: list[str], path: PathLike, model: int | None) -> Atoms:
    indices = atom_lines(lines, path, model)
    _refuse_pdb([lines[index] for index in indices], path)
    records = []
    for index in indices:
        record = _parse(lines[index])
        if record is None:
            raise line_error(path, index + 1, _diagnose(lines[index]), lines[index])
        records.append(record)
    names, residues, chains, residue_ids, texts = zip(*records, strict=True)
    numbers = np.array(texts, dtype=float)
    for cause, faulty in (
        ("a value is not a finite number", ~np.isfinite(numbers).all(axis=1)),
        ("the radius is negative", numbers[:, 4] < 0),
        ("the line is cut short, since its residue number stands in the place of x", _shifted(records)),
    ):
        if any(faulty):
            index = indices[np.argmax(faulty)]
            raise line_error(path, index + 1, cause, lines[index])
    ends_in_atom = indices[-1] == len(lines) - 1
    if ends_in_atom and _radius_is_cut(records):
        cause = "the file seems to end within a radius; if it is whole, add a line break"
        raise line_error(path, len(lines), cause, lines[-1])
    labels = {"names": names, "residues": residues, "chains": chains, "residue_ids": residue_ids}
    return Atoms(numbers[:, :3], numbers[:, 3], numbers[:, 4], **labels)


def position_in(line: str) -> tuple[str, ...] | None:
    """Return the texts of x, y and z in an atom's line, or None if the line fits no known layout."""
    record = _parse(line)
    return record and record.numbers[:3]


def _parse(line: str) -> _Record | None:
    """Return the fields of an atom's line, or None if it fits no known layout."""
    words = " ".join(line.split())
    if len(words) > LONGEST_LINE:
        return None
    for pattern in (_SEPARATE, _TOUCHING):
        match = pattern.fullmatch(words)
        if match is None:
            continue
        labels = _labels(line, match[1].split())
        if labels is not None:
            return _Record(*labels, match.groups()[1:])
    return None


def _labels(line: str, words: list[str]) -> _Labels | None:
    """Return the atom's name, residue, chain and residue number, given the words between ATOM and x."""
    return _labels_from_columns(line, words) or _labels_from_words(words)


def _labels_from_columns(line: str, words: list[str]) -> _Labels | None:
    """Read the labels from the fixed columns of the PDB format, where they may touch each other."""
    columns = _LABEL_COLUMNS.match(line)
    if columns is None:
        return None
    # The columns count only if they hold exactly these words, so that no number is lost or taken twice.
    if not "".join(line[:30].split()).endswith("".join(words)):
        return None
    name, residue, chain, number, code = (column.strip() for column in columns.groups())
    single_words = len(name.split()) == len(residue.split()) == 1
    if single_words and words and words[-1].endswith(number + code):
        return name, residue, chain, number + code
    return None


def _labels_from_words(words: list[str]) -> _Labels | None:
    """Read the labels from fields that are separated by white space."""
    one_short = len(words) == 3 or (len(words) == 4 and len(words[2]) == 1)
    if one_short and len(words[1]) > 5:
        # A residue of four letters touches the name.
        serial, joined, *rest = words
        words = [serial, joined[:-4], joined[-4:], *rest]
    if len(words) not in (4, 5):
        return None
    if len(words) == 5 and re.fullmatch(_HYBRID_36, words[-1]):
        _, name, residue, chain, residue_id = words
        return name, residue, chain, residue_id
    place = _RESIDUE_ID.fullmatch(words[-1])
    if place is None:
        return None
    if len(words) == 5:
        _, name, residue, chain, residue_id = words
    else:
        # The chain is missing, or touches the residue's number.
        _, name, residue, _ = words
        chain, residue_id = place.groups()
    return name, residue, chain, residue_id


def _diagnose(line: str) -> str:
    """Return the likeliest reason why an atom's line cannot be read."""
    if re.search(r"(?i)\s[-+]?(nan|inf|infinity|\*{4,})(?!\w)", line[20:]):
        return "a value is not a finite number"
    if re.search(r"\d,\d", line):
        return "numbers need a decimal point, and spaces between them, not commas"
    return "an atom needs its serial, name, residue, residue number, x, y, z, charge and radius"


def _shifted(records: list[_Record]) -> list[bool]:
    """Mark lines that lost their radius, but still parse because their chain reads as a residue number."""
    chains = {record.chain for record in records}
    shifted = []
    for record in records:
        x_is_whole = record.numbers[0].lstrip("-").isdecimal()
        shifted.append(x_is_whole and record.chain + record.residue_id in chains and "." in record.numbers[1])
    return shifted


def _radius_is_cut(records: list[_Record]) -> bool:
    """Tell whether the last radius has fewer decimals than those before it, while the other fields agree."""
    *earlier, last = (_decimal_places(record) for record in records[-6:])
    if len(set(earlier)) != 1:
        return False
    usual = earlier[0]
    return last[:4] == usual[:4] and last[4] < usual[4]


def _decimal_places(record: _Record) -> tuple[int, ...]:
    return tuple(len(text.partition(".")[2]) for text in record.numbers)


def _refuse_pdb(lines: list[str], path: PathLike) -> None:
    """Refuse a PDB file, whose occupancies and B-factors would pass for charges and radii."""
    mostly_whole = 2 * sum(line[54:60] == "  1.00" for line in lines) > len(lines)
    # A few unit charges in these columns may well be ions typed by hand.
    if len(lines) > 4 and mostly_whole and all(_PDB_COLUMNS.match(line) for line in lines):
        raise InputError(
            f"{path} is a PDB file, with occupancies and B-factors in place of charges and radii; "
            "give it to egr-fem with a name that ends in .pdb, or convert it with pdb2pqr"
        )
