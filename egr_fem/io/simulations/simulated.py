"""One molecule from a topology and its coordinates, or from a selection among the atoms of another file."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

from egr_fem.io.formats.pqr_writer import pqr_in_words
from egr_fem.io.options import Molecule, MoleculeSettings, follows_lipids
from egr_fem.io.simulations.bilayer import Bilayer
from egr_fem.io.simulations.boxes import Frame
from egr_fem.io.simulations.files import suffix_of
from egr_fem.io.simulations.frames import Frames
from egr_fem.io.simulations.selection import Selection, choose
from egr_fem.io.simulations.topology import Topology, read_topology, topology_of, with_index
from egr_fem.model.membrane import Membrane
from egr_fem.runtime.errors import InputError


def from_topology(path: Path, settings: MoleculeSettings, membrane: Membrane | None) -> Molecule:
    """Read the prmtop, tpr, top or psf file at `path`, with the coordinates that `settings` name."""
    if settings.coordinates is None and suffix_of(path) != "tpr":
        raise InputError(f"{path} is a topology, and has no positions: give them with --coordinates")
    topology = with_index(read_topology(path), settings.index)
    return _in_file(topology, settings.coordinates or path, settings, settings.select, membrane)


def chosen_from(molecule: Molecule, settings: MoleculeSettings, membrane: Membrane | None) -> Molecule:
    """Apply the selection, the radii and the coordinates of `settings` to a molecule that was read."""
    topology = with_index(topology_of(molecule), settings.index)
    text = "all" if settings.select is None else settings.select
    if settings.coordinates is None:
        chosen = _in_frame(topology, text, settings.radii, Frame(molecule.atoms.positions), membrane)
    else:
        chosen = _in_file(topology, settings.coordinates, settings, text, membrane)
    return replace(chosen, warnings=molecule.warnings + chosen.warnings)


def _in_file(
    topology: Topology, path: Path, settings: MoleculeSettings, text: str | None, membrane: Membrane | None
) -> Molecule:
    with closing(Frames([path], topology, settings.subset)) as frames:
        if settings.model is None and len(frames) > 1:
            raise InputError(f"{path} holds {len(frames)} frames: choose one with --model (model=), from 1")
        number = 1 if settings.model is None else settings.model
        if not 1 <= number <= len(frames):
            raise InputError(f"{path} has no frame {number}; it has {len(frames)}, counted from 1")
        molecule = _in_frame(frames.topology, text, settings.radii, frames[number - 1], membrane)
    return replace(molecule, warnings=(*topology.warnings, *frames.warnings, *molecule.warnings))


def _in_frame(
    topology: Topology, text: str | None, radii: str | None, frame: Frame, membrane: Membrane | None
) -> Molecule:
    groups, warnings = choose(topology, [text], frame, membrane)
    selection = Selection(topology, groups, radii, frame)
    atoms, frame_warnings = selection.placed(frame)
    warnings += selection.warnings + frame_warnings
    molecule = Molecule(atoms, pqr_in_words(atoms, [selection.note]), warnings, selection.note)
    if not follows_lipids(membrane):
        return molecule
    center, doubts = Bilayer(topology).center(frame, atoms.positions)
    return replace(molecule, warnings=warnings + doubts, membrane_center=center)
