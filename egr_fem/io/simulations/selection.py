"""Some atoms of a topology, with radii, and their positions in each frame."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from egr_fem.io.options import DEFAULT_RADII
from egr_fem.io.simulations import checks, language
from egr_fem.io.simulations.bilayer import lipid_atoms
from egr_fem.io.simulations.boxes import Frame
from egr_fem.io.simulations.periodic import Unwrapper, box_fits, pieces_of
from egr_fem.io.simulations.radii import EXPOSED_SITE, UNITED_CARBON_PARSE, VIRTUAL, named_radii
from egr_fem.io.simulations.topology import Topology
from egr_fem.model.atoms import Atoms
from egr_fem.model.membrane import Membrane
from egr_fem.model.residues import bonds_among, subset
from egr_fem.runtime.arrays import Indices
from egr_fem.runtime.errors import InputError

SHALLOWEST_SITE = 0.4
"""A charged site needs a radius of its own unless it lies this many Å deep in the ball of its atom."""


def choose(
    topology: Topology, texts: Sequence[str | None], frame: Frame, membrane: Membrane | None = None
) -> tuple[list[Indices], tuple[str, ...]]:
    """Return the atoms of one selection or of two partners, and warnings about what they leave out.

    Args:
        topology: The whole system.
        texts: The selections in MDAnalysis's language. None stands for all atoms but water and free ions.
        frame: The frame in which distances are judged.
        membrane: The slab, if there is one. It stands for the lipids, which are then left out as water is.
    """
    water, ions = topology.solvent()
    implicit = water | ions | lipid_atoms(topology) if membrane else water | ions
    groups: list[Indices] = []
    warnings: tuple[str, ...] = ()
    for text in texts:
        if text is None:
            groups.append(np.flatnonzero(~implicit & topology.in_frames))
            absent = ~implicit & ~topology.in_frames
            if not len(groups[-1]):
                kinds = "water, free ions and lipids" if membrane else "water and free ions"
                raise InputError(f"the file holds only {kinds}; choose among them with --select")
        else:
            groups.append(language.matching(topology, text, frame))
            warnings += language.numbering_warnings(topology, text, frame, groups[-1])
            absent = np.isin(np.arange(len(water)), language.absent_matches(topology, text)) & ~water
        if absent.any():
            warnings += (
                "the frames do not hold these residues, so they were left out: "
                + checks.residue_counts(topology, absent),
            )
    times_chosen = np.bincount(np.concatenate(groups), minlength=len(topology.atoms))
    if times_chosen.max() > 1:
        raise InputError(
            f"the partners overlap: both hold {topology.atoms.describe(int(times_chosen.argmax()))}"
        )
    kept = times_chosen > 0
    warnings += checks.cut_bonds(topology, groups)
    if len(groups) == 1:
        return groups, warnings + checks.bound_ions(topology, kept, frame, "--select")
    warnings += checks.bound_ions(topology, kept, frame, "--first or --second")
    return groups, warnings + checks.bystanders(topology, kept, implicit, frame)


class Selection:
    """The atoms of one group, or those of two partners in turn, with their radii.

    Args:
        topology: The whole system.
        groups: The atom indices of each group, as `choose` returns them.
        radii: The name of a set of radii, or None for the file's own if it has any.
        frame: The frame in which charged sites are checked for lying inside their atoms.

    Attributes:
        rows: The index of each chosen atom in the topology.
        first: The number of atoms of the first partner, or None if there is one group.
        note: A line that says how many atoms were kept, and where their radii come from.
        warnings: What the user should know about the radii.
    """

    def __init__(self, topology: Topology, groups: list[Indices], radii: str | None, frame: Frame) -> None:
        count = len(topology.atoms)
        self._topology = topology
        self.rows = np.concatenate(groups)
        self.first = len(groups[0]) if len(groups) == 2 else None
        # A molecule of which only a part is chosen is still made whole, so that its parts lie as they should.
        links = topology.links()
        molecules = pieces_of(links, count)
        is_moved = np.isin(molecules, molecules[self.rows])
        self._moved = np.flatnonzero(is_moved)
        self._bonds = topology.bonds[is_moved[topology.bonds].all(axis=1)]
        self._unwrapper = Unwrapper(bonds_among(links, self._moved, count), len(self._moved))

        self._atoms = subset(topology.atoms, self.rows)
        self.warnings: tuple[str, ...] = ()
        origin = radii or topology.radii_origin or DEFAULT_RADII
        united = topology.united[self.rows]
        if origin != topology.radii_origin:
            bonds = bonds_among(topology.bonds, self.rows, count)
            values, self.warnings = named_radii(
                origin, self._atoms, topology.elements[self.rows], bonds, united
            )
            self._atoms = replace(self._atoms, radii=values.astype(float))
        elif (self._atoms.radii[united] < UNITED_CARBON_PARSE).any():
            self.warnings = (
                "the force field has united atoms, but the file has all-atom radii; --radii enlarges them",
            )
        self._cover_sites(frame)

        is_touched = np.isin(topology.residues, topology.residues[self.rows])
        left_out = "" if is_touched.all() else f", without {checks.residue_counts(topology, ~is_touched)}"
        self.note = f"{len(self.rows):,} of {count:,} atoms{left_out}; radii {origin}"

    def placed(self, frame: Frame) -> tuple[Atoms, tuple[str, ...]]:
        """Return the atoms in a frame, whole and in one periodic image, and warnings about that frame."""
        topology = self._topology
        is_finite = np.isfinite(frame.positions[self._moved]).all(axis=1)
        if not is_finite.all():
            atom = topology.atoms.describe(self._moved[is_finite.argmin()])
            raise InputError(f"the position of {atom} is not a finite number")
        positions = frame.positions.astype(float)
        positions[self._moved], warnings = self._unwrapper(
            positions[self._moved], frame.boxes, lambda box: box_fits(topology, frame, box)
        )
        warnings += checks.bond_lengths(topology, self._bonds, positions, frame.boxes)
        if self.first is not None:
            warnings += checks.partners_apart(positions[self.rows], self.first)
        return replace(self._atoms, positions=positions[self.rows]), warnings

    def _cover_sites(self, frame: Frame) -> None:
        """Give a radius to each charged site that lies outside its atom, since the solver needs it inside."""
        radii = self._atoms.radii.copy()
        is_site = self._topology.elements[self.rows] == VIRTUAL
        sites = np.flatnonzero(is_site & (radii == 0) & (self._atoms.charges != 0))
        balls = np.flatnonzero(radii > 0)
        if not len(sites) or not len(balls):
            return
        positions = self.placed(frame)[0].positions
        distances, nearest = KDTree(positions[balls]).query(
            positions[sites], k=[*range(1, min(len(balls), 4) + 1)]
        )
        exposed = sites[(radii[balls][nearest] - distances).max(axis=1) < SHALLOWEST_SITE]
        if len(exposed):
            radii[exposed] = EXPOSED_SITE
            self._atoms = replace(self._atoms, radii=radii)
            more = f" and {len(exposed) - 1} more" if len(exposed) > 1 else ""
            self.warnings += (
                f"charged sites at or beyond the surface of their atoms got a radius of {EXPOSED_SITE:g} Å: "
                f"{self._topology.atoms.describe(self.rows[exposed[0]])}{more}",
            )
