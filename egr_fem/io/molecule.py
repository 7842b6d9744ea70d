"""A molecule from any file that the command takes: PQR, PDB and mmCIF, or a simulation's topology."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from egr_fem.io.formats.plausibility import doubts
from egr_fem.io.formats.pqr import read_pqr
from egr_fem.io.formats.text import PathLike
from egr_fem.io.options import TOPOLOGY_FORMATS, Molecule, MoleculeSettings
from egr_fem.io.simulations.mdanalysis import require_mdanalysis, suffix_of
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.lazy import LazyModule

if TYPE_CHECKING:
    from egr_fem.io.simulations import simulated
    from egr_fem.io.structures import structure
else:
    # Most runs need neither, and MDAnalysis takes a second to load.
    simulated = LazyModule("io.simulations.simulated")
    structure = LazyModule("io.structures.structure")

_STRUCTURE_SUFFIXES = ("pdb", "ent", "cif", "mmcif", *(f"pdb{assembly}" for assembly in range(1, 10)))


def read(
    path: PathLike,
    *,
    coordinates: PathLike | None = None,
    model: int | None = None,
    select: str | None = None,
    radii: str | None = None,
    force_field: str | None = None,
    ph: float | None = None,
    keep_ions: bool = False,
    ligand: PathLike | None = None,
) -> Atoms:
    """Read a molecule as the command does. Not collective. What the command warns of is a `UserWarning`.

    Args:
        path: A PQR, PDB or mmCIF file, or a prmtop, tpr or psf topology.
        coordinates: The file with a topology's positions.
        model: Which MODEL of the file, or which frame of the coordinates, counted from 1.
        select: Which atoms, in MDAnalysis's language; of a topology, by default all but water and free ions.
        radii: "bondi", "mbondi2", "mbondi3" or "parse"; by default the file's own, or else "mbondi2".
        force_field: For PDB and mmCIF: pdb2pqr's charges and radii, "amber" by default.
        ph: For those: the pH at which PROPKA chooses the protonation.
        keep_ions: For those: whether single-atom ions stay.
        ligand: For those: a MOL2 file with a ligand to add.

    Raises:
        InputError: If a file cannot be read, or the options do not suit it.
    """
    settings = MoleculeSettings(
        model=model,
        force_field=force_field,
        ph=ph,
        keep_ions=keep_ions,
        ligand=None if ligand is None else Path(ligand),
        coordinates=None if coordinates is None else Path(coordinates),
        select=select,
        radii=radii,
    )
    require_use([Path(path)], settings)
    molecule = read_molecule(Path(path), settings)
    for text in molecule.warnings:
        warnings.warn(text, stacklevel=2)
    return molecule.atoms


def needs_parameters(path: Path) -> bool:
    """Tell by its name whether `path` is a PDB or mmCIF structure, which has no charges and radii."""
    return suffix_of(path) in _STRUCTURE_SUFFIXES


def is_topology(path: Path) -> bool:
    """Tell by its name whether `path` is a simulation's topology."""
    return suffix_of(path) in TOPOLOGY_FORMATS


def require_use(paths: Iterable[Path], settings: MoleculeSettings) -> None:
    """Refuse options that none of these files has a use for."""
    given: dict[str, object] = {"force-field": settings.force_field, "ph": settings.ph is not None}
    given |= {"keep-ions": settings.keep_ions, "ligand": settings.ligand}
    flags = [f"--{name}" for name, value in given.items() if value]
    if flags and not any(map(needs_parameters, paths)):
        raise InputError(
            f"{' and '.join(flags)}: only for PDB and mmCIF files; other kinds have their own charges"
        )


def read_partners(paths: Iterable[Path], settings: MoleculeSettings) -> list[Molecule]:
    """Read molecules that are solved together. Only the first structure among them gets the ligand."""
    molecules = []
    for path in paths:
        molecules.append(read_molecule(path, settings))
        if needs_parameters(path):
            settings = replace(settings, ligand=None)
    return molecules


def read_molecule(path: Path, settings: MoleculeSettings) -> Molecule:
    """Read the file at `path` as `settings` say."""
    if is_topology(path):
        require_mdanalysis(f"reading {path}")
        molecule = simulated.from_topology(path, settings)
    else:
        molecule = _with_own_positions(path, settings)
        if settings.coordinates or settings.select is not None or settings.radii:
            require_mdanalysis("each of --coordinates, --select and --radii")
            molecule = simulated.chosen_from(molecule, settings)
    doubted = tuple(f"{path.name}: {doubt}" for doubt in doubts(molecule.atoms))
    return replace(molecule, warnings=molecule.warnings + doubted)


def require_charges(path: Path) -> None:
    """Refuse a PDB or mmCIF file where a topology is needed."""
    if needs_parameters(path):
        raise InputError(
            f"{path} has no charges, and cannot serve as a topology; give a prmtop, tpr, psf or PQR file"
        )


def _with_own_positions(path: Path, settings: MoleculeSettings) -> Molecule:
    if settings.coordinates:
        require_charges(path)
        return Molecule(read_pqr(path))
    if needs_parameters(path):
        return structure.parameterize(path, settings)
    return Molecule(read_pqr(path, model=settings.model))
