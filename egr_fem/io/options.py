"""The options for reading a molecule, and the record of what was read.

This module imports no reader, because the command's --help needs it and must start quickly.
"""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Literal, get_args

from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.membrane import Membrane
from egr_fem.runtime.errors import InputError, require_choice

ForceField = Literal["amber", "charmm", "parse", "peoepb", "swanson", "tyl06"]
RadiusSet = Literal["bondi", "mbondi2", "mbondi3", "parse"]

FORCE_FIELDS: tuple[ForceField, ...] = get_args(ForceField)
"""These are pdb2pqr's force fields. The first is the default, since it covers proteins, DNA and RNA."""

RADII: tuple[RadiusSet, ...] = get_args(RadiusSet)

DEFAULT_RADII: RadiusSet = "mbondi2"
"""A topology that has no radii of its own gets this set."""

TOPOLOGY_SUFFIXES = ("prmtop", "parm7", "parm", "top", "tpr", "psf")

# Several checks give these messages, or end theirs with them.
OTHER_TERMS = "`egr-fem trajectory` gives the other terms without them"
UNUSED_INDEX = "--index only names groups; choose one with --select, such as 'group Protein'"
NO_BILAYER = (
    "the membrane's centre can be taken from the lipids only for a topology with its coordinates; "
    "give its height in Å with --membrane-center"
)


@dataclass(frozen=True)
class MoleculeSettings:
    """Which atoms to read from a file, and how to give them hydrogens, charges and radii if they have none.

    Attributes:
        model: The model or frame to read, counted from 1. It is needed if the file holds several.
        force_field: The force field from which a PDB or mmCIF structure gets its charges and radii.
        ph: The pH for which PROPKA protonates a structure. Without it, residues keep their standard states.
        keep_ions: Whether a structure's single-atom ions stay, with their formal charges.
        ligand: A MOL2 file with a ligand to add to a structure.
        coordinates: A file with the positions of a topology's atoms.
        select: The atoms to keep, in MDAnalysis's selection language.
        subset: The atoms that the coordinates hold, in the same language, if they are fewer than all.
        index: A GROMACS index file, whose groups a selection may name.
        radii: A named set of radii to use in place of the file's own.
    """

    model: int | None = None
    force_field: ForceField | None = None
    ph: float | None = None
    keep_ions: bool = False
    ligand: Path | None = None
    coordinates: Path | None = None
    select: str | None = None
    subset: str | None = None
    index: Path | None = None
    radii: RadiusSet | None = None

    def __post_init__(self) -> None:
        for name, choices in (("force_field", FORCE_FIELDS), ("radii", RADII)):
            if getattr(self, name) is not None:
                require_choice(name, getattr(self, name), choices)
        require_selection("select", self.select)
        require_selection("subset", self.subset)
        if self.model is not None and not isinstance(self.model, Integral):
            raise InputError(f"model must be a whole number, counted from 1, not {self.model!r}")
        if self.ph is not None and not (isinstance(self.ph, Real) and 0 <= float(self.ph) <= 14):
            raise InputError(f"the pH must lie between 0 and 14, not {self.ph!r}")


@dataclass(frozen=True)
class Molecule:
    """A molecule that was read from a file, with what its reader has to say about it.

    Attributes:
        atoms: The atoms, with their charges and radii.
        pqr: A PQR file of these atoms to keep with the results, unless they were read from one as they are.
        warnings: What was changed or left out, and what looks wrong.
        note: One line on which atoms were kept, and on where their radii come from.
        membrane_center: The height z of the lipids' bilayer in Å, if a membrane is to follow it.
    """

    atoms: Atoms
    pqr: bytes | None = None
    warnings: tuple[str, ...] = ()
    note: str = ""
    membrane_center: float | None = None


def require_selection(name: str, text: object) -> None:
    """Refuse the value `text` of the option `name` unless it is a selection's text, or None."""
    if not isinstance(text, str | None):
        raise InputError(f"{name} must be a selection such as 'resid 3 6', not {type(text).__name__}")


def follows_lipids(membrane: Membrane | None) -> bool:
    """Tell whether there is a membrane whose centre is to be taken from the lipids."""
    return membrane is not None and membrane.center == "lipids"


def centered(medium: Medium, center: float | None) -> Medium:
    """Return `medium` with its membrane at the `center` that a reader has found, if it has found one."""
    if medium.membrane is None or center is None:
        return medium
    return replace(medium, membrane=replace(medium.membrane, center=center))
