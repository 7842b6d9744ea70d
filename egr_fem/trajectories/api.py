"""The public call."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Never

from egr_fem.io.options import MoleculeSettings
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
    frames: slice = slice(None),
    radii: str | None = None,
    force_field: str | None = None,
    ph: float | None = None,
    keep_ions: bool = False,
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
        topology: A prmtop, tpr, psf or PQR file; or, alone, a PQR or PDB file with several models.
        coordinates: The trajectory's file or files, which every rank must be able to read.
        medium: By default ε 2 in ε 80, with no salt.
        first: One partner, in MDAnalysis's language. Distances in it are judged in the file's first frame.
        second: The other.
        select: Without partners: which atoms. This and the next options but `frames` are as for `read`.
        frames: Which of them, counted from 0.
        checkpoint: A folder that keeps each finished frame. A later call with the same files and options
            solves only the frames that it lacks.
        comm: By default all ranks.
        progress: Called on rank 0 with words for the frames done and the time left.
        h: Å; by default 0.9. This and the remaining options are as for `Solver`.
        per_atom: Whether to keep each atom's shares too; each residue's are always kept.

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
            select=select, radii=radii, force_field=force_field, ph=ph, keep_ions=keep_ions
        ),
        partners=tuple(text for text in (first, second) if text is not None),
        frames=frames,
        medium=medium or Medium(),
        options=options,
        checkpoint=None if checkpoint is None else Path(checkpoint),
    )
    return run_task(task, started_comm(comm), progress).series
