"""A PDB or mmCIF structure with hydrogens, charges and radii, and a warning for all that differs from it."""

from importlib.util import find_spec
from pathlib import Path

from egr_fem.io.readers.notes import Notes
from egr_fem.io.readers.options import FORCE_FIELDS, Molecule, MoleculeSettings
from egr_fem.io.readers.sites import read_sites
from egr_fem.io.readers.text import read_lines
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.errors import InputError

LAST_SERIAL = 99_999
"""The largest that fits a record's five columns; numbering then starts again."""


def parameterize(path: Path, settings: MoleculeSettings) -> Molecule:
    """Return the atoms of a PDB or mmCIF file without its waters, with their PQR file and warnings."""
    lines = read_lines(path)
    if find_spec("pdb2pqr") is None:
        raise InputError(
            f"{path} has no charges and radii. To add them egr-fem needs pdb2pqr: run `pip install pdb2pqr`, "
            "or install egr-fem with its extra `pdb`"
        )
    from egr_fem.io.readers.assembly import assemble
    from egr_fem.io.readers.mol2 import read_mol2

    force_field = settings.force_field or FORCE_FIELDS[0]
    if force_field.lower() not in FORCE_FIELDS:
        raise InputError(f"there is no force field {force_field!r}; choose from {', '.join(FORCE_FIELDS)}")
    notes = Notes()
    sites = read_sites(lines, path, settings.model)
    ligand = read_mol2(settings.ligand, notes) if settings.ligand else None
    try:
        atoms = assemble(sites, ligand, force_field.lower(), settings, notes)
    except InputError as problem:
        raise InputError(f"{path}: {problem}") from None
    origin = f"Made with pdb2pqr and the force field {force_field}"
    if settings.ph is not None:
        origin += f", at pH {settings.ph:g} by PROPKA"
    remarks = [f"REMARK   1 {remark}" for remark in (origin, *notes.remarks())]
    records = [_record(atoms, index) for index in range(len(atoms))]
    pqr = "\n".join([*remarks, *records, "END\n"]).encode()
    return Molecule(atoms, pqr, tuple(f"{path.name}: {warning}" for warning in notes.warnings()))


def _record(atoms: Atoms, index: int) -> str:
    """Return an atom's line, in the PDB's columns as far as they hold it with blanks between the numbers."""
    name = str(atoms.names[index])
    residue = str(atoms.residues[index])
    number = str(atoms.residue_ids[index])
    code = number[-1] if number[-1].isalpha() and not number[0].isalpha() else ""
    place = f"{number.removesuffix(code):>4}{code:1}"
    chain = str(atoms.chains[index])
    if len(chain) > 1 or place[0] != " ":
        chain += " "
    position = "".join(f" {value:7.3f}" for value in atoms.positions[index])
    charge = f"{atoms.charges[index]:.6f}".removesuffix("00")
    labels = f"{name if len(name) > 3 else ' ' + name:4} {residue:>3} {chain:1}{place}"
    return f"ATOM  {index % LAST_SERIAL + 1:5} {labels}   {position} {charge:>7} {atoms.radii[index]:.4f}"
