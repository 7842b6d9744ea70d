"""All atoms of a simulated system, with their charges, elements and bonds."""

import bz2
import re
from dataclasses import dataclass, replace
from pathlib import Path

import MDAnalysis
import numpy as np
from MDAnalysis.topology.core import get_parser_for
from scipy.spatial import KDTree

from egr_fem.io.options import TOPOLOGY_FORMATS, Molecule
from egr_fem.io.simulations import elements
from egr_fem.io.simulations.mdanalysis import first_bytes, plain_copy, reading, suffix_of
from egr_fem.model.atoms import Atoms
from egr_fem.model.residues import residue_numbers
from egr_fem.runtime.arrays import Array, Indices
from egr_fem.runtime.errors import InputError

LONGEST_BONDS = 1.4, 1.9, 2.15
"""Å, where bonds are told from positions: to a hydrogen, between other atoms, and between two sulfurs."""


@dataclass(frozen=True, eq=False)
class Topology:
    """A file's n atoms.

    Attributes:
        atoms: With positions of zero if the file has none, and radii of zero likewise.
        own_radii: Words for where the file's radii come from; None if it has none.
        elements: (n,) symbols, or `elements.VIRTUAL` or `elements.UNKNOWN`.
        bonds: (b, 2).
        universe: For selections.
    """

    atoms: Atoms
    own_radii: str | None
    elements: Array
    bonds: Indices
    universe: MDAnalysis.Universe


def read_topology(path: Path, scratch: Path) -> Topology:
    """Read a prmtop, tpr or psf file; `scratch` takes a copy of it."""
    kind = TOPOLOGY_FORMATS[suffix_of(path)]
    first_bytes(path)
    source = path if kind == "TPR" else plain_copy(path, scratch)
    with reading(str(path)):
        radii = _amber_radii(source, path) if kind == "TOP" else None
        with get_parser_for(str(source), kind)(str(source)) as parser:
            universe = MDAnalysis.Universe(parser.parse(), to_guess=())
        group = universe.atoms
        pairs = universe._topology.bonds.values if hasattr(group, "bonds") else []
        bonds = np.array(pairs, int).reshape(-1, 2)
        guessed = elements.from_masses(group.names, group.masses, group.charges, bonds)
    stated = getattr(group, "elements", guessed)
    symbols = np.where(stated == elements.UNKNOWN, guessed, stated)
    universe.add_TopologyAttr("elements", np.where(symbols == elements.VIRTUAL, "", symbols))
    chains = getattr(group, "chainIDs", group.segids).astype(str)
    atoms = Atoms(
        np.zeros((len(group), 3)),
        # Charges that were stored in single precision get back the digits that the force field gave them.
        np.round(group.charges.astype(float), 7),
        np.zeros(len(group)),
        names=group.names,
        residues=group.resnames,
        chains=np.where(chains == "SYSTEM", "", chains),
        residue_ids=np.strings.add(group.resids.astype(str), np.array(getattr(group, "icodes", ""), str)),
    )
    if radii is None:
        return Topology(atoms, None, symbols, bonds, universe)
    return Topology(replace(atoms, radii=radii[1]), radii[0], symbols, bonds, universe)


def topology_of(molecule: Molecule) -> Topology:
    """Return the topology of a PQR, PDB or mmCIF file's molecule."""
    atoms = molecule.atoms
    residues = residue_numbers(atoms)
    symbols = elements.from_names(atoms.names, np.bincount(residues)[residues] == 1)
    bonds = _near_pairs(atoms, symbols)
    firsts = np.unique(residues, return_index=True)[1]
    chains, segments = np.unique(atoms.chains[firsts], return_inverse=True)
    places = [re.fullmatch(r"(-?\d*)(.*)", label) for label in atoms.residue_ids[firsts]]
    universe = MDAnalysis.Universe.empty(
        len(atoms),
        n_residues=len(firsts),
        n_segments=len(chains),
        atom_resindex=residues,
        residue_segindex=segments,
    )
    for name, values in {
        "names": atoms.names,
        "charges": atoms.charges,
        "elements": np.where(symbols == elements.VIRTUAL, "", symbols),
        "chainIDs": atoms.chains,
        "segids": chains,
        "resnames": atoms.residues[firsts],
        "resids": [int(place[1].rstrip("-") or 0) for place in places if place],
        "icodes": [place[2] for place in places if place],
        "bonds": bonds,
    }.items():
        universe.add_TopologyAttr(name, values)
    origin = "of the file" if molecule.pqr is None else "of the force field"
    return Topology(atoms, origin, symbols, bonds, universe)


def _near_pairs(atoms: Atoms, symbols: Array) -> Indices:
    pairs = KDTree(atoms.positions).query_pairs(max(LONGEST_BONDS), output_type="ndarray")
    lengths = np.linalg.norm(np.diff(atoms.positions[pairs], axis=1)[:, 0], axis=1)
    hydrogens = (symbols[pairs] == "H").sum(axis=1)
    kinds = np.where(hydrogens, 0, 1 + (symbols[pairs] == "S").all(axis=1))
    return pairs[(hydrogens < 2) & (lengths < np.take(LONGEST_BONDS, kinds))]


def _amber_radii(source: Path, path: Path) -> tuple[str, Array] | None:
    """Return the name and the values of a prmtop's radii, which MDAnalysis does not read."""
    with (bz2.open if source.suffix.lower() == ".bz2" else open)(source, "rt", encoding="latin-1") as file:
        text = file.read()
    if "%FLAG" not in text:
        raise InputError(
            f"{path} is no Amber topology of version 7 or later. For GROMACS, give the .tpr file in its place"
        )

    def section(flag: str) -> str:
        found = re.search(rf"^%FLAG {flag}\s*\n(?:%(?!FLAG).*\n)*([^%]*)", text, re.MULTILINE)
        return found[1].strip() if found else ""

    radii = np.array(section("RADII").split(), float)
    name = re.search(r"\((\w+)\)$", section("RADIUS_SET"))
    return (f"of the topology{f' ({name[1]})' if name else ''}", radii) if radii.any() else None
