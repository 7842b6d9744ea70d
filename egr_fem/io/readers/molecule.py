"""A molecule from any file that the command takes: PQR as it is, PDB and mmCIF through pdb2pqr."""

from pathlib import Path

from egr_fem.io.readers.options import Molecule, MoleculeSettings

_STRUCTURE_SUFFIXES = (".pdb", ".ent", ".cif", ".mmcif", *(f".pdb{assembly}" for assembly in range(1, 10)))


def needs_parameters(path: Path) -> bool:
    """Tell by its name whether `path` is a PDB or mmCIF structure, which has no charges and radii."""
    return path.name.lower().removesuffix(".gz").endswith(_STRUCTURE_SUFFIXES)


def read_molecule(path: Path, settings: MoleculeSettings) -> Molecule:
    """Read the PQR file at `path`, or parameterize the structure there as `settings` say."""
    # The readers load late, since most runs need only one.
    if needs_parameters(path):
        from egr_fem.io.readers.structure import parameterize

        return parameterize(path, settings)
    from egr_fem.io.readers.pqr import read_pqr

    return Molecule(read_pqr(path, model=settings.model))
