"""Solving one frame of a trajectory, and making its record."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from egr_fem.geometry.bins import nearest
from egr_fem.io.options import MoleculeSettings, centered
from egr_fem.io.results.checkpoint import Record
from egr_fem.io.results.gather import gather
from egr_fem.io.results.sorting import join_corners
from egr_fem.io.trajectory import Snapshot, Snapshots
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.meshing.precedent import Precedent
from egr_fem.model.decomposition import PARTNERS, atom_shares, nonpolar_shares, starts_of, totals, with_total
from egr_fem.model.medium import Medium
from egr_fem.model.residues import partners_of
from egr_fem.model.result import Binding, Result
from egr_fem.model.series import Shape
from egr_fem.runtime.collective import from_root
from egr_fem.runtime.errors import InputError, NumericalError
from egr_fem.solver.binding import solve_binding
from egr_fem.solver.engine import Engine
from egr_fem.solver.related import Related
from egr_fem.trajectories.scan import solve_mutant

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.trajectories.mechanics import Mechanics

FARTHEST_ATOM = 3.0
"""No facet lies further than this many Å from its nearest atom, beyond that atom's and the probe's radii."""


class Job(NamedTuple):
    """One piece of work: a frame, and for a mutant the index of the residue that is turned into alanine."""

    frame: int
    mutant: int | None = None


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
        call: "trajectory", or "mmpbsa", which adds the force field's terms.
        parameters: CHARMM's parameter files, for "mmpbsa" with a psf file.
        scan: The selection of the residues that "mmpbsa" turns into alanine, if any.
    """

    topology: Path
    coordinates: tuple[Path, ...]
    reading: MoleculeSettings
    partners: tuple[str, ...]
    frames: slice
    medium: Medium
    options: dict[str, Any]
    checkpoint: Path | None
    call: str = "trajectory"
    parameters: tuple[Path, ...] = ()
    scan: str | None = None


class Worker:
    """Solves the frames of `source` on one group of ranks. Each must have the residues of `reference`.

    With `mechanics`, it adds the van der Waals term and the total, and can solve mutants. All meshes are
    filled by the one process `gmsh`, since starting it takes as long as filling a small molecule.
    """

    def __init__(
        self, task: Task, source: Snapshots, reference: Snapshot, mechanics: Mechanics | None, gmsh: Gmsh
    ) -> None:
        self._gmsh = gmsh
        self._mechanics = mechanics
        self._task = task
        self._source = source
        self._reference = reference
        self._by_atom = bool(task.options.get("per_atom"))
        self._has_sent_surface = False
        self._precedents: dict[int, Precedent] = {}

    def solve(self, job: Job, comm: MPI.Comm) -> Record:
        """Return a job's record. The group's first solved frame also carries its surface. Collective."""
        record: Record = {"frame": job.frame} if job.mutant is None else job._asdict()
        task = self._task
        # The jobs of one frame follow each other, so only that frame's meshing is kept.
        precedent = self._precedents.get(job.frame) or Precedent(
            recording=bool(task.partners), gmsh=self._gmsh
        )
        self._precedents = {job.frame: precedent}
        try:
            snapshot = from_root(comm, lambda: self._read(job.frame))
            medium = centered(task.medium, snapshot.membrane_center)
            if job.mutant is not None:
                assert self._mechanics
                return record | solve_mutant(
                    snapshot, job.mutant, self._mechanics, medium, task.options, comm, precedent
                )
            result = self._solved(snapshot, medium, comm, precedent)
        except (InputError, NumericalError) as problem:
            return record | {"failure": str(problem)}
        record |= self._record(snapshot, result)
        if not self._has_sent_surface:
            record["shape"] = self._surface(result, snapshot.first)._asdict()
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

    def _solved(
        self, snapshot: Snapshot, medium: Medium, comm: MPI.Comm, precedent: Precedent
    ) -> Result | Binding:
        options: dict[str, Any] = self._task.options | {"per_atom": True}
        if snapshot.first is None:
            with Engine(options, None, comm, None, reuse=False, related=Related(precedent)) as engine:
                return engine.solve(snapshot.atoms, medium)
        return solve_binding(
            *partners_of(snapshot.atoms, snapshot.first), medium, options, comm, precedent=precedent
        )

    def _record(self, snapshot: Snapshot, result: Result | Binding) -> Record:
        """Return a frame's energies, with their decomposition by atom if that is asked for, or by residue."""
        parts = (result.complex, result.first, result.second) if isinstance(result, Binding) else (result,)
        values = totals(result)
        shares = atom_shares(result)
        warnings = [*(text for part in parts for text in part.warnings), *snapshot.warnings]
        record: Record = {"time": snapshot.time, "error": result.energy_error}
        if self._mechanics:
            assert snapshot.first is not None
            if "nonpolar_energy" in values:
                tension = parts[0].settings.output.surface_tension
                shares["nonpolar_energy"] = nonpolar_shares(
                    shares["sas_area"], values["nonpolar_energy"], tension
                )
            van_der_waals = self._mechanics.van_der_waals(snapshot.atoms, snapshot.first)
            warnings += self._mechanics.clash_warnings(snapshot.atoms, van_der_waals)
            values = with_total(values, float(van_der_waals.sum()))
            shares = with_total(shares, van_der_waals)
            record["alone"] = {name: totals(part) for name, part in zip(PARTNERS, parts[1:], strict=True)}
        if parts[0].membrane:
            values["slab_water_volume"] = parts[0].membrane.water_volume
        if snapshot.membrane_center is not None:
            values["membrane_center"] = snapshot.membrane_center
        starts = starts_of(snapshot.atoms, snapshot.first)
        by_residue = {name: np.add.reduceat(each, starts) for name, each in shares.items()}
        if self._mechanics:
            record["residue_totals"] = by_residue["total_energy"]
        return record | {
            "values": values,
            "shares": shares if self._by_atom else by_residue,
            "warnings": warnings,
        }

    def _surface(self, result: Result | Binding, first: int | None) -> Shape:
        """Return the surface for the report. The partners' own surfaces show their buried faces too."""
        if not isinstance(result, Binding):
            return _shape(gather(result), None)
        if not self._mechanics:
            return _shape(gather(result.complex), first)
        one, other = (_shape(gather(part), None) for part in (result.first, result.second))
        return Shape(
            np.vstack([one.points, other.points]),
            np.vstack([one.triangles, other.triangles + len(one.points)]),
            np.r_[one.residues, other.residues + len(starts_of(result.first.atoms, None))],
        )


def _shape(result: Result, first: int | None) -> Shape:
    """Return a result's surface, with the residue that is nearest to each facet."""
    atoms = result.atoms
    solid = np.flatnonzero(atoms.radii > 0)
    reach = float(atoms.radii.max()) + result.settings.mesh.probe + FARTHEST_ATOM
    rows, _ = nearest(atoms.positions[solid], result.field.points, reach)
    residues = np.searchsorted(starts_of(atoms, first), solid[rows], side="right") - 1
    return Shape(*join_corners(result.corners), residues)
