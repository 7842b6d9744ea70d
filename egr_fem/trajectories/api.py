"""The public function `trajectory`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Never

from egr_fem.io.options import ForceField, MoleculeSettings, RadiusSet
from egr_fem.model.medium import Medium
from egr_fem.model.series import Series
from egr_fem.model.settings import (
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


def trajectory(
    topology: _Path,
    coordinates: _Path | Sequence[_Path] | None = None,
    medium: Medium | None = None,
    *,
    first: str | None = None,
    second: str | None = None,
    select: str | None = None,
    subset: str | None = None,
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
        frames: The frames to solve, counted from 0.
        radii: A named set of radii, as for `read`.
        force_field: The force field for the models of a PDB file, as for `read`.
        ph: The pH for the models of a PDB file, as for `read`.
        keep_ions: Whether the models of a PDB file keep their single-atom ions.
        ligand: A MOL2 file with the charges of a ligand in the models of a PDB file.
        checkpoint: A folder that keeps each finished frame. A later call with the same files and options
            solves only the frames that it lacks.
        comm: The ranks that share the frames. By default these are all ranks.
        progress: Is called on rank 0 with words for the frames that are done, and for the time that is left.
        h: The edge length on the surface, in Å. The default here is 0.9.
        per_atom: Whether to keep the decomposition by atom too. That by residue is always kept.

    The remaining options are those of `Solver`.

    Raises:
        InputError: On every rank, for files or options that cannot be used, or if no frame can be solved.
    """
    if unknown:
        raise InputError(f"a trajectory takes no option {min(unknown)!r}")
    options = named_options(locals())
    paths = [coordinates] if isinstance(coordinates, str | os.PathLike) else coordinates or ()
    if (
        not isinstance(paths, Sequence)
        or not isinstance(frames, slice)
        or not isinstance(medium, Medium | None)
    ):
        raise InputError(
            "give the trajectory as paths, then the medium as a Medium, and the frames as a slice"
        )
    task = Task(
        topology=Path(topology),
        coordinates=tuple(map(Path, paths)),
        reading=MoleculeSettings(
            select=select,
            subset=subset,
            radii=radii,
            force_field=force_field,
            ph=ph,
            keep_ions=keep_ions,
            ligand=None if ligand is None else Path(ligand),
        ),
        partners=tuple(text for text in (first, second) if text is not None),
        frames=frames,
        medium=medium or Medium(),
        options=options,
        checkpoint=None if checkpoint is None else Path(checkpoint),
    )
    return run_task(task, started_comm(comm), progress).series
