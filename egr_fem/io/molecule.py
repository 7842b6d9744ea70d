"""A molecule from any file that the command takes: PQR, PDB, mmCIF, MOL2, or a simulation's topology."""

import re
import warnings
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from egr_fem.io.formats.plausibility import doubts
from egr_fem.io.formats.pqr import read_pqr
from egr_fem.io.formats.text import PathLike
from egr_fem.io.options import (
    TOPOLOGY_SUFFIXES,
    UNUSED_INDEX,
    ForceField,
    Molecule,
    MoleculeSettings,
    RadiusSet,
)
from egr_fem.io.simulations.files import require_mdanalysis, suffix_of
from egr_fem.model.atoms import Atoms
from egr_fem.model.membrane import Membrane
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.lazy import LazyModule

if TYPE_CHECKING:
    from egr_fem.io.simulations import simulated
    from egr_fem.io.structures import structure
else:
    # Most runs need neither of these, and MDAnalysis takes a second to load.
    simulated = LazyModule("io.simulations.simulated")
    structure = LazyModule("io.structures.structure")

_STRUCTURE_SUFFIX = re.compile(r"pdb\d*|ent|cif|mmcif")


def read(
    path: PathLike,
    *,
    coordinates: PathLike | None = None,
    model: int | None = None,
    select: str | None = None,
    subset: str | None = None,
    index: PathLike | None = None,
    radii: RadiusSet | None = None,
    force_field: ForceField | None = None,
    ph: float | None = None,
    keep_ions: bool = False,
    ligand: PathLike | None = None,
) -> Atoms:
    """Read a molecule as the command does, and report problems with `warnings.warn`. Not collective.

    Args:
        path: A PQR, PDB, mmCIF or MOL2 file, or a prmtop, tpr, top or psf topology.
        coordinates: The file that holds a topology's positions.
        model: The MODEL of the file, or the frame of the coordinates, to read. Both are counted from 1.
        select: The atoms to keep, in MDAnalysis's selection language. By default a topology keeps all but
            water and free ions, and any other file keeps all.
        subset: The atoms that the coordinates hold, in the same language, if they are fewer than the
            topology's. By default they are all but water and ions, or all but water, if the count fits.
        index: A GROMACS index file, whose groups `select` and `subset` may name as `group NAME`.
        radii: A named set of radii. By default the file's own are used, or "mbondi2" if it has none.
        force_field: The force field from which pdb2pqr gives a PDB or mmCIF file its charges and radii.
            The default is "amber".
        ph: The pH for which PROPKA protonates a PDB or mmCIF file. By default residues keep standard states.
        keep_ions: Whether the single-atom ions of a PDB or mmCIF file are kept.
        ligand: A MOL2 file with a ligand to add to a PDB or mmCIF file.

    Raises:
        InputError: If a file cannot be read, or the options do not suit it.

    Examples:
        >>> atoms = egr_fem.read("meshes/alanine.pdb", force_field="amber")
        >>> len(atoms)
        22
    """
    settings = MoleculeSettings(
        model=model,
        force_field=force_field,
        ph=ph,
        keep_ions=keep_ions,
        ligand=None if ligand is None else Path(ligand),
        coordinates=None if coordinates is None else Path(coordinates),
        select=select,
        subset=subset,
        index=None if index is None else Path(index),
        radii=radii,
    )
    require_use([Path(path)], settings)
    molecule = read_molecule(Path(path), settings)
    for text in molecule.warnings:
        warnings.warn(text, stacklevel=2)
    return molecule.atoms


def needs_parameters(path: Path) -> bool:
    """Tell by its name whether `path` is a PDB or mmCIF structure, which has no charges and radii."""
    return bool(_STRUCTURE_SUFFIX.fullmatch(suffix_of(path)))


def is_topology(path: Path) -> bool:
    """Tell by its name whether `path` is a simulation's topology."""
    return suffix_of(path) in TOPOLOGY_SUFFIXES


def require_use(paths: Collection[Path], settings: MoleculeSettings) -> None:
    """Refuse the options in `settings` that do not suit the kinds of files at `paths`."""
    if settings.index and any(map(needs_parameters, paths)):
        raise InputError("--index cannot be used with a PDB or mmCIF file, whose atoms are numbered anew")
    given: dict[str, object] = {"force-field": settings.force_field, "ph": settings.ph is not None}
    given |= {"keep-ions": settings.keep_ions, "ligand": settings.ligand}
    flags = [f"--{name}" for name, value in given.items() if value]
    if flags and not any(map(needs_parameters, paths)):
        raise InputError(
            f"{' and '.join(flags)}: only for PDB and mmCIF files; other kinds have their own charges"
        )


def read_partners(
    paths: Iterable[Path], settings: MoleculeSettings, membrane: Membrane | None = None
) -> list[Molecule]:
    """Read molecules that are solved together. Only the first structure among them gets the ligand."""
    molecules = []
    for path in paths:
        molecules.append(read_molecule(path, settings, membrane))
        if needs_parameters(path):
            settings = replace(settings, ligand=None)
    return molecules


def read_molecule(path: Path, settings: MoleculeSettings, membrane: Membrane | None = None) -> Molecule:
    """Read the file at `path` as `settings` say. A `membrane` takes the place of a topology's lipids."""
    if settings.subset is not None and settings.coordinates is None:
        raise InputError("--subset says which atoms a file of coordinates holds, but none is given")
    if settings.index and settings.select is None and settings.subset is None:
        raise InputError(UNUSED_INDEX)
    if is_topology(path):
        require_mdanalysis(f"reading {path}")
        molecule = simulated.from_topology(path, settings, membrane)
    else:
        molecule = _with_own_positions(path, settings)
        if settings.coordinates or settings.select is not None or settings.radii:
            require_mdanalysis("each of --coordinates, --select and --radii")
            molecule = simulated.chosen_from(molecule, settings, membrane)
    doubted = tuple(f"{path.name}: {doubt}" for doubt in doubts(molecule.atoms))
    return replace(molecule, warnings=molecule.warnings + doubted)


def require_charges(path: Path) -> None:
    """Refuse a PDB or mmCIF file where a topology is needed."""
    if needs_parameters(path):
        raise InputError(
            f"{path} has no charges, and cannot serve as a topology; give a prmtop, tpr, top, psf or PQR file"
        )


def _with_own_positions(path: Path, settings: MoleculeSettings) -> Molecule:
    if settings.coordinates:
        # The file serves as a topology, so the number of the model refers to the coordinates.
        require_charges(path)
        settings = MoleculeSettings()
    if suffix_of(path) == "mol2":
        return structure.read_mol2_molecule(path, settings)
    if needs_parameters(path):
        return structure.parameterize(path, settings)
    return Molecule(read_pqr(path, model=settings.model))
