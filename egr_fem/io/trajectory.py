"""The molecule in each frame of a trajectory, or in each model of a PQR or PDB file."""

from __future__ import annotations

import math
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from egr_fem.io.formats.plausibility import doubts
from egr_fem.io.formats.text import streamed_lines
from egr_fem.io.molecule import is_topology, read_molecule, require_charges
from egr_fem.io.options import Molecule, MoleculeSettings
from egr_fem.io.simulations.mdanalysis import require_mdanalysis, suffix_of
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.lazy import LazyModule

if TYPE_CHECKING:
    from egr_fem.io.simulations import frames, selection, topology
else:
    frames = LazyModule("io.simulations.frames")
    selection = LazyModule("io.simulations.selection")
    topology = LazyModule("io.simulations.topology")

_MODEL = re.compile(r"\s*MODEL(?![A-Z])", re.IGNORECASE)
_END = re.compile(r"\s*END(?:MDL)?\s*$", re.IGNORECASE)
_ATOM = re.compile(r"\s*(?:ATOM|HETATM)", re.IGNORECASE)


class Snapshot(NamedTuple):
    """One frame: its atoms, how many of them are the first of two partners, and its time in ps."""

    atoms: Atoms
    first: int | None
    time: float
    warnings: tuple[str, ...] = ()


class Snapshots(Protocol):
    """A file's frames. `note` says which atoms they hold, once one has been read."""

    note: str
    warnings: tuple[str, ...]

    def __len__(self) -> int: ...

    def __getitem__(self, index: int) -> Snapshot: ...


@contextmanager
def open_trajectory(
    path: Path, coordinates: Sequence[Path], settings: MoleculeSettings, partners: Sequence[str]
) -> Iterator[Snapshots]:
    """Open a topology with its files of frames, or a file of models. `partners` are no selections or two."""
    texts: list[str | None] = [*partners] or [settings.select]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if not coordinates:
            if is_topology(path):
                raise InputError(f"{path} is a topology: give the trajectory after it")
            yield _Models(path, settings, texts, scratch)
            return
        require_mdanalysis("reading a trajectory")
        require_charges(path)
        if is_topology(path):
            system = topology.read_topology(path, scratch)
        else:
            system = topology.topology_of(read_molecule(path, MoleculeSettings()))
        with closing(frames.Frames(coordinates, len(system.atoms), scratch)) as source:
            yield _Simulation(source, selection.Selection(system, texts, settings.radii, source[0]))


class _Simulation:
    def __init__(self, source: frames.Frames, chosen: selection.Selection) -> None:
        self._source = source
        self._chosen = chosen
        self.note = chosen.note
        self.warnings = (*source.warnings, *chosen.warnings)

    def __len__(self) -> int:
        return len(self._source)

    def __getitem__(self, index: int) -> Snapshot:
        frame = self._source[index]
        atoms = self._chosen.placed(frame)
        return Snapshot(atoms, _first_of(self._chosen), frame.time, doubts(atoms))


class _Models:
    """Each model is copied to a file of its own, and read as any molecule is."""

    def __init__(
        self, path: Path, settings: MoleculeSettings, texts: list[str | None], scratch: Path
    ) -> None:
        if suffix_of(path) in ("cif", "mmcif"):
            raise InputError(f"{path}: models are read from PQR and PDB files, not from mmCIF")
        self._path = path
        self._texts = texts
        self._radii = settings.radii
        self._settings = replace(settings, select=None, radii=None)
        self._scratch = scratch
        self._count = 0
        self.note = ""
        self.warnings: tuple[str, ...] = ()
        if texts != [None] or self._radii:
            require_mdanalysis("a selection or a set of radii")
        self._split()

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Snapshot:
        def renamed(text: str) -> str:
            return text.replace(str(self._file(index)), f"model {index + 1} of {self._path}")

        try:
            molecule = read_molecule(self._file(index), self._settings)
        except InputError as problem:
            raise InputError(renamed(str(problem))) from None
        snapshot = self._chosen_from(molecule)
        return snapshot._replace(warnings=tuple(map(renamed, molecule.warnings + snapshot.warnings)))

    def _chosen_from(self, molecule: Molecule) -> Snapshot:
        if self._texts == [None] and not self._radii:
            return Snapshot(molecule.atoms, None, math.nan)
        system = topology.topology_of(molecule)
        frame = frames.Frame(molecule.atoms.positions, None, math.nan)
        chosen = selection.Selection(system, [text or "all" for text in self._texts], self._radii, frame)
        self.note = chosen.note
        return Snapshot(chosen.placed(frame), _first_of(chosen), frame.time, chosen.warnings)

    def _file(self, index: int) -> Path:
        return self._scratch / f"{index}.{suffix_of(self._path) or 'pqr'}"

    def _split(self) -> None:
        """A model ends at ENDMDL, END or the next MODEL. What stands before the first goes into each."""
        header: list[str] = []
        lines: list[str] = []
        atoms = 0
        size = 0
        for line in streamed_lines(self._path):
            if _MODEL.match(line) and not self._count and not header:
                header = [*lines, ""]
                lines = []
                atoms = 0
            elif not (_MODEL.match(line) or _END.match(line)):
                lines.append(line)
                atoms += bool(_ATOM.match(line))
            elif atoms:
                self._keep(header + lines)
                size = atoms
                lines = []
                atoms = 0
        if atoms and self._count and (atoms < size or lines[-1].strip()):
            self.warnings = (f"{self._path} is cut off within a model; the {self._count} before it are read",)
        elif atoms or not self._count:
            self._keep(header + lines)

    def _keep(self, lines: list[str]) -> None:
        self._file(self._count).write_text("\n".join([*lines, ""]), encoding="utf-8")
        self._count += 1


def _first_of(chosen: selection.Selection) -> int | None:
    return chosen.counts[0] if len(chosen.counts) == 2 else None
