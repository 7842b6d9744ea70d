"""How to read a molecule, and what comes of it. Loads no reader, since --help needs this."""

from dataclasses import dataclass
from pathlib import Path

from egr_fem.model.atoms import Atoms
from egr_fem.runtime.errors import InputError, require_choice

FORCE_FIELDS = ("amber", "charmm", "parse", "peoepb", "swanson", "tyl06")
"""Those of pdb2pqr; the first is the default, since it covers proteins, DNA and RNA."""

RADII = ("bondi", "mbondi2", "mbondi3", "parse")

TOPOLOGY_FORMATS = {"prmtop": "TOP", "parm7": "TOP", "parm": "TOP", "top": "TOP", "tpr": "TPR", "psf": "PSF"}
"""By suffix: MDAnalysis's name of the format."""


@dataclass(frozen=True)
class MoleculeSettings:
    """Which model to read, and how to give a bare structure its hydrogens, charges and radii.

    Attributes:
        model: Needed if the file holds several.
        force_field: One of `FORCE_FIELDS`.
        ph: At which PROPKA chooses the protonation; without it, residues keep their standard states.
        keep_ions: Whether a structure's single-atom ions stay, with their formal charges.
        ligand: A MOL2 file with a ligand to add to a structure.
        coordinates: A file with the positions of a topology's atoms; `model` is then a frame, from 1.
        select: Which atoms to keep, in MDAnalysis's language.
        radii: One of `RADII`, in place of the file's own.
    """

    model: int | None = None
    force_field: str | None = None
    ph: float | None = None
    keep_ions: bool = False
    ligand: Path | None = None
    coordinates: Path | None = None
    select: str | None = None
    radii: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("force_field", FORCE_FIELDS), ("radii", RADII)):
            if getattr(self, name) is not None:
                require_choice(name, getattr(self, name), choices)
        if self.ph is not None and not 0 <= self.ph <= 14:
            raise InputError(f"the pH must lie between 0 and 14, not {self.ph:g}")


@dataclass(frozen=True)
class Molecule:
    """Atoms, with the PQR file that was made for them, if one was, what that left out, and a note on how."""

    atoms: Atoms
    pqr: bytes | None = None
    warnings: tuple[str, ...] = ()
    note: str = ""
