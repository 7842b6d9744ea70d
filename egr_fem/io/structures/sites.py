"""Read the atoms of a PDB or mmCIF file, just as the file states them."""

import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from egr_fem.io.formats.pdb_records import Models, atom_lines, atom_lines_by_model, choose_model
from egr_fem.io.formats.text import NUMBER, line_error
from egr_fem.io.structures.nomenclature import WATERS, standard_name
from egr_fem.runtime.errors import InputError

type Point = tuple[float, ...]

_PDB_ATOM = re.compile(
    r"(?i:ATOM[ \d]{2}|HETATM).{16} *(?:-?\d+|[A-Za-z\d]{4}|\*{4})(?<=^.{26}).{4}"
    r" *(-?\d*\.\d{3})(?<=^.{38}) *(-?\d*\.\d{3})(?<=^.{46}) *(-?\d*\.\d{3})(?<=^.{54})"
)
_FORMAL_CHARGE = re.compile(r"[1-9][-+]|[-+][1-9]")
_CIF_BLANKS = (None, "", ".", "?")


class Site(NamedTuple):
    """The record of one atom in a PDB or mmCIF file.

    Attributes:
        name: The name of the atom, in capitals.
        residue: The name of its residue, in capitals.
        chain: The name of its chain, or "".
        number: The residue's number with its insertion code. It is text, since it may be in hybrid-36.
        segment: The name of its segment, or "".
        piece: A label that changes at each TER record, or between the molecules of an mmCIF file.
        location: The letter of an alternate location, or "".
        position: The coordinates x, y and z, in Å.
        element: The symbol of the element in capitals, or "" if the file gives none.
        charge: The formal charge in e, or zero if the file gives none.
        hetero: Whether the record is a HETATM.
    """

    name: str
    residue: str
    chain: str
    number: str
    segment: str
    piece: str
    location: str
    position: Point
    element: str
    charge: int
    hetero: bool

    @property
    def is_hydrogen(self) -> bool:
        """Whether the atom is a hydrogen or a deuterium. The name alone cannot tell, as HG may be mercury."""
        if self.element in ("H", "D"):
            return True
        # Some programs guess the element from the name, and make mercury of a serine's HG.
        by_name = not self.element or bool(standard_name(self.residue))
        return by_name and self.name.lstrip("0123456789").startswith("H") and self.name != self.residue


def read_sites(lines: list[str], path: Path, model: int | None) -> list[Site]:
    """Return the atoms of one `model` in the `lines` of the PDB or mmCIF file at `path`."""
    if _is_mmcif(lines):
        return choose_model(_cif_models(lines, path), path, model)
    return list(_pdb_sites(lines, path, atom_lines(lines, path, model)))


def read_models(lines: list[str], path: Path) -> Iterator[list[Site]]:
    """Yield the atoms of each model in the `lines` of a file. Atoms outside all models join the first."""
    if _is_mmcif(lines):
        yield from (sites for _, sites in _cif_models(lines, path))
        return
    outside, models = atom_lines_by_model(lines, path)
    for _, indices in models:
        yield list(_pdb_sites(lines, path, sorted(outside + indices)))
        outside = []


def _is_mmcif(lines: list[str]) -> bool:
    return any(line.lstrip().lower().startswith("_atom_site.") for line in lines)


def _pdb_sites(lines: list[str], path: Path, indices: list[int]) -> Iterator[Site]:
    piece = 0
    previous = indices[0] if indices else 0
    for index in indices:
        line = f"{lines[index].strip():80}"
        match = _PDB_ATOM.match(line)
        if match is None:
            cause = "a PDB atom needs its residue number in columns 23-26 and x, y and z in columns 31-54"
            raise line_error(path, index + 1, cause, line)
        piece += any(other.strip()[:3].upper() in ("TER", "END") for other in lines[previous:index])
        previous = index
        location, residue, chain = _residue_columns(line)
        element = line[76:78].strip().upper()
        segment = line[72:76].strip()
        charge = line[78:80]
        yield Site(
            name=line[12:16].strip().upper(),
            residue=residue,
            chain=chain,
            number=_residue_number(line[22:27].strip()),
            segment=segment if segment.isascii() and segment.isalnum() else "",
            piece=str(piece),
            location=location,
            position=tuple(map(float, match.groups())),
            element=element if element.isalpha() else "",
            # The sign sorts before the digit.
            charge=int("".join(sorted(charge))) if _FORMAL_CHARGE.fullmatch(charge) else 0,
            hetero=line[0] in "Hh",
        )


def _residue_columns(line: str) -> tuple[str, str, str]:
    """Return the location, residue and chain. A long name takes the column before or after its own three."""
    early, usual, late = (text.strip().upper() for text in (line[16:20], line[17:20], line[17:21]))
    location = line[16].strip()
    if standard_name(early) and not standard_name(usual):
        return "", early, line[20:22].strip()
    if _is_known(usual) and not _is_known(late) and line[21] != " ":
        return location, usual, line[20:22].strip()
    return location, late, line[21].strip()


def _is_known(residue: str) -> bool:
    return bool(standard_name(residue)) or residue in WATERS


def _residue_number(text: str) -> str:
    """Return a residue number that a PQR file can hold. Past 9999, files hold hexadecimal or stars."""
    if re.fullmatch(r"-?\d+[A-Za-z]?|[A-Z][\dA-Z]{3}|[a-z][\da-z]{3}", text):
        return text
    return str(int(text, 16)) if re.fullmatch(r"[\dA-Fa-f]{4}", text) else "0"


def _cif_models(lines: list[str], path: Path) -> Models[Site]:
    models: dict[int | None, list[Site]] = {}
    for row in _cif_rows(lines, path):
        try:
            number = int(_cif_number(row, "pdbx_pdb_model_num", "1"))
            models.setdefault(number, []).append(_cif_site(row))
        except KeyError as problem:
            raise InputError(f"{path}: atom {row.get('id', '?')} of _atom_site has no {problem}") from None
        except InputError as problem:
            raise InputError(f"{path}: atom {row.get('id', '?')} of _atom_site: {problem}") from None
    if not models:
        raise InputError(f"{path} holds no atoms: its mmCIF table _atom_site is empty")
    return list(models.items())


def _cif_site(row: dict[str, str]) -> Site:
    return Site(
        name=row["atom_id"].upper(),
        residue=row["comp_id"].upper(),
        chain=row.get("asym_id", ""),
        number=_residue_number(row.get("seq_id", "0") + row.get("pdbx_pdb_ins_code", "")),
        segment="",
        piece=row.get("label_asym_id", ""),
        location=row.get("alt_id", ""),
        position=tuple(_cif_number(row, f"cartn_{axis}") for axis in "xyz"),
        element=row.get("type_symbol", "").upper(),
        charge=int(_cif_number(row, "pdbx_formal_charge", "0")),
        hetero=row.get("group_pdb") == "HETATM",
    )


def _cif_number(row: dict[str, str], key: str, default: str | None = None) -> float:
    text = row[key] if default is None else row.get(key, default)
    if not re.fullmatch(NUMBER, text) or not math.isfinite(float(text)):
        raise InputError(f"its {key} is {text!r}, which is not a finite number")
    return float(text)


def _cif_rows(lines: list[str], path: Path) -> Iterator[dict[str, str]]:
    """Yield the fields of each atom that are not blank. The author's labels override those of the archive."""
    import pdbx
    from pdbx.errors import PdbxSyntaxError

    try:
        blocks = pdbx.load(io.StringIO("\n".join(lines) + "\n"))
    except Exception as problem:  # The parser raises errors of many classes.
        cause = " ".join(str(problem).split()) if isinstance(problem, PdbxSyntaxError) else "it is damaged"
        raise InputError(f"cannot read {path} as mmCIF: {cause}") from None
    for block in blocks:
        table = block.get_object("atom_site")
        if table is None:
            continue
        keys = [key.lower() for key in table.attribute_list]
        for row in table.row_list:
            if len(row) != len(keys):
                start = " ".join(map(str, row[:2]))
                raise InputError(f"cannot read {path} as mmCIF: the row that starts {start!r} is cut short")
            known = {key: str(text) for key, text in zip(keys, row, strict=True) if text not in _CIF_BLANKS}
            by_archive = {key.removeprefix("label_"): value for key, value in known.items()}
            by_author = {key.removeprefix("auth_"): value for key, value in known.items()}
            yield by_archive | by_author
