"""Hydrogens, charges and radii for a PDB or mmCIF structure, from pdb2pqr.

pdb2pqr stops reading at a blank line and drops mmCIF's insertion codes, both in silence, so it is given
a clean PDB file of one model that is written here.
"""

import io
import logging
import re
import string
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from logging.handlers import BufferingHandler
from pathlib import Path

from egr_fem.io.readers.options import FORCE_FIELDS, Molecule, MoleculeSettings
from egr_fem.io.readers.pqr import read_pqr
from egr_fem.io.readers.records import atom_lines, choose_model
from egr_fem.io.readers.text import line_error, read_lines
from egr_fem.runtime.errors import InputError

WATERS = ("HOH", "WAT", "DOD", "H2O", "SOL", "TIP")

LISTED = 30
"""Residues that a warning names; the remarks of the PQR file name them all."""

LAST_SERIAL = 99_999
"""The largest that fits a PDB record's five columns; numbering then starts again."""

_CHAINS = string.ascii_uppercase + string.ascii_lowercase + string.digits
_PDB_ATOM = re.compile(r"(?i:ATOM[ \d]{2}|HETATM).{16} *-?\d+(?<=.{26}).{4}(?: *-?\d*\.\d{3}){3}(?<=^.{54})")
_CIF_BLANKS = (None, "", ".", "?")
_EXTRA_ATOM = re.compile(r"Extra atom (\S+) in (.*?)!")
_REMARKS = {
    "Missing atom": "heavy atoms are missing, and were rebuilt if few",
    "Multiple occupancies found in": "only the first of several locations was used",
}
# The two ends of every nucleic acid have this too, so it is told only when pdb2pqr gives up.
_CLUES = {"has non-integer charge": "the charge is not a whole number"}
_RESIDUE = re.compile(r"\b[A-Z][A-Z0-9]{0,3} \w? -?\d+[A-Z]?")


def parameterize(path: Path, settings: MoleculeSettings) -> Molecule:
    """Return the atoms of a PDB or mmCIF file without its waters, with their PQR file and warnings."""
    model = settings.model
    force_field = settings.force_field or FORCE_FIELDS[0]
    ph = settings.ph
    lines = read_lines(path)
    if find_spec("pdb2pqr") is None:
        raise InputError(
            f"{path} has no charges and radii. To add them egr-fem needs pdb2pqr: run `pip install pdb2pqr`, "
            "or install egr-fem with its extra `pdb`"
        )
    is_cif = any(line.lstrip().lower().startswith("_atom_site.") for line in lines)
    if is_cif:
        records, left_out = _cif_records(lines, path, model)
    else:
        records = _pdb_records(lines, path, model)
        left_out = []
    records = [record for record in records if record[17:20] not in WATERS]
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "structure.pdb")
        target = Path(scratch, "structure.pqr")
        source.write_text("\n".join([*records, "END\n"]), encoding="utf-8")
        flags = [f"--ff={force_field.upper()}", "--keep-chain"]
        if ph is not None:
            flags += ["--titration-state-method=propka", f"--with-ph={ph}"]
        unknown, notes = _run([*flags, str(source), str(target)], path)
        atoms = read_pqr(target)
        pqr = target.read_bytes()
    missing = _by_residue(left_out + unknown)
    remarks = [f"Made by pdb2pqr {' '.join(flags)}, without waters"]
    remarks += [f"Left out: {residue}" for residue in missing]
    if missing:
        note = f"{force_field} has no parameters for these atoms, so they are left out: {_listing(missing)}"
        notes.insert(0, note)
    warnings = tuple(f"{path.name}: {note}" for note in notes)
    header = "".join(f"REMARK   1 {remark}\n" for remark in remarks)
    return Molecule(atoms, header.encode() + pqr, warnings)


def _pdb_records(lines: list[str], path: Path, model: int | None) -> list[str]:
    """Return one model's ATOM, HETATM and TER records, checked and renumbered."""
    records: list[str] = []
    previous = -1
    for index in atom_lines(lines, path, model):
        line = lines[index].strip()
        if not _PDB_ATOM.match(line):
            cause = "a PDB atom needs its residue number in columns 23-26 and x, y and z in columns 31-54"
            raise line_error(path, index + 1, cause, line)
        if records and any(other.strip()[:3].upper() in ("TER", "END") for other in lines[previous:index]):
            records.append("TER")
        record = "HETATM" if line[0] in "Hh" else "ATOM"
        serial = len(records) % LAST_SERIAL + 1
        records.append(f"{record:6}{serial:5}{line[11:54]}  1.00  0.00{line[66:78]:12}")
        previous = index
    return records


def _cif_records(lines: list[str], path: Path, model: int | None) -> tuple[list[str], list[tuple[str, str]]]:
    """Return one model as PDB records, and the residue and name of atoms too long in name for those."""
    models: dict[int | None, list[dict[str, str]]] = {}
    records: list[str] = []
    left_out: list[tuple[str, str]] = []
    try:
        for site in _atom_sites(lines):
            number = int(site.get("pdbx_pdb_model_num", 1))
            models.setdefault(number, []).append(site)
        sites = choose_model(list(models.items()), path, model)
        letters = _chain_letters({site.get("asym_id", " ") for site in sites}, path)
        for site in sites:
            if len(site["comp_id"]) > 3:
                residue = f"{site['comp_id']} {site.get('asym_id', '')} {site['seq_id']}"
                left_out.append((residue, site["atom_id"]))
            else:
                serial = len(records) % LAST_SERIAL + 1
                chain = letters[site.get("asym_id", " ")]
                records.append(_pdb_record(site, serial, chain))
    except InputError:
        raise
    except KeyError as problem:
        raise InputError(f"{path}: an atom in _atom_site has no {problem}") from None
    except Exception as problem:  # the mmCIF parser has no one class of error
        raise InputError(f"cannot read {path} as mmCIF: {problem}") from None
    return records, left_out


def _atom_sites(lines: list[str]) -> Iterator[dict[str, str]]:
    """Yield the known values of each atom, with the author's labels before the archive's."""
    import pdbx

    for block in pdbx.load(io.StringIO("\n".join(lines) + "\n")):
        table = block.get_object("atom_site")
        if table is None:
            continue
        keys = [key.lower() for key in table.attribute_list]
        for row in table.row_list:
            if len(row) != len(keys):
                start = " ".join(map(str, row[:2]))
                raise ValueError(f"the row of _atom_site that starts {start!r} is cut short")
            known = {key: value for key, value in zip(keys, row, strict=True) if value not in _CIF_BLANKS}
            by_archive = {key.removeprefix("label_"): value for key, value in known.items()}
            by_author = {key.removeprefix("auth_"): value for key, value in known.items()}
            yield by_archive | by_author


def _chain_letters(chains: set[str], path: Path) -> dict[str, str]:
    """Give each chain with a longer name a letter that no other has."""
    long = sorted(chain for chain in chains if len(chain) > 1)
    free = [c for c in _CHAINS if c not in chains]
    if len(long) > len(free):
        raise InputError(f"{path} has {len(chains)} chains, and pdb2pqr takes at most {len(_CHAINS)}")
    return {chain: chain for chain in chains} | dict(zip(long, free, strict=False))


def _pdb_record(site: dict[str, str], serial: int, chain: str) -> str:
    name = site["atom_id"]
    element = site.get("type_symbol", "")
    # PDB aligns names by their element, which tells the carbon " CA " from the calcium "CA  ".
    if len(name) < 4 and len(element) < 2:
        name = f" {name}"
    position = "".join(f"{float(site[f'cartn_{axis}']):8.3f}" for axis in "xyz")
    record = (
        f"{site.get('group_pdb', 'ATOM'):6}{serial:5} {name:4}{site.get('alt_id', ' ')}{site['comp_id']:>3} "
        f"{chain}{int(site['seq_id']):4}{site.get('pdbx_pdb_ins_code', ' ')}   {position}"
    )
    if not _PDB_ATOM.match(record):
        raise ValueError(f"pdb2pqr needs atoms that fit the columns of a PDB file, unlike {record!r}")
    return f"{record}  1.00  0.00{element:>12}"


def _run(arguments: list[str], path: Path) -> tuple[list[tuple[str, str]], list[str]]:
    """Run pdb2pqr; return the residue and name of each atom that it left out, and notes."""
    from pdb2pqr.main import run_pdb2pqr

    with _captured_log() as records:
        try:
            unknown = run_pdb2pqr(arguments)[0] or []
        except Exception as problem:  # it fails on odd structures in many ways
            cause = " ".join(str(problem.__cause__ or problem).split())
            clues = _notes([record.getMessage() for record in records], _REMARKS | _CLUES)
            raise InputError("; ".join([f"pdb2pqr cannot parameterize {path}: {cause}", *clues])) from None
    log = [record.getMessage() for record in records]
    left_out = [(str(atom.residue), atom.name) for atom in unknown]
    for text in log:
        if match := _EXTRA_ATOM.match(text):
            name, residue = match.groups()
            left_out.append((residue, name))
    return left_out, _notes(log, _REMARKS)


def _notes(log: list[str], kinds: dict[str, str]) -> list[str]:
    """Condense pdb2pqr's warnings to one note of each kind, which names the residues."""
    notes = []
    for phrase, note in kinds.items():
        matches = [_RESIDUE.search(text) for text in log if phrase in text]
        residues = [match[0] for match in matches if match]
        if residues:
            notes.append(f"{note}: {_listing(residues)}")
    return notes


@contextmanager
def _captured_log() -> Iterator[list[logging.LogRecord]]:
    """Collect the warnings that would otherwise be printed."""
    handler = BufferingHandler(capacity=2**62)  # it would empty itself when full
    handler.setLevel(logging.WARNING)
    logging.root.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logging.root.removeHandler(handler)


def _by_residue(atoms: Iterable[tuple[str, str]]) -> list[str]:
    names: dict[str, list[str]] = {}
    for residue, name in atoms:
        names.setdefault(" ".join(residue.split()), []).append(name)
    return [f"{residue} ({' '.join(members)})" for residue, members in names.items()]


def _listing(items: list[str]) -> str:
    distinct = list(dict.fromkeys(" ".join(item.split()) for item in items))
    text = ", ".join(distinct[:LISTED])
    if len(distinct) > LISTED:
        text += f" and {len(distinct) - LISTED} more"
    return text
