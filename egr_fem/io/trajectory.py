"""The chosen atoms in each frame of a trajectory, or in each model of a PQR, PDB or MOL2 file."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from egr_fem.io.formats.plausibility import doubts
from egr_fem.io.models import Models, is_hydrogen
from egr_fem.io.molecule import is_topology, read_molecule, require_charges
from egr_fem.io.options import NO_BILAYER, MoleculeSettings, follows_lipids
from egr_fem.io.simulations.files import require_mdanalysis
from egr_fem.model.atoms import Atoms
from egr_fem.model.membrane import Membrane
from egr_fem.model.residues import residue_numbers
from egr_fem.runtime.arrays import Indices
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.lazy import LazyModule
from egr_fem.runtime.scratch import using_scratch

if TYPE_CHECKING:
    from egr_fem.io.simulations import bilayer, boxes, frames, selection, topology
else:
    bilayer = LazyModule("io.simulations.bilayer")
    boxes = LazyModule("io.simulations.boxes")
    frames = LazyModule("io.simulations.frames")
    selection = LazyModule("io.simulations.selection")
    topology = LazyModule("io.simulations.topology")

TRIED_FRAMES = 3
"""A faulty first frame is a failed frame like any other, but this many in a row show a fault of the input."""


class Snapshot(NamedTuple):
    """One frame.

    Attributes:
        atoms: The chosen atoms. With two partners, those of the first come first.
        first: The number of atoms of the first partner, or None if there are no partners.
        time: The time in ps, or NaN if the file does not state it.
        warnings: What looks wrong in this frame.
        membrane_center: The height z of the lipids' bilayer in Å, if a membrane is to follow it.
    """

    atoms: Atoms
    first: int | None
    time: float
    warnings: tuple[str, ...] = ()
    membrane_center: float | None = None


class Snapshots(Protocol):
    """The frames of a trajectory.

    Attributes:
        note: One line on which atoms the frames hold. It is set once a frame has been read.
        warnings: What the user should know about the files and the selection as a whole.
    """

    note: str
    warnings: tuple[str, ...]

    def __len__(self) -> int: ...

    def __getitem__(self, index: int) -> Snapshot: ...


@contextmanager
def open_trajectory(
    path: Path,
    coordinates: Sequence[Path],
    settings: MoleculeSettings,
    partners: Sequence[str],
    membrane: Membrane | None = None,
) -> Iterator[Snapshots]:
    """Open a topology with its files of frames, or a file of models.

    Args:
        path: The topology, or the file of models.
        coordinates: The files of frames, of which a file of models has none.
        settings: How to read the atoms.
        partners: The selections of two partners, or none.
        membrane: The slab that takes the place of a topology's lipids, if there is one.
    """
    texts: list[str | None] = [*partners] or [settings.select]
    if not coordinates:
        if is_topology(path):
            raise InputError(f"{path} is a topology: give the trajectory after it")
        if follows_lipids(membrane):
            raise InputError(NO_BILAYER)
        with using_scratch():
            folder = tempfile.TemporaryDirectory(prefix="egr-fem-models-")
        with folder as scratch:
            yield _ModelSnapshots(Models(path, settings, Path(scratch)), texts, settings)
        return
    require_mdanalysis("reading a trajectory")
    require_charges(path)
    if is_topology(path):
        system = topology.read_topology(path)
    else:
        system = topology.topology_of(read_molecule(path, MoleculeSettings()))
    system = topology.with_index(system, settings.index)
    with closing(frames.Frames(coordinates, system, settings.subset)) as source:
        yield SimulationSnapshots(source, texts, settings.radii, membrane)


def input_files(path: Path, coordinates: Sequence[Path], settings: MoleculeSettings) -> list[Path]:
    """Return all the files whose content decides the results of a trajectory."""
    topologies = topology.topology_files(path) if is_topology(path) else [path]
    return [*topologies, *coordinates, *filter(None, [settings.ligand, settings.index])]


def first_readable[T](read: Callable[[int], T], indices: Sequence[int]) -> tuple[int, T]:
    """Return the first of the `indices` that `read` accepts, with its result. Only a few are tried."""
    failures = []
    for index in indices[:TRIED_FRAMES]:
        try:
            return index, read(index)
        except InputError as problem:
            failures.append(problem)
    raise failures[0]


class SimulationSnapshots:
    """The `Snapshots` of a topology with its files of frames.

    Attributes:
        topology: The whole system.
        first_frame: The first frame of the files, in which all selections are evaluated.
        rows: The index in the topology of each atom of a snapshot.
    """

    def __init__(
        self, source: frames.Frames, texts: list[str | None], radii: str | None, membrane: Membrane | None
    ) -> None:
        self._source = source
        self._bilayer = bilayer.Bilayer(source.topology) if follows_lipids(membrane) else None
        _, frame = first_readable(source.__getitem__, range(len(source)))
        groups, warnings = selection.choose(source.topology, texts, frame, membrane)
        self._chosen = selection.Selection(source.topology, groups, radii, frame)
        self.topology = source.topology
        self.first_frame = frame
        self.rows = self._chosen.rows
        self.note = self._chosen.note
        self.warnings = (*source.topology.warnings, *source.warnings, *warnings, *self._chosen.warnings)

    def __len__(self) -> int:
        return len(self._source)

    def __getitem__(self, index: int) -> Snapshot:
        frame = self._source[index]
        atoms, warnings = self._chosen.placed(frame)
        center, misfits = self._bilayer.center(frame, atoms.positions) if self._bilayer else (None, ())
        return Snapshot(atoms, self._chosen.first, frame.time, warnings + doubts(atoms) + misfits, center)


class _ModelSnapshots:
    """The `Snapshots` of a file of models.

    The selections are evaluated once, in the first model, and every other model must have that model's atoms.
    """

    def __init__(self, models: Models, texts: list[str | None], settings: MoleculeSettings) -> None:
        self._models = models
        self._radii = settings.radii
        self._groups: list[Indices] = []
        self.note = ""
        self.warnings = models.warnings
        self._reference_index, self._reference = first_readable(models.__getitem__, range(len(models)))
        if texts != [None] or settings.radii:
            require_mdanalysis("a selection or a set of radii")
            system = topology.with_index(topology.topology_of(self._reference), settings.index)
            texts = ["all" if text is None else text for text in texts]
            self._groups, warnings = selection.choose(system, texts, boxes.Frame(system.atoms.positions))
            self.warnings += warnings

    def __len__(self) -> int:
        return len(self._models)

    def __getitem__(self, index: int) -> Snapshot:
        molecule = self._reference if index == self._reference_index else self._models[index]
        self._models.require_same(index, molecule.atoms, self._reference_index, self._reference.atoms)
        if not self._groups:
            return Snapshot(molecule.atoms, None, math.nan, molecule.warnings)
        system = topology.topology_of(molecule)
        frame = boxes.Frame(molecule.atoms.positions)
        counterparts = _counterparts(system, self._reference.atoms)
        groups: list[Indices] = [np.flatnonzero(np.isin(counterparts, rows)) for rows in self._groups]
        if not all(map(len, groups)):
            raise InputError(f"model {index + 1} has none of the hydrogens that were selected")
        chosen = selection.Selection(system, groups, self._radii, frame)
        self.note = chosen.note
        atoms, warnings = chosen.placed(frame)
        return Snapshot(atoms, chosen.first, frame.time, molecule.warnings + chosen.warnings + warnings)


def _counterparts(system: topology.Topology, reference: Atoms) -> Indices:
    """Return the atom (n,) of the `reference` model that stands for each atom of another model's `system`.

    The two have the same heavy atoms. A hydrogen that the reference lacks goes with the nearest heavy atom.
    """
    atoms = system.atoms
    if np.array_equal(atoms.names, reference.names):
        return np.arange(len(atoms))
    keys = zip(residue_numbers(reference).tolist(), reference.names.tolist(), strict=True)
    rows = {key: row for row, key in enumerate(keys)}
    own_keys = zip(system.residues.tolist(), atoms.names.tolist(), strict=True)
    counterparts = np.array([rows.get(key, -1) for key in own_keys])
    heavy = np.flatnonzero(~is_hydrogen(atoms))
    counterparts[heavy] = np.flatnonzero(~is_hydrogen(reference))
    for hydrogen in np.flatnonzero(counterparts < 0):
        distances = np.linalg.norm(atoms.positions[heavy] - atoms.positions[hydrogen], axis=1)
        counterparts[hydrogen] = counterparts[heavy[distances.argmin()]]
    return counterparts
