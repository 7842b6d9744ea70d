"""All atoms of a simulated system, with their charges, elements and bonds."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from egr_fem.io.options import Molecule
from egr_fem.io.simulations import elements
from egr_fem.io.simulations.files import first_bytes, read_text, reading, suffix_of
from egr_fem.io.simulations.gromacs_top import included_files, read_top
from egr_fem.io.simulations.index_groups import IndexGroups
from egr_fem.io.simulations.particles import Particles, index_pairs
from egr_fem.io.simulations.prmtop import read_prmtop
from egr_fem.io.simulations.psf import read_psf
from egr_fem.io.simulations.radii import VIRTUAL
from egr_fem.io.simulations.tpr import read_tpr
from egr_fem.model.atoms import Atoms
from egr_fem.model.residues import residue_numbers
from egr_fem.runtime.arrays import Array, Indices, Mask
from egr_fem.runtime.errors import InputError

BOND_CUTOFFS = 1.4, 1.9, 2.15
"""If a file lists no bonds, atoms are bonded within these Å: to hydrogen, in general, and S to S."""

CHARGE_DECIMALS = 7
"""Rounding to this many decimals gives charges in single precision the digits of their force field back."""


@dataclass(frozen=True, eq=False)
class Topology:
    """The n atoms of a file.

    Attributes:
        atoms: Their labels and charges. Positions and radii are zero where the file has none.
        radii_origin: A phrase that says where the file's radii come from, or None if it has none.
        elements: The symbols (n,), or `radii.VIRTUAL` or `radii.UNKNOWN`.
        united: Which atoms (n,) are carbons that include their hydrogens.
        residues: The index (n,) of each atom's residue, counted from 0.
        bonds: The chemical bonds (b, 2).
        keywords: The further values (n,) that selections can ask for, under MDAnalysis's names for them.
        in_frames: Which atoms (n,) the frames hold positions for.
        is_simulated: Whether the file is a simulation's topology, and so states its bonds.
        restraints: The pairs (r, 2) that a bond term restrains although they are not bonded.
        box_angles: The angles (α, β, γ) in degrees that the file's box may have, the likeliest first.
        warnings: What the user should know about the file.
        index: The groups that selections can name, if an index file was given.
    """

    atoms: Atoms
    radii_origin: str | None
    elements: Array
    united: Mask
    residues: Indices
    bonds: Indices
    keywords: dict[str, Array]
    in_frames: Mask
    is_simulated: bool
    restraints: Indices = field(default_factory=index_pairs)
    box_angles: tuple[tuple[float, float, float], ...] = ()
    warnings: tuple[str, ...] = ()
    index: IndexGroups | None = None

    def solvent(self) -> tuple[Mask, Mask]:
        """Return which atoms (n,) belong to water, and which (n,) to free ions.

        Every force field names these differently, so they are recognized by their composition: a residue
        that is tied to no other, and is H₂O or a single atom, apart from any virtual sites.
        """
        size, oxygens, hydrogens = (
            np.bincount(self.residues, kind)[self.residues]
            for kind in (self.elements != VIRTUAL, self.elements == "O", self.elements == "H")
        )
        ends = self.residues[np.vstack([self.bonds, self.restraints])]
        is_free = ~np.isin(self.residues, ends[ends[:, 0] != ends[:, 1]])
        return is_free & (size == 3) & (oxygens == 1) & (hydrogens == 2), is_free & (size == 1)

    def links(self) -> Indices:
        """Return the pairs (b, 2) that hold molecules together, among the atoms that the frames hold.

        These are the bonds, and a link to its neighbours in the residue for each particle that has no bond.
        """
        is_bonded = np.bincount(self.bonds.ravel(), minlength=len(self.atoms)) > 0
        same_residue = self.residues[1:] == self.residues[:-1]
        earlier = np.flatnonzero(same_residue & ~(is_bonded[1:] & is_bonded[:-1]))
        links = np.vstack([self.bonds, np.column_stack([earlier, earlier + 1])])
        return links[self.in_frames[links].all(axis=1)]


def read_topology(path: Path) -> Topology:
    """Read a prmtop, tpr, top or psf file."""
    first_bytes(path)
    with reading(path):
        particles = _particles(path)
        count = len(particles.names)
        # A bond may be listed twice, for example as a bond and as a constraint.
        bonds = np.unique(np.sort(particles.bonds, axis=1), axis=0)
        symbols, united = elements.from_masses(
            particles.names, particles.masses, particles.charges, bonds, particles.atomic_numbers
        )
    atoms = Atoms(
        np.zeros((count, 3)),
        np.round(particles.charges, CHARGE_DECIMALS),
        np.zeros(count) if particles.radii is None else particles.radii,
        names=particles.names,
        residues=particles.residue_names,
        chains=particles.chains,
        residue_ids=np.strings.add(particles.residue_numbers.astype(str), particles.insertion_codes),
    )
    origin = f"of the topology ({particles.radius_set})" if particles.radius_set else "of the topology"
    keywords = {
        "types": particles.types,
        "masses": particles.masses,
        "resnums": particles.residue_numbers,
        "icodes": particles.insertion_codes,
        "chainIDs": particles.chains,
    }
    return Topology(
        atoms=atoms,
        radii_origin=None if particles.radii is None else origin,
        elements=symbols,
        united=united,
        residues=particles.residues,
        bonds=bonds,
        keywords=keywords | particles.keywords,
        in_frames=np.ones(count, bool),
        is_simulated=True,
        restraints=particles.restraints,
        box_angles=particles.box_angles,
        warnings=tuple(f"{path.name}: {warning}" for warning in particles.warnings),
    )


def with_index(topology: Topology, path: Path | None) -> Topology:
    """Return the topology with the groups of the index file at `path`, if there is one."""
    return topology if path is None else replace(topology, index=IndexGroups(path))


def topology_files(path: Path) -> list[Path]:
    """Return the files that make up the topology at `path`. Only GROMACS's text format has several."""
    with reading(path):
        return included_files(path) if suffix_of(path) == "top" and is_gromacs(read_text(path)) else [path]


def topology_of(molecule: Molecule) -> Topology:
    """Return a topology for the molecule of a PQR, PDB, mmCIF or MOL2 file, with bonds from its distances."""
    atoms = molecule.atoms
    residues = residue_numbers(atoms)
    symbols = elements.from_names(atoms.names, np.bincount(residues)[residues] == 1)
    labels = [re.split(r"^(-?\d+|)", label, maxsplit=1)[1:] for label in atoms.residue_ids.tolist()]
    numbers = np.array([int(number or 0) for number, _ in labels])
    keywords = {
        "resids": numbers,
        "resnums": numbers,
        "icodes": np.array([code for _, code in labels]),
        "chainIDs": atoms.chains,
        "segids": atoms.chains,
    }
    return Topology(
        atoms=atoms,
        radii_origin="of the file" if molecule.pqr is None else "of the force field",
        elements=symbols,
        united=np.zeros(len(atoms), bool),
        residues=residues,
        bonds=_bonds_by_distance(atoms, symbols),
        keywords=keywords,
        in_frames=np.ones(len(atoms), bool),
        is_simulated=False,
    )


def _particles(path: Path) -> Particles:
    if suffix_of(path) == "tpr":
        return read_tpr(path).particles
    text = read_text(path)
    if suffix_of(path) == "psf":
        return read_psf(text)
    if is_gromacs(text):
        return read_top(path)
    if "%FLAG" not in text:
        raise InputError(f"{path} is neither an Amber topology of version 7 or later, nor one of GROMACS")
    return read_prmtop(text)


def is_gromacs(text: str) -> bool:
    """Tell GROMACS's text topology from Amber's, since both are called .top."""
    return "%FLAG" not in text and bool(re.search(r"^\s*(#\s*include|\[\s*\w+\s*\])", text, re.MULTILINE))


def _bonds_by_distance(atoms: Atoms, symbols: Array) -> Indices:
    pairs = KDTree(atoms.positions).query_pairs(max(BOND_CUTOFFS), output_type="ndarray")
    lengths = np.linalg.norm(atoms.positions[pairs[:, 0]] - atoms.positions[pairs[:, 1]], axis=1)
    hydrogens = (symbols[pairs] == "H").sum(axis=1)
    kinds = np.where(hydrogens, 0, 1 + (symbols[pairs] == "S").all(axis=1))
    return pairs[(hydrogens < 2) & (lengths < np.take(BOND_CUTOFFS, kinds))]
