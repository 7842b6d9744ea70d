"""Reading a trajectory, dealing its frames to the ranks, and averaging their results."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from egr_fem.geometry.surface import molecular_surface
from egr_fem.io.molecule import is_topology, require_use
from egr_fem.io.options import OTHER_TERMS, UNUSED_INDEX, centered, require_selection
from egr_fem.io.simulations.files import suffix_of
from egr_fem.io.trajectory import SimulationSnapshots, Snapshot, Snapshots, first_readable, open_trajectory
from egr_fem.meshing.contact import contact_spots
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.meshing.memory import machine_memory, machines_of, solves_that_fit
from egr_fem.meshing.plan import plan_mesh
from egr_fem.model.medium import Medium
from egr_fem.model.requests import require_support
from egr_fem.model.residues import partners_of
from egr_fem.model.series import Series
from egr_fem.model.settings import Settings, with_defaults
from egr_fem.runtime.collective import from_root, together
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.lazy import LazyModule
from egr_fem.trajectories.farm import farm
from egr_fem.trajectories.frame import Job, Task, Worker
from egr_fem.trajectories.progress import Tracker

if TYPE_CHECKING:
    from egr_fem.solver.engine import Progress
    from egr_fem.trajectories import mechanics
else:
    mechanics = LazyModule("trajectories.mechanics")  # It needs MDAnalysis, and a file of models does not.


@dataclass(frozen=True, eq=False)
class Outcome:
    """The results of a run over a trajectory, with what the command needs to finish it.

    Attributes:
        series: The results of the frames.
        note: The reader's line on which atoms were solved.
        checkpoint: On rank 0, the checkpoint's file if it may be removed once the series is saved.
    """

    series: Series
    note: str
    checkpoint: Path | None


def run_task(
    task: Task,
    comm: MPI.Comm,
    progress: Progress | None,
    warn: Callable[[tuple[str, ...]], None] | None = None,
) -> Outcome:
    """Read a trajectory, solve its frames and average them. Collective.

    Args:
        task: What the user asked for.
        comm: The ranks that share the frames.
        progress: A function that rank 0 calls with a text that counts the finished frames.
        warn: A function that every rank calls, before any frame is solved, with the warnings about the files
            and the selections. The series' warnings start with these.
    """
    started = time.perf_counter()
    _require_consistent(task)
    task = replace(task, options=with_defaults(task.call, task.options))
    settings = Settings.from_options(**task.options)
    require_support(task.medium, settings)
    with ExitStack() as stack:
        with together(comm):
            source = stack.enter_context(
                open_trajectory(
                    task.topology, task.coordinates, task.reading, task.partners, task.medium.membrane
                )
            )
        _require_same_length(comm.allgather(len(source)))
        with together(comm):
            wanted = _wanted_frames(task, len(source))
            _, reference = first_readable(source.__getitem__, wanted)
            terms = _mechanics(task, source, reference)
        warnings = source.warnings + (terms.warnings if terms else ())
        if warn:
            warn(warnings)
        jobs = [
            Job(frame, mutant) for frame in wanted for mutant in (None, *(terms.mutants if terms else ()))
        ]
        with together(comm):
            tracker = stack.enter_context(closing(Tracker(task, jobs, progress))) if comm.rank == 0 else None
            if tracker:
                tracker.resume()
        pending = comm.bcast(tracker and tracker.pending)
        if pending:
            groups = min(len(pending), _groups_that_fit(comm, reference, task.medium, settings))
            worker = Worker(task, source, reference, terms, stack.enter_context(Gmsh(early=False)))
            farm(comm, pending, groups, worker.solve, tracker.add if tracker else None)
        series = from_root(comm, lambda: tracker and tracker.series(reference, settings))
    assert series
    warnings += series.warnings
    series = replace(series, warnings=warnings, seconds=comm.bcast(time.perf_counter() - started), comm=comm)
    return Outcome(series, source.note, tracker.removable_checkpoint if tracker else None)


def _mechanics(task: Task, source: Snapshots, reference: Snapshot) -> mechanics.Mechanics | None:
    if task.call != "mmpbsa":
        return None
    assert isinstance(source, SimulationSnapshots)
    return mechanics.Mechanics(task.topology, source, reference, task.parameters, task.scan)


def _groups_that_fit(comm: MPI.Comm, frame: Snapshot, medium: Medium, settings: Settings) -> int:
    """Return how many frames can be solved at once in the memory that there is. Collective."""
    if comm.size == 1:
        return 1
    machines = machines_of(comm.allgather((MPI.Get_processor_name(), machine_memory())))
    atoms = frame.atoms
    plan = plan_mesh(atoms, centered(medium, frame.membrane_center), settings.mesh, settings.solver.degree)
    if frame.first is not None and settings.solver.contact_h is not None:
        plan = replace(plan, spots=contact_spots(*partners_of(atoms, frame.first), settings.solver.contact_h))
    return from_root(comm, lambda: solves_that_fit([molecular_surface(atoms, settings.mesh)], plan, machines))


def _require_consistent(task: Task) -> None:
    """Refuse options that conflict with each other, before any file is read."""
    for text in task.partners:
        require_selection("each partner", text)
    require_selection("scan", task.scan)
    if task.call == "mmpbsa":
        _require_force_field(task)
    if "contact_h" in task.options and not task.partners:
        raise InputError("--contact-h is for a binding energy, and so needs --first and --second")
    if task.reading.index and not task.partners and task.reading.select is task.reading.subset is None:
        raise InputError(UNUSED_INDEX)
    if len(task.partners) == 1:
        raise InputError("a binding energy needs both --first and --second; for one molecule, use --select")
    if task.partners and task.reading.select is not None:
        raise InputError("--select conflicts with --first and --second, which choose the atoms themselves")
    if task.reading.subset is not None and not task.coordinates:
        raise InputError("--subset says which atoms the files of frames hold, but none is given")
    require_use([task.topology], task.reading)


def _require_force_field(task: Task) -> None:
    """Refuse a task for `mmpbsa` whose names of files and options show that it cannot be done."""
    if not is_topology(task.topology):
        raise InputError(
            f"{task.topology} has no van der Waals parameters, as a prmtop, tpr or top file has; "
            + OTHER_TERMS
        )
    is_psf = suffix_of(task.topology) == "psf"
    if is_psf and not task.parameters:
        raise InputError(
            f"{task.topology} has no van der Waals parameters: give CHARMM's files with --parameters; "
            + OTHER_TERMS
        )
    if task.parameters and not is_psf:
        raise InputError(f"--parameters is for a psf file; {task.topology} has its own")
    if len(task.partners) != 2:
        raise InputError("MM-PBSA needs both partners: select them with --first and --second")
    if task.scan is not None and "tolerance" in task.options:
        raise InputError(
            "--scan conflicts with --tolerance: a mutant needs the wild type's mesh, so give --h"
        )


def _require_same_length(counts: list[int]) -> None:
    """Refuse to go on unless all ranks see the same number of frames. `counts` has each rank's number."""
    if min(counts) != max(counts):
        raise InputError(
            f"rank {counts.index(min(counts))} sees {min(counts)} frames, but "
            f"rank {counts.index(max(counts))} sees {max(counts)}; "
            "the trajectory is still being written, or differs between the machines"
        )


def _wanted_frames(task: Task, count: int) -> list[int]:
    try:
        wanted = sorted(range(count)[task.frames])
    except (TypeError, ValueError) as problem:
        raise InputError(f"cannot choose the frames: {problem}") from None
    if not wanted:
        raise InputError(f"none of the {count} frames is chosen; they are counted from 0")
    return wanted
