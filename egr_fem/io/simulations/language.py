"""Evaluating a selection in MDAnalysis's language on a topology."""

import re
from dataclasses import replace

import MDAnalysis
import numpy as np
from MDAnalysis.coordinates.memory import MemoryReader

from egr_fem.io.simulations.boxes import Frame, angles_of, upright
from egr_fem.io.simulations.index_groups import names_a_group
from egr_fem.io.simulations.periodic import box_fits
from egr_fem.io.simulations.radii import VIRTUAL
from egr_fem.io.simulations.topology import Topology
from egr_fem.runtime.arrays import Indices
from egr_fem.runtime.errors import InputError

LISTED_RESIDUES = 12
"""The message for an empty selection names at most this many kinds of residues."""

_PER_RESIDUE = ("resnames", "resids", "resnums", "icodes", "moltypes", "molnums")
_BY_DISTANCE = re.compile(r"\b(around|sphzone|sphlayer|isolayer)\b")
_BY_POSITION = re.compile(r"\b(point|cyzone|cylayer|prop\s+(abs\s+)?[xyz]|same\s+[xyz])\b")
_BY_BONDS = re.compile(r"\b(bonded|fragment|fragindex|smarts)\b")
_BY_CODE = re.compile(r"\bicode\b|\bresid\s[-\d\s:to]*\d[A-Za-z]\b")
_BY_RESID = re.compile(r"(?<!same )\bresid\b")


def matching(topology: Topology, text: str, frame: Frame | None) -> Indices:
    """Return the atoms that `text` selects among those that the frames hold. Refuse an empty selection.

    Args:
        topology: The whole system.
        text: The selection.
        frame: The frame in which distances and positions are judged, if there is one.
    """
    rows = _evaluated(topology, text, frame)
    if len(rows):
        return rows
    if len(_by_file_numbers(topology, text, frame, rows)):
        cause = (
            "resid counts the residues from 1 through the whole file, and resnum selects by their own numbers"
        )
    elif len(absent_matches(topology, text)):
        cause = "the topology has such atoms, but the frames do not hold them"
    else:
        names = list(dict.fromkeys(topology.atoms.residues[::-1].tolist()))[:LISTED_RESIDUES]
        cause = f"the file's last kinds of residues are {', '.join(names)}"
    raise InputError(f"the selection {text!r} is empty; {cause}")


def absent_matches(topology: Topology, text: str) -> Indices:
    """Return the atoms that `text` names, but that the frames do not hold."""
    if topology.in_frames.all() or _is_geometric(text):
        return np.zeros(0, int)
    rows = _evaluated(replace(topology, in_frames=np.ones_like(topology.in_frames)), text, None)
    return rows[~topology.in_frames[rows]]


def numbering_warnings(topology: Topology, text: str, frame: Frame, rows: Indices) -> tuple[str, ...]:
    """Warn if `text`, which selects `rows`, would select other atoms with resnum in place of resid."""
    if np.array_equal(_by_file_numbers(topology, text, frame, rows), rows):
        return ()
    first, last = topology.atoms.residue_ids[rows[[0, -1]]]
    return (
        f"resid counts the residues from 1 through the whole file, so {text!r} chose those that the file and "
        f"the results number from {first} to {last}; use resnum to select by these numbers",
    )


def _by_file_numbers(topology: Topology, text: str, frame: Frame | None, rows: Indices) -> Indices:
    """Return what `text`, which selects `rows`, would select if resid meant the file's own numbers."""
    keywords = topology.keywords
    if not _BY_RESID.search(text) or np.array_equal(keywords["resids"], keywords["resnums"]):
        return rows
    return _evaluated(replace(topology, keywords=keywords | {"resids": keywords["resnums"]}), text, frame)


def _is_geometric(text: str) -> bool:
    return bool(_BY_DISTANCE.search(text) or _BY_POSITION.search(text))


def _evaluated(topology: Topology, text: str, frame: Frame | None) -> Indices:
    if not text.strip():
        return np.zeros(0, int)
    if topology.index is None and names_a_group(text):
        raise InputError(f"cannot select {text!r}: give the index file of its groups with --index")
    plain, groups = topology.index.resolved(text, len(topology.atoms)) if topology.index else (text, {})
    universe = _universe(topology, plain)
    if _is_geometric(plain):
        if frame is None:
            raise InputError(f"cannot select {text!r} by distances or positions before the frames are read")
        _load(universe, topology, plain, frame)
    named = {key: universe.atoms[rows] for key, rows in groups.items()}
    try:
        return universe.atoms[topology.in_frames].select_atoms(plain, **named).indices
    except Exception as problem:  # MDAnalysis raises errors of many kinds for a text that it cannot evaluate.
        raise InputError(f"cannot select {text!r}: {problem}") from None


def _universe(topology: Topology, text: str) -> MDAnalysis.Universe:
    """Return MDAnalysis's form of the topology, with what `text` needs of it."""
    atoms = topology.atoms
    starts = np.unique(topology.residues, return_index=True)[1]
    values = topology.keywords | {
        "names": atoms.names,
        "charges": atoms.charges,
        "resnames": atoms.residues,
        "elements": np.where(topology.elements == VIRTUAL, "", topology.elements),
    }
    # In a simulation, `resid 52` includes 52A unless the text itself names an insertion code.
    if topology.is_simulated and not _BY_CODE.search(text):
        del values["icodes"]
    values["segids"], segments = np.unique(values["segids"][starts], return_inverse=True)
    universe = MDAnalysis.Universe.empty(
        len(atoms),
        n_residues=len(starts),
        n_segments=len(values["segids"]),
        atom_resindex=topology.residues,
        residue_segindex=segments,
    )
    for name, column in values.items():
        universe.add_TopologyAttr(name, (column[starts] if name in _PER_RESIDUE else column).tolist())
    if _BY_BONDS.search(text):  # MDAnalysis takes long to store bonds.
        universe.add_TopologyAttr("bonds", topology.bonds)
    return universe


def _load(universe: MDAnalysis.Universe, topology: Topology, text: str, frame: Frame) -> None:
    """Give the universe a frame's positions, and its box if the atoms fit into that without clashes."""
    positions = np.where(topology.in_frames[:, None], frame.positions, 0.0)
    box = next((box for box in frame.boxes if box_fits(topology, frame, box)), None)
    dimensions = None
    # MDAnalysis knows only upright boxes. Any other is rotated with its atoms, unless positions matter.
    if box is not None and (np.allclose(box, upright(box)) or not _BY_POSITION.search(text)):
        positions = positions @ np.linalg.solve(box, upright(box))
        dimensions = np.array([*np.linalg.norm(box, axis=1), *angles_of(box)])
    universe.load_new(positions[None], format=MemoryReader, dimensions=dimensions)
