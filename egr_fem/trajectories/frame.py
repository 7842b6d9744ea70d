"""Solving one frame of a trajectory, and making its record."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from egr_fem import api
from egr_fem.geometry.bins import nearest
from egr_fem.io.options import MoleculeSettings
from egr_fem.io.results.checkpoint import Record
from egr_fem.io.results.gather import gather
from egr_fem.io.results.vtu import join_corners
from egr_fem.io.trajectory import Snapshot, Snapshots
from egr_fem.model.decomposition import starts_of
from egr_fem.model.medium import Medium
from egr_fem.model.requests import checked_medium
from egr_fem.model.residues import subset
from egr_fem.model.result import Binding, Result
from egr_fem.model.series import Shape
from egr_fem.runtime.collective import from_root
from egr_fem.runtime.errors import InputError, NumericalError
from egr_fem.trajectories.averages import record_of

if TYPE_CHECKING:
    from mpi4py import MPI


FARTHEST_ATOM = 3.0
"""No facet lies further than this many Å from its nearest atom, beyond that atom's and the probe's radii."""


@dataclass(frozen=True)
class Task:
    """All that a user asks of a trajectory.

    Attributes:
        topology: The topology, or a file of models.
        coordinates: The files of frames.
        reading: How to read the atoms.
        partners: The selections of two partners, or none.
        frames: The frames to solve, counted from 0.
        medium: The solvent and its ions.
        options: The options for `solve` or `binding`.
        checkpoint: The folder for the checkpoint, if one is kept.
    """

    topology: Path
    coordinates: tuple[Path, ...]
    reading: MoleculeSettings
    partners: tuple[str, ...]
    frames: slice
    medium: Medium
    options: dict[str, Any]
    checkpoint: Path | None


class Worker:
    """Solves the frames of `source` on one group of ranks. Each must have the residues of `reference`."""

    def __init__(self, task: Task, source: Snapshots, reference: Snapshot) -> None:
        self._task = task
        self._source = source
        self._reference = reference
        self._by_atom = bool(task.options.get("per_atom"))
        self._has_sent_surface = False

    def solve(self, frame: int, comm: MPI.Comm) -> Record:
        """Return a frame's record. The group's first solved frame also carries its surface. Collective."""
        try:
            snapshot = from_root(comm, lambda: self._read(frame))
            result = self._solved(snapshot, comm)
        except (InputError, NumericalError) as problem:
            return {"frame": frame, "failure": str(problem)}
        record: Record = {"frame": frame, "time": snapshot.time} | record_of(result, per_atom=self._by_atom)
        record["warnings"] += snapshot.warnings
        if not self._has_sent_surface:
            whole = result.complex if isinstance(result, Binding) else result
            record["shape"] = _shape(gather(whole), snapshot.first)._asdict()
            self._has_sent_surface = True
        return record

    def _read(self, frame: int) -> Snapshot:
        snapshot = self._source[frame]
        own, first = (
            each.atoms.residue_ids[starts_of(each.atoms, each.first)] for each in (snapshot, self._reference)
        )
        if not np.array_equal(own, first):
            raise InputError("its residues are not those of the first frame")
        if self._by_atom and not np.array_equal(snapshot.atoms.names, self._reference.atoms.names):
            raise InputError(
                "its hydrogens are not those of the first frame, so its atoms cannot be averaged"
            )
        return snapshot

    def _solved(self, snapshot: Snapshot, comm: MPI.Comm) -> Result | Binding:
        options: dict[str, Any] = self._task.options | {"per_atom": True, "comm": comm}
        medium = checked_medium(snapshot.atoms, self._task.medium)
        if snapshot.first is None:
            return api.solve(snapshot.atoms, medium, **options)
        first = subset(snapshot.atoms, slice(snapshot.first))
        return api.binding(first, subset(snapshot.atoms, slice(snapshot.first, None)), medium, **options)


def _shape(result: Result, first: int | None) -> Shape:
    """Return a result's surface, with the residue that is nearest to each facet."""
    atoms = result.atoms
    solid = np.flatnonzero(atoms.radii > 0)
    reach = float(atoms.radii.max()) + result.settings.mesh.probe + FARTHEST_ATOM
    rows, _ = nearest(atoms.positions[solid], result.field.points, reach)
    residues = np.searchsorted(starts_of(atoms, first), solid[rows], side="right") - 1
    return Shape(*join_corners(result.corners), residues)
