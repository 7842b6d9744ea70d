"""GROMACS's description of a system as blocks of identical molecules, which tpr and top files share."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from egr_fem.io.simulations.particles import Particles, index_pairs
from egr_fem.runtime.arrays import Array, Indices


class AtomRow(NamedTuple):
    """One atom of a molecule type, in state A.

    `residue` counts the molecule's residues from 0. `type_index` is the atom's row in a tpr file's table of
    pairs, and −1 in a text topology.
    """

    name: str
    type: str
    type_index: int
    charge: float
    mass: float
    atomic_number: int
    residue: int
    residue_name: str
    residue_number: int
    insertion_code: str


@dataclass
class MoleculeType:
    """The atoms of one kind of molecule, with its bonds and restraints as indices into `atoms`."""

    name: str
    atoms: list[AtomRow] = field(default_factory=list)
    bonds: list[tuple[int, int]] = field(default_factory=list)
    restraints: list[tuple[int, int]] = field(default_factory=list)

    @property
    def residue_count(self) -> int:
        """The number of residues in one molecule."""
        return self.atoms[-1].residue + 1


def expand(blocks: Sequence[tuple[MoleculeType, int]]) -> Particles:
    """Return the particles of a system that lists each molecule type with its number of copies."""
    polymers = [kind for kind, copies in blocks if copies and kind.atoms and kind.residue_count > 1]
    # GROMACS keeps the numbers of a chain's residues, and numbers molecules of one residue on from there.
    last_number = max((atom.residue_number for kind in polymers for atom in kind.atoms), default=0)
    has_several_chains = len({kind.name for kind in polymers}) > 1
    parts: list[dict[str, Array]] = []
    atoms = residues = molecules = 0
    for block, (kind, copies) in enumerate(blocks):
        if not copies or not kind.atoms:
            continue
        size = len(kind.atoms)
        copy = np.repeat(np.arange(copies), size)
        columns = zip(AtomRow._fields, zip(*kind.atoms, strict=True), strict=True)
        part = {name: np.tile(column, copies) for name, column in columns}
        part["residue"] += residues + copy * kind.residue_count
        if kind.residue_count == 1:
            part["residue_number"] = last_number + 1 + copy
            last_number += copies
        labels = {
            "chain": _chain(kind, has_several_chains),
            "chainIDs": kind.name.removeprefix("Protein_chain_"),
            "segids": f"seg_{block}_{kind.name}",
            "moltypes": kind.name,
        }
        part |= {name: np.full(len(copy), label) for name, label in labels.items()}
        part["molnums"] = molecules + copy
        part["bonds"] = _repeated(kind.bonds, atoms + size * np.arange(copies))
        part["restraints"] = _repeated(kind.restraints, atoms + size * np.arange(copies))
        parts.append(part)
        atoms += copies * size
        residues += copies * kind.residue_count
        molecules += copies
    if not parts:
        raise ValueError("it lists no molecules")
    whole = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    keywords = {name: whole[name] for name in ("chainIDs", "segids", "moltypes", "molnums")}
    if whole["type_index"].min() >= 0:
        keywords["type_indices"] = whole["type_index"]
    return Particles(
        names=whole["name"],
        types=whole["type"],
        charges=whole["charge"],
        masses=whole["mass"],
        atomic_numbers=whole["atomic_number"],
        residues=whole["residue"],
        residue_names=whole["residue_name"],
        residue_numbers=whole["residue_number"],
        insertion_codes=whole["insertion_code"],
        chains=whole["chain"],
        bonds=whole["bonds"],
        keywords=keywords | {"ids": np.arange(atoms), "resids": whole["residue"] + 1},
        restraints=whole["restraints"],
    )


def _chain(kind: MoleculeType, has_several_chains: bool) -> str:
    """Return the chain that pdb2gmx put into a molecule's name, or else the name if it tells chains apart."""
    if named := re.fullmatch(r"\w+_chain_(\w+)", kind.name):
        return named[1]
    return kind.name if has_several_chains and kind.residue_count > 1 else ""


def _repeated(pairs: list[tuple[int, int]], offsets: Indices) -> Indices:
    return index_pairs(index_pairs(pairs) + offsets[:, None, None])
