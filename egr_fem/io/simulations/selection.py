"""Some atoms of a topology, with radii, and their place in each frame."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from MDAnalysis.coordinates.memory import MemoryReader
from MDAnalysis.lib.distances import capped_distance

from egr_fem.io.simulations.elements import VIRTUAL
from egr_fem.io.simulations.frames import Frame
from egr_fem.io.simulations.periodic import Unwrapper, pieces_of
from egr_fem.io.simulations.radii import named_radii
from egr_fem.io.simulations.topology import Topology
from egr_fem.model.atoms import Atoms
from egr_fem.model.residues import bonds_among, subset
from egr_fem.runtime.arrays import Indices, Mask
from egr_fem.runtime.errors import InputError

DEFAULT_RADII = "mbondi2"

LONGEST_BOND = 4.0
"""Å. No bond of an atomistic model is longer, even in a strained structure."""

BOUND = 2.7
"""Å. An ion of two or more charges that lies this near to an atom is coordinated by it."""

LISTED = 6
"""Kinds of residues that a note names."""


class Selection:
    """The atoms of one or more groups, in turn. A text of None stands for all but water and free ions.

    Args:
        topology: The whole system.
        texts: Each group's, in MDAnalysis's language.
        radii: A named set, or None for the file's own if it has any.
        frame: In which texts about distances are judged.

    Attributes:
        counts: Of the atoms in each group.
        note: How many atoms were kept, and where their radii come from.
    """

    def __init__(
        self, topology: Topology, texts: Sequence[str | None], radii: str | None, frame: Frame
    ) -> None:
        topology.universe.load_new(frame.positions[None], format=MemoryReader, dimensions=frame.dimensions)
        groups = [_solute(topology) if text is None else _matching(topology, text) for text in texts]
        self._rows = np.concatenate(groups)
        self.counts = [len(group) for group in groups]
        chosen = np.bincount(self._rows, minlength=len(topology.atoms))
        if chosen.max() > 1:
            raise InputError(
                f"the partners overlap: both hold {topology.atoms.describe(int(chosen.argmax()))}"
            )
        kept = chosen > 0
        self._topology = topology
        self.warnings = _cut_bonds(topology, kept)
        if None in texts:
            self.warnings += _bound_ions(topology, kept, frame)
        self._atoms = subset(topology.atoms, self._rows)
        origin = topology.own_radii
        if radii or not origin:
            origin = radii or DEFAULT_RADII
            bonds = bonds_among(topology.bonds, self._rows, len(kept))
            values, lacking = named_radii(origin, self._atoms, topology.elements[self._rows], bonds)
            self._atoms = replace(self._atoms, radii=values.astype(float))
            self.warnings += lacking
        self.note = f"{len(self._rows):,} of {len(kept):,} atoms{_left_out(topology, kept)}; radii {origin}"
        # Molecules of which only a part is chosen are still made whole, so that the parts lie as they should.
        links = _links(topology)
        pieces = pieces_of(links, len(kept))
        self._moved = np.flatnonzero(np.isin(pieces, pieces[kept]))
        self._bonds = bonds_among(topology.bonds, self._moved, len(kept))
        self._unwrapper = Unwrapper(bonds_among(links, self._moved, len(kept)), len(self._moved))

    def placed(self, frame: Frame) -> Atoms:
        """Return the atoms in a frame, whole and in one periodic image."""
        positions = frame.positions[self._moved]
        if not np.isfinite(positions).all():
            atom = self._topology.atoms.describe(self._moved[np.isfinite(positions).all(axis=1).argmin()])
            raise InputError(f"the position of {atom} is not a finite number")
        positions = self._unwrapper(positions, frame.dimensions)
        lengths = np.linalg.norm(np.diff(positions[self._bonds], axis=1)[:, 0], axis=1)
        if lengths.max(initial=0.0) > LONGEST_BOND:
            first, second = map(self._topology.atoms.describe, self._moved[self._bonds[lengths.argmax()]])
            cause = "a periodic box that the file does not give" if frame.dimensions is None else "the box"
            raise InputError(
                f"the coordinates do not match the topology: {first} and {second} are bonded, but "
                f"{lengths.max():.1f} Å apart. The atoms are in another order, or {cause} cuts the molecule"
            )
        return replace(
            self._atoms, positions=positions[np.searchsorted(self._moved, self._rows)].astype(float)
        )


def _matching(topology: Topology, text: str) -> Indices:
    try:
        rows = topology.universe.select_atoms(text).indices if text.strip() else np.zeros(0, int)
    except Exception as problem:  # MDAnalysis has no one kind of error for a text that it cannot judge.
        raise InputError(f"cannot select {text!r}: {problem}") from None
    if not len(rows):
        names = ", ".join(list(dict.fromkeys(topology.atoms.residues[::-1].tolist()))[: 2 * LISTED])
        raise InputError(f"the selection {text!r} is empty; the file's last kinds of residues are {names}")
    return rows


def _solute(topology: Topology) -> Indices:
    """Water and ions are told by what they are made of, since every force field names them differently."""
    residues = topology.universe.atoms.resindices
    real = topology.elements != VIRTUAL
    size, oxygens, hydrogens = (
        np.bincount(residues, kind)[residues]
        for kind in (real, topology.elements == "O", topology.elements == "H")
    )
    outward = topology.bonds[residues[topology.bonds[:, 0]] != residues[topology.bonds[:, 1]]]
    free = ~np.isin(residues, residues[outward])
    rows = np.flatnonzero(~(free & ((size == 1) | ((size == 3) & (oxygens == 1) & (hydrogens == 2)))))
    if not len(rows):
        raise InputError("the file holds only water and free ions; choose among them with --select")
    return rows


def _links(topology: Topology) -> Indices:
    """Return the bonds, and a link to its residue for each site that has none, as virtual sites may not."""
    residues = topology.universe.atoms.resindices
    bonded = np.bincount(topology.bonds.ravel(), minlength=len(residues)) > 0
    following = np.flatnonzero((residues[1:] == residues[:-1]) & ~(bonded[1:] & bonded[:-1]))
    return np.vstack([topology.bonds, np.column_stack([following, following + 1])])


def _left_out(topology: Topology, kept: Mask) -> str:
    residues = topology.universe.atoms.resindices
    firsts = np.unique(residues, return_index=True)[1]
    gone = Counter(topology.atoms.residues[firsts[np.bincount(residues, kept) == 0]].tolist())
    names = [f"{count:,} {name}" for name, count in gone.most_common(LISTED)]
    if len(gone) > LISTED:
        names.append("others")
    return f", without {', '.join(names)}" if names else ""


def _cut_bonds(topology: Topology, kept: Mask) -> tuple[str, ...]:
    cut = topology.bonds[kept[topology.bonds].sum(axis=1) == 1]
    if not len(cut):
        return ()
    first, second = map(topology.atoms.describe, cut[0])
    more = f" and {len(cut) - 1} more" if len(cut) > 1 else ""
    return (f"the selection cuts the bond of {first} and {second}{more}; the open ends are not capped",)


def _bound_ions(topology: Topology, kept: Mask, frame: Frame) -> tuple[str, ...]:
    ions = np.flatnonzero(~kept & (topology.atoms.charges > 1.5))
    if not len(ions):
        return ()
    pairs, _ = capped_distance(frame.positions[ions], frame.positions[kept], BOUND, box=frame.dimensions)
    names = ", ".join(topology.atoms.describe(ion) for ion in ions[np.unique(pairs[:, 0])][:LISTED])
    if not names:
        return ()
    return (f"ions that the molecule binds were left out: {names}; name them in --select to keep them",)
