"""Solving one frame, and making its record."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from egr_fem import api
from egr_fem.geometry.bins import nearest
from egr_fem.io.options import MoleculeSettings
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
from egr_fem.trajectories.averages import Record, record_of

if TYPE_CHECKING:
    from mpi4py import MPI


FARTHEST_ATOM = 3.0
"""Å. Beyond its radius and the probe's, no facet lies farther than this from its nearest atom."""


@dataclass(frozen=True)
class Task:
    """All that a user asks of a trajectory.

    Attributes:
        partners: No selections, or two.
        options: Those of `solve`.
        checkpoint: The folder of the journal, if one is kept.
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
    """Solves frames on one group of ranks."""

    def __init__(self, task: Task, source: Snapshots, reference: Snapshot) -> None:
        self._task = task
        self._source = source
        self._reference = reference
        self._by_atom = bool(task.options.get("per_atom"))
        self._has_shown = False

    def solve(self, frame: int, comm: MPI.Comm) -> Record:
        """Return a frame's record; the first that succeeds has the surface too. Collective."""
        try:
            snapshot = from_root(comm, lambda: self._read(frame))
            result = self._solved(snapshot, comm)
        except (InputError, NumericalError) as problem:
            return {"frame": frame, "failure": str(problem)}
        record: Record = {"frame": frame, "time": snapshot.time} | record_of(result, per_atom=self._by_atom)
        record["warnings"] += snapshot.warnings
        if not self._has_shown:
            whole = result.complex if isinstance(result, Binding) else result
            record["shape"] = _shape(gather(whole), snapshot.first)._asdict()
            self._has_shown = True
        return record

    def _read(self, frame: int) -> Snapshot:
        snapshot = self._source[frame]
        own, first = (
            each.atoms.residue_ids[starts_of(each.atoms, each.first)] for each in (snapshot, self._reference)
        )
        if not np.array_equal(own, first) or (
            self._by_atom and len(snapshot.atoms) != len(self._reference.atoms)
        ):
            raise InputError("its residues or atoms are not those of the first frame")
        return snapshot

    def _solved(self, snapshot: Snapshot, comm: MPI.Comm) -> Result | Binding:
        options: dict[str, Any] = self._task.options | {"per_atom": True, "comm": comm}
        medium = checked_medium(snapshot.atoms, self._task.medium)
        if snapshot.first is None:
            return api.solve(snapshot.atoms, medium, **options)
        first = subset(snapshot.atoms, slice(snapshot.first))
        return api.binding(first, subset(snapshot.atoms, slice(snapshot.first, None)), medium, **options)


def _shape(result: Result, first: int | None) -> Shape:
    atoms = result.atoms
    solid = np.flatnonzero(atoms.radii > 0)
    reach = float(atoms.radii.max()) + result.settings.mesh.probe + FARTHEST_ATOM
    rows, _ = nearest(atoms.positions[solid], result.field.points, reach)
    residues = np.searchsorted(starts_of(atoms, first), solid[rows], side="right") - 1
    return Shape(*join_corners(result.corners), residues)
