"""A PDB or mmCIF structure with hydrogens, charges and radii, and a warning for all that differs from it."""

from importlib.util import find_spec
from pathlib import Path

from egr_fem.io.formats.pqr_writer import pqr_in_columns
from egr_fem.io.formats.text import read_lines
from egr_fem.io.options import FORCE_FIELDS, Molecule, MoleculeSettings
from egr_fem.io.structures.notes import Notes
from egr_fem.io.structures.sites import read_sites
from egr_fem.runtime.errors import InputError


def parameterize(path: Path, settings: MoleculeSettings) -> Molecule:
    """Return the atoms of a PDB or mmCIF file without its waters, with their PQR file and warnings."""
    lines = read_lines(path)
    if find_spec("pdb2pqr") is None:
        raise InputError(
            f"{path} has no charges and radii. To add them egr-fem needs pdb2pqr: run `pip install pdb2pqr`, "
            "or install egr-fem with its extra `pdb`"
        )
    from egr_fem.io.structures.assembly import assemble
    from egr_fem.io.structures.mol2 import read_mol2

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
    pqr = pqr_in_columns(atoms, [origin, *notes.remarks()])
    return Molecule(atoms, pqr, tuple(f"{path.name}: {warning}" for warning in notes.warnings()))
