"""Read a PDB, mmCIF or MOL2 file as a molecule with charges and radii, and warn of all that was changed."""

from importlib.util import find_spec
from pathlib import Path

from egr_fem.io.formats.pqr_writer import pqr_in_columns, pqr_in_words
from egr_fem.io.formats.recognition import refuse_other_format
from egr_fem.io.formats.text import read_lines
from egr_fem.io.options import FORCE_FIELDS, Molecule, MoleculeSettings
from egr_fem.io.structures.biological_assembly import sites_to_solve
from egr_fem.io.structures.notes import Notes
from egr_fem.runtime.errors import InputError


def parameterize(path: Path, settings: MoleculeSettings) -> Molecule:
    """Return the molecule of a PDB or mmCIF file, with hydrogens, charges and radii, and without water.

    Args:
        path: The file to read.
        settings: The model, the force field, the pH, and the ions and the ligand to keep.
    """
    lines = read_lines(path)
    _require("pdb2pqr", f"{path} has no charges and radii. To add them")
    if settings.ligand:
        _require_mol2_reader(settings.ligand)
    from egr_fem.io.structures.ligand import read_ligand
    from egr_fem.io.structures.preparation import prepare_atoms

    force_field = settings.force_field or FORCE_FIELDS[0]
    notes = Notes()
    try:
        sites = sites_to_solve(lines, path, settings.model, notes)
    except InputError:
        refuse_other_format(lines, path, "PDB or mmCIF")
        raise
    ligand = read_ligand(settings.ligand, notes) if settings.ligand else None
    try:
        atoms = prepare_atoms(sites, ligand, force_field, settings, notes)
    except InputError as problem:
        raise InputError(f"{path}: {problem}") from None
    origin = f"Made with pdb2pqr and the force field {force_field}"
    if settings.ph is not None:
        origin += f", at pH {settings.ph:g} by PROPKA"
    pqr = pqr_in_columns(atoms, [origin, *notes.remarks()])
    return Molecule(atoms, pqr, tuple(f"{path.name}: {warning}" for warning in notes.warnings()))


def read_mol2_molecule(path: Path, settings: MoleculeSettings) -> Molecule:
    """Return the molecule of a MOL2 file, with the charges and radii that `--ligand` would give it.

    Args:
        path: The file to read.
        settings: Only `model` is used. It chooses among several molecules, counted from 1.
    """
    _require_mol2_reader(path)
    from egr_fem.io.structures.ligand import read_ligand

    notes = Notes()
    atoms = read_ligand(path, notes, settings.model, may_choose=True).atoms
    pqr = pqr_in_words(atoms, ["Made from a MOL2 file, with the radii of ZAP9 and Bondi", *notes.remarks()])
    return Molecule(atoms, pqr, tuple(notes.warnings()))


def _require_mol2_reader(path: Path) -> None:
    for package in ("pdb2pqr", "scipy"):
        _require(package, f"to read the MOL2 file {path}")


def _require(package: str, reason: str) -> None:
    if find_spec(package) is None:
        raise InputError(
            f"{reason} egr-fem needs {package}: run `pip install {package}`, "
            "or install egr-fem with its extra `pdb`"
        )
