"""How to read a molecule, and what comes of it. Loads no reader, since --help needs this."""

from dataclasses import dataclass
from pathlib import Path

from egr_fem.model.atoms import Atoms
from egr_fem.runtime.errors import InputError

FORCE_FIELDS = ("amber", "charmm", "parse", "peoepb", "swanson", "tyl06")
"""Those of pdb2pqr; the first is the default, since it covers proteins, DNA and RNA."""


@dataclass(frozen=True)
class MoleculeSettings:
    """Which model to read, and how to give a bare structure its hydrogens, charges and radii.

    Attributes:
        model: Needed if the file holds several.
        force_field: One of `FORCE_FIELDS`.
        ph: At which PROPKA chooses the protonation; without it, residues keep their standard states.
        keep_ions: Whether a structure's single-atom ions stay, with their formal charges.
        ligand: A MOL2 file with a ligand to add to a structure.
    """

    model: int | None = None
    force_field: str | None = None
    ph: float | None = None
    keep_ions: bool = False
    ligand: Path | None = None

    def __post_init__(self) -> None:
        if self.ph is not None and not 0 <= self.ph <= 14:
            raise InputError(f"the pH must lie between 0 and 14, not {self.ph:g}")


@dataclass(frozen=True)
class Molecule:
    """Atoms, with the PQR file that was made for them, if one was, and what that left out."""

    atoms: Atoms
    pqr: bytes | None = None
    warnings: tuple[str, ...] = ()
