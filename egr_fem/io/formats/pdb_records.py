"""Find the lines of a PDB or PQR file that are atoms, and the model that each belongs to."""

import re
from difflib import get_close_matches

from egr_fem.io.formats.text import PathLike, line_error
from egr_fem.runtime.errors import InputError

ATOM_RECORDS = ("ATOM", "HETATM")

MISSPELLING = 0.7
"""A word at least this similar to ATOM or HETATM is a misspelling. One wrong letter in ATOM scores 0.75."""

_OTHER_RECORD = re.compile(
    r"\s*(?:[#;!*%]|//|(?:ANISOU|AUTHOR|CAVEAT|CISPEP|COMPND|CONECT|CRYST|DBREF|EXPDTA|FORMUL|FTNOTE|HEADER"
    r"|HELIX|HET(?!\s*ATM)|HETNAM|HETSYN|HYDBND|JRNL|KEYWDS|LINKR?|MASTER|MDLTYP|MODRES|MTRIX|NUMMDL|OBSLTE|ORIGX"
    r"|REMARKS?|REVDAT|SCALE|SEQADV|SEQRES|SHEET|SIGATM|SIGUIJ|SITE|SLTBRG|SOURCE|SPLIT|SPRSDE|SSBOND|TITLE"
    r"|TURN|TVECT|USER)(?![A-Z]))",
    re.IGNORECASE,
)
_ATOM = re.compile(r"\s*(?:HETATM|ATOM(?![A-Z]{2}))", re.IGNORECASE)
_MODEL = re.compile(r"\s*MODEL\s*(\d{1,9})?\s*$|\s*MODEL\s+(\d{1,9})\s", re.IGNORECASE)
_DECIMAL = re.compile(r"\d[.,]\d")
_WHOLE = re.compile(r"(?<!\S)[-+]?\d+(?!\S)")


type Models[T] = list[tuple[int | None, list[T]]]
"""Each model of a file: the number on its MODEL record, if it has one, and its atoms."""


def atom_lines(lines: list[str], path: PathLike, model: int | None) -> list[int]:
    """Return the indices of the atom records of one model, and of those that are outside all models.

    Args:
        lines: The lines of the file.
        path: The file, which messages name.
        model: The number of the model to read. It may be None if the file has at most one.

    Raises:
        InputError: If a line resembles an atom without being one, or the choice of model is not clear.
    """
    outside, models = atom_lines_by_model(lines, path)
    chosen = sorted(outside + choose_model(models, path, model))
    if not chosen:
        raise InputError(f"{path} holds no atoms: it needs lines that start with ATOM or HETATM")
    return chosen


def atom_lines_by_model(lines: list[str], path: PathLike) -> tuple[list[int], Models[int]]:
    """Return the indices of the atom records that are outside all models, and those of each model.

    Args:
        lines: The lines of the file.
        path: The file, which messages name.
    """
    outside: list[int] = []
    models: Models[int] = []
    current = outside
    for index, line in enumerate(lines):
        if _ATOM.match(line):
            current.append(index)
        elif not line.strip() or _OTHER_RECORD.match(line):
            continue
        elif _resembles_atom(line):
            cause = "this looks like an atom, but does not start with ATOM or HETATM"
            raise line_error(path, index + 1, cause, line)
        elif start := _MODEL.match(line):
            current = []
            digits = start[1] or start[2]
            serial = int(digits) if digits else None
            models.append((serial, current))
        elif line.strip().upper().startswith("ENDMDL"):
            current = outside
    return outside, models


def _resembles_atom(line: str) -> bool:
    """Tell whether a line of no known record may be a damaged atom, which must not be skipped in silence."""
    word = line.split()[0][:8].upper()
    # A file that was cut short may end within the record's name.
    if any(record.startswith(word) for record in ATOM_RECORDS) and word == line.strip().upper():
        return True
    decimals = len(_DECIMAL.findall(line))
    wholes = len(_WHOLE.findall(line))
    misspelt = wholes > 0 and bool(get_close_matches(word, ATOM_RECORDS, cutoff=MISSPELLING))
    return misspelt or decimals >= 3 or decimals + wholes >= 5


def choose_model[T](models: Models[T], path: PathLike, model: int | None) -> list[T]:
    """Return the atoms of one model.

    Models are known by the numbers on their MODEL records. If those are missing or repeated, the models are
    counted from 1 instead.

    Args:
        models: The number of each model, if it has one, and its atoms.
        path: The file, which messages name.
        model: The number of the model to return. It may be None if there is at most one.
    """
    numbered = {serial: atoms for serial, atoms in models if serial is not None}
    if len(numbered) < len(models):
        numbered = {place: atoms for place, (_, atoms) in enumerate(models, 1)}
    numbered = numbered or {1: []}
    span = f"{min(numbered)} to {max(numbered)}" if len(numbered) > 1 else f"only {min(numbered)}"
    if model is None and len(numbered) > 1:
        raise InputError(f"{path} holds {len(numbered)} models, {span}: choose one with --model (model=)")
    if model is not None and model not in numbered:
        raise InputError(f"{path} has no model {model}; it has {span}")
    return numbered[min(numbered) if model is None else model]
