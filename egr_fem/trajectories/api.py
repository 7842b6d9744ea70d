"""The public functions `trajectory` and `mmpbsa`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Never

from egr_fem.api import binding
from egr_fem.io.options import ForceField, MoleculeSettings, RadiusSet
from egr_fem.model.docstrings import shares_arguments
from egr_fem.model.medium import Medium
from egr_fem.model.series import Series
from egr_fem.model.settings import (
    MMPBSA_EPS_SOLUTE,
    OWN_DEFAULTS,
    Cavities,
    Degree,
    SolverSettings,
    SurfaceKind,
    named_options,
)
from egr_fem.runtime.environment import started_comm
from egr_fem.runtime.errors import InputError
from egr_fem.trajectories.frame import Task
from egr_fem.trajectories.run import run_task

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.solver.engine import Progress

type _Path = str | os.PathLike[str]


@shares_arguments(binding)
def trajectory(
    topology: _Path,
    coordinates: _Path | Sequence[_Path] | None = None,
    medium: Medium | None = None,
    *,
    first: str | None = None,
    second: str | None = None,
    select: str | None = None,
    subset: str | None = None,
    index: _Path | None = None,
    frames: slice = slice(None),
    radii: RadiusSet | None = None,
    force_field: ForceField | None = None,
    ph: float | None = None,
    keep_ions: bool = False,
    ligand: _Path | None = None,
    checkpoint: _Path | None = None,
    comm: MPI.Comm | None = None,
    progress: Progress | None = None,
    h: float | None = None,
    contact_h: float | None = None,
    tolerance: float | None = None,
    refine: int | None = None,
    surface: SurfaceKind | None = None,
    probe: float | None = None,
    cavities: Cavities | None = None,
    degree: Degree = SolverSettings.degree,
    per_atom: bool = False,
    nonpolar: bool = False,
    surface_tension: float | None = None,
    nonpolar_offset: float | None = None,
    **unknown: Never,
) -> Series:
    """Solve each frame for its solvation energy or, with partners, its binding energy. Collective.

    That binding energy is the electrostatic part alone. `mmpbsa` gives the total. The options of the mesh
    and of the nonpolar term are those of `Solver`.

    Args:
        topology: A prmtop, tpr, top, psf or PQR file. Without `coordinates`, it is a PQR, PDB or MOL2 file
            whose models are the frames.
        coordinates: The trajectory's file or files, which every rank must be able to read.
        medium: The solvent and its ions. The default is ε 2 in ε 80, with no salt.
        first: The first partner, in MDAnalysis's selection language. Distances in a selection are judged
            once, in the first frame of the file.
        second: The second partner.
        select: The atoms to solve if there are no partners, as for `read`.
        subset: The atoms that the frames hold, if they are fewer than the topology's, as for `read`.
        index: A GROMACS index file, whose groups any selection may name as `group NAME`.
        frames: The frames to solve, counted from 0.
        radii: A named set of radii, as for `read`.
        force_field: The force field for the models of a PDB file, as for `read`.
        ph: The pH for the models of a PDB file, as for `read`.
        keep_ions: Whether the models of a PDB file keep their single-atom ions.
        ligand: A MOL2 file with the charges of a ligand in the models of a PDB file.
        checkpoint: A folder that keeps each finished frame. A later call with the same files and options
            solves only the frames that it lacks.
        comm: The ranks that share the frames. By default these are all ranks.
        progress: A function that is called on rank 0 with a line on the frames done and the time left.
        h: The edge length on the surface, in Å. The default here is 0.9.
        contact_h: With partners, the edge length in Å where they meet, as for `binding`.
        per_atom: Whether to keep the decomposition by atom too. That by residue is always kept.

    Returns:
        The energies of each frame, with their means and their per-residue decomposition.

    Raises:
        InputError: On every rank, for files or options that cannot be used, or if no frame can be solved.

    Examples:
        >>> files = "meshes/complex.pqr", "meshes/complex.dcd"
        >>> series = egr_fem.trajectory(*files, select="chainID B", frames=slice(0, 20, 10), h=1.3)
        >>> series.frames.tolist()
        [0, 10]
        >>> mean = series.means["solvation_energy"]
    """
    if unknown:
        raise InputError(f"a trajectory takes no option {min(unknown)!r}")
    options = named_options(locals())
    reading = MoleculeSettings(
        select=select,
        subset=subset,
        index=_optional_path(index),
        radii=radii,
        force_field=force_field,
        ph=ph,
        keep_ions=keep_ions,
        ligand=_optional_path(ligand),
    )
    medium = Medium() if medium is None else medium
    task = _task(topology, coordinates, reading, (first, second), frames, medium, options, checkpoint)
    return run_task(task, started_comm(comm), progress).series


@shares_arguments(trajectory)
def mmpbsa(
    topology: _Path,
    coordinates: _Path | Sequence[_Path],
    medium: Medium | None = None,
    *,
    first: str,
    second: str,
    scan: str | None = None,
    parameters: _Path | Sequence[_Path] | None = None,
    subset: str | None = None,
    index: _Path | None = None,
    frames: slice = slice(None),
    radii: RadiusSet | None = None,
    checkpoint: _Path | None = None,
    comm: MPI.Comm | None = None,
    progress: Progress | None = None,
    h: float | None = None,
    contact_h: float | None = None,
    tolerance: float | None = None,
    refine: int | None = None,
    surface: SurfaceKind | None = None,
    probe: float | None = None,
    cavities: Cavities | None = None,
    degree: Degree = SolverSettings.degree,
    per_atom: bool = False,
    nonpolar: bool | None = None,
    surface_tension: float | None = None,
    nonpolar_offset: float | None = None,
    **unknown: Never,
) -> Series:
    """Return the single-trajectory MM-PBSA binding energy, with its terms by frame and residue. Collective.

    The options are those of `trajectory`, with other defaults.

    Args:
        topology: A prmtop, tpr, top or psf file.
        coordinates: The trajectory's file or files, which every rank must be able to read.
        medium: The solvent and its ions. The default is ε 1 in ε 80, with no salt. A medium that is given is
            used as it is, so write `Medium(eps_solute=1, salt=0.15)` for the command's `--salt 0.15`.
        first: The first partner, in MDAnalysis's selection language.
        second: The second partner.
        scan: The residues to turn into alanine, one at a time, in the same language.
        parameters: For a psf file, CHARMM's parameter or stream files.
        h: The edge length on the surface, in Å. The default here is 1.4.
        contact_h: The edge length where the partners meet, in Å. The default here is 0.8.
        nonpolar: Whether the total includes the nonpolar term. By default it does.

    Returns:
        The series of `trajectory`, with "vdw_energy" and "total_energy" among its values, and with
        `entropies`, `residue_errors` and, after a scan, `mutations`.

    Raises:
        InputError: On every rank, for files or options that cannot be used, or if no frame can be solved.

    Examples:
        >>> files = "meshes/complex.prmtop", "meshes/complex.dcd"
        >>> medium = egr_fem.Medium(eps_solute=1, salt=0.15)
        >>> series = egr_fem.mmpbsa(*files, medium, first="resid 1:13", second="resid 14:15", frames=slice(2))
        >>> series.values["total_energy"].shape
        (2,)
    """
    if unknown:
        raise InputError(f"mmpbsa takes no option {min(unknown)!r}")
    nonpolar = OWN_DEFAULTS["mmpbsa"]["nonpolar"] if nonpolar is None else nonpolar
    options = named_options(locals())
    reading = MoleculeSettings(subset=subset, index=_optional_path(index), radii=radii)
    medium = Medium(MMPBSA_EPS_SOLUTE) if medium is None else medium
    task = _task(topology, coordinates, reading, (first, second), frames, medium, options, checkpoint)
    task = replace(task, call="mmpbsa", parameters=_paths(parameters), scan=scan)
    return run_task(task, started_comm(comm), progress).series


def _task(
    topology: _Path,
    coordinates: _Path | Sequence[_Path] | None,
    reading: MoleculeSettings,
    partners: tuple[str | None, str | None],
    frames: slice,
    medium: Medium,
    options: dict[str, Any],
    checkpoint: _Path | None,
) -> Task:
    if isinstance(coordinates, Medium) or not isinstance(frames, slice) or not isinstance(medium, Medium):
        raise InputError(
            "give the trajectory as paths, then the medium as a Medium, and the frames as a slice"
        )
    return Task(
        topology=Path(topology),
        coordinates=_paths(coordinates),
        reading=reading,
        partners=tuple(text for text in partners if text is not None),
        frames=frames,
        medium=medium,
        options=options,
        checkpoint=_optional_path(checkpoint),
    )


def _paths(given: _Path | Sequence[_Path] | None) -> tuple[Path, ...]:
    paths = [given] if isinstance(given, str | os.PathLike) else given or ()
    if not isinstance(paths, Sequence):
        raise InputError(f"give files as a path or a list of paths, not as {type(given).__name__}")
    return tuple(map(Path, paths))


def _optional_path(given: _Path | None) -> Path | None:
    return None if given is None else Path(given)
