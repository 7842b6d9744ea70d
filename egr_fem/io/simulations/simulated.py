"""One molecule from a topology and its coordinates, or from a choice among a PQR file's atoms."""

import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from egr_fem.io.formats.pqr_writer import pqr_in_words
from egr_fem.io.options import Molecule, MoleculeSettings
from egr_fem.io.simulations.frames import Frame, Frames
from egr_fem.io.simulations.mdanalysis import suffix_of
from egr_fem.io.simulations.selection import Selection
from egr_fem.io.simulations.topology import Topology, read_topology, topology_of
from egr_fem.runtime.errors import InputError


def from_topology(path: Path, settings: MoleculeSettings) -> Molecule:
    """Read a prmtop, tpr or psf file."""
    if settings.coordinates is None and suffix_of(path) != "tpr":
        raise InputError(f"{path} is a topology, and has no positions: give them with --coordinates")
    with tempfile.TemporaryDirectory() as scratch:
        topology = read_topology(path, Path(scratch))
        return _in_frame(topology, settings.coordinates or path, settings, settings.select, Path(scratch))


def chosen_from(molecule: Molecule, settings: MoleculeSettings) -> Molecule:
    """Give atoms that have charges and radii a selection, other radii or other coordinates."""
    topology = topology_of(molecule)
    text = "all" if settings.select is None else settings.select
    if settings.coordinates is None:
        chosen = _molecule(topology, text, settings.radii, Frame(molecule.atoms.positions, None, 0.0))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            chosen = _in_frame(topology, settings.coordinates, settings, text, Path(scratch))
    return replace(chosen, warnings=molecule.warnings + chosen.warnings)


def _in_frame(
    topology: Topology, path: Path, settings: MoleculeSettings, text: str | None, scratch: Path
) -> Molecule:
    with closing(Frames([path], len(topology.atoms), scratch)) as frames:
        if settings.model is None and len(frames) > 1:
            raise InputError(f"{path} holds {len(frames)} frames: choose one with --model (model=), from 1")
        number = 1 if settings.model is None else settings.model
        if not 1 <= number <= len(frames):
            raise InputError(f"{path} has no frame {number}; it has {len(frames)}, counted from 1")
        molecule = _molecule(topology, text, settings.radii, frames[number - 1])
    return replace(molecule, warnings=(*frames.warnings, *molecule.warnings))


def _molecule(topology: Topology, text: str | None, radii: str | None, frame: Frame) -> Molecule:
    selection = Selection(topology, [text], radii, frame)
    atoms = selection.placed(frame)
    return Molecule(atoms, pqr_in_words(atoms, [selection.note]), selection.warnings, selection.note)
