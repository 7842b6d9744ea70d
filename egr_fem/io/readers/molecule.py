"""A molecule from any file that the command takes: PQR as it is, PDB and mmCIF through pdb2pqr."""

from dataclasses import dataclass
from pathlib import Path

from egr_fem.model.atoms import Atoms
from egr_fem.runtime.errors import InputError

FORCE_FIELDS = ("amber", "charmm", "parse", "peoepb", "swanson", "tyl06")
"""Those of pdb2pqr; the first is the default, since it covers proteins, DNA and RNA."""

_STRUCTURE_SUFFIXES = (".pdb", ".ent", ".cif", ".mmcif", *(f".pdb{assembly}" for assembly in range(1, 10)))


@dataclass(frozen=True)
class MoleculeSettings:
    """Which model to read, and how to give a bare structure its hydrogens, charges and radii.

    Attributes:
        model: Needed if the file holds several.
        force_field: One of `FORCE_FIELDS`.
        ph: At which PROPKA chooses the protonation; without it, residues keep their standard states.
    """

    model: int | None = None
    force_field: str | None = None
    ph: float | None = None

    def __post_init__(self) -> None:
        if self.ph is not None and not 0 <= self.ph <= 14:
            raise InputError(f"the pH must lie between 0 and 14, not {self.ph:g}")


@dataclass(frozen=True)
class Molecule:
    """Atoms, with the PQR file that was made for them, if one was, and what that left out."""

    atoms: Atoms
    pqr: bytes | None = None
    warnings: tuple[str, ...] = ()


def needs_parameters(path: Path) -> bool:
    """Tell by its name whether `path` is a PDB or mmCIF structure, which has no charges and radii."""
    return path.name.lower().removesuffix(".gz").endswith(_STRUCTURE_SUFFIXES)


def read_molecule(path: Path, settings: MoleculeSettings) -> Molecule:
    """Read the PQR file at `path`, or parameterize the structure there as `settings` say."""
    # The readers load late, since --help needs the settings above and must be quick.
    if not needs_parameters(path):
        from egr_fem.io.readers.pqr import read_pqr

        return Molecule(read_pqr(path, model=settings.model))
    from egr_fem.io.readers.structure import parameterize

    force_field = settings.force_field or FORCE_FIELDS[0]
    atoms, pqr, warnings = parameterize(path, settings.model, force_field, settings.ph)
    return Molecule(atoms, pqr, warnings)
