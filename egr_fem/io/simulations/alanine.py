"""Alanine mutants of a complex, for computational alanine scanning.

A mutant keeps the residue's backbone and CB, and gets a hydrogen on CB in the direction of each atom that is
cut off. Its charges, radii and van der Waals types are alanine's. The first of these that fits gives them:

1. An alanine of the partners whose backbone has the same atoms, so that it has the same place in a chain.
2. Amber's published charges, if the force field is one of those that share them.
3. A neutral methyl group of the partners, if the backbone's charges add up to a whole number. Such force
   fields, CHARMM and OPLS among them, give all residues but glycine and proline the same backbone.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from egr_fem.io.simulations.radii import VIRTUAL
from egr_fem.model.atoms import Atoms
from egr_fem.model.residues import residue_name, subset
from egr_fem.runtime.arrays import Array, Floats, Indices

BOND_TO_HYDROGEN = 1.09
"""The distance of a new hydrogen from CB, in Å."""

SAME_CHARGE = 2e-5
"""Charges are equal within this many e. Force fields give them to four decimals or more."""

AMBER_CHARGES = {
    (1, 1): {"N": -0.4157, "HN": 0.2719, "CA": 0.0337, "HCA": 0.0823, "CB": -0.1825, "HCB": 0.0603}
    | {"C": 0.5973, "OC": -0.5679},
    (3, 1): {"N": 0.1414, "HN": 0.1997, "CA": 0.0962, "HCA": 0.0889, "CB": -0.0597, "HCB": 0.0300}
    | {"C": 0.6163, "OC": -0.5722},
    (1, 2): {"N": -0.3821, "HN": 0.2681, "CA": -0.1747, "HCA": 0.1067, "CB": -0.2093, "HCB": 0.0764}
    | {"C": 0.7731, "OC": -0.8055},
}
"""Alanine's charges in Amber's force fields from ff94 to ff19SB, except ff03 and those named ipq.

The keys are the numbers of hydrogens on N and of oxygens on C, which tell the middle of a chain from its
ends. "HN" is a hydrogen on N, and so on. The values are those of AmberTools' ff14SB libraries.
"""

AMBER_AMIDES = ((-0.4157, -0.5679), (-0.3479, -0.5894), (-0.5163, -0.5819))
"""The charges of the backbone's N and O in those force fields' neutral, positive and negative residues."""

_ALANINES = ("ALA", "NALA", "CALA")
_WITH_METHYL = ("ALA", "VAL", "LEU", "ILE", "THR")
_CORE = ("N", "CA", "C", "CB")


class Unmutable(Exception):
    """A residue cannot be turned into alanine. The message completes "..., since each"."""


@dataclass(frozen=True, eq=False)
class Mutant:
    """The m atoms of the alanine that takes a residue's place. Indices count the atoms of the wild type.

    Attributes:
        rows: The atoms of the residue that is replaced.
        atoms: The alanine's labels, charges and radii.
        type_sources: The atom (m,) whose van der Waals type each of them has.
        position_sources: The atom (m,) whose position each has, or toward which a new hydrogen points.
        new: The places of the new hydrogens among the m atoms.
        beta: The residue's CB.
    """

    rows: slice
    atoms: Atoms
    type_sources: Indices
    position_sources: Indices
    new: Indices
    beta: int

    def placed(self, wild: Atoms) -> tuple[Atoms, Indices]:
        """Return the mutated complex in a frame of the `wild` type, and the source of each atom's type."""
        positions = wild.positions[self.position_sources]
        bonds = positions[self.new] - wild.positions[self.beta]
        positions[self.new] += bonds * (BOND_TO_HYDROGEN / np.linalg.norm(bonds, axis=1, keepdims=True) - 1)
        before = np.arange(self.rows.start)
        after = np.arange(self.rows.stop, len(wild))
        joined = wild + replace(self.atoms, positions=positions)
        order = np.r_[before, len(wild) : len(joined), after]
        return subset(joined, order), np.r_[before, self.type_sources, after]


class _AminoAcid(NamedTuple):
    """The atoms of a residue that alanine has too, and the heavy atoms on CB at which it is cut."""

    backbone: list[int]
    beta: int
    hydrogens: list[int]
    cut: list[int]


class Mutator:
    """Makes the alanine mutants of a complex of n atoms.

    Args:
        atoms: The complex. Its positions are not used.
        starts: The first atom (r,) of each residue.
        elements: The symbols (n,) of the atoms.
        type_names: The force field's names (n,) of their types.
        bonds: Their bonds (b, 2).
    """

    def __init__(
        self, atoms: Atoms, starts: Indices, elements: Array, type_names: Array, bonds: Indices
    ) -> None:
        self._atoms = atoms
        self._bounds = [*starts.tolist(), len(atoms)]
        self._elements = elements
        self._type_names = type_names
        self._neighbors: list[list[int]] = [[] for _ in range(len(atoms))]
        for first, second in bonds.tolist():
            self._neighbors[first].append(second)
            self._neighbors[second].append(first)

    def name(self, residue: int) -> str:
        """Return the label of the residue with this index, such as "ALA A 5"."""
        return residue_name(self._atoms, self._bounds[residue])

    def mutant(self, residue: int) -> Mutant:
        """Return the mutant of the residue with this index, or raise `Unmutable`."""
        acid = self._amino_acid(residue)
        if not acid.cut:
            raise Unmutable("is alanine already")
        sources, charges = self._parameters(acid)
        count = len(sources) - len(acid.backbone) - 1
        if count not in (0, len(acid.hydrogens) + len(acid.cut)):
            raise Unmutable("lacks atoms on CB")
        rows = np.array([*acid.backbone, acid.beta, *(acid.hydrogens + acid.cut)[:count]])
        names = [*self._atoms.names[acid.backbone], "CB", *("HB1", "HB2", "HB3")[:count]]
        atoms = replace(
            subset(self._atoms, rows),
            charges=charges.astype(float),
            radii=self._atoms.radii[sources],
            names=np.array(names),
            residues=np.full(len(rows), "ALA"),
        )
        span = slice(*self._bounds[residue : residue + 2])
        return Mutant(
            span, atoms, np.array(sources), rows, np.flatnonzero(np.isin(rows, acid.cut)), acid.beta
        )

    def _amino_acid(self, residue: int) -> _AminoAcid:
        """Divide a residue by its bonds, since force fields name the hydrogens differently."""
        rows = range(*self._bounds[residue : residue + 2])
        named = {str(self._atoms.names[row]): row for row in rows}
        if not named.keys() >= {"N", "CA", "C"}:
            raise Unmutable("is not an amino acid")
        if "CB" not in named:
            raise Unmutable("is glycine, which has no CB")
        beta = named["CB"]
        side = [beta]
        for atom in side:
            if atom == named["N"]:
                raise Unmutable("is proline, whose side chain is part of the backbone")
            if atom not in rows:
                is_disulfide = self._elements[atom] == "S"
                raise Unmutable("is in a disulfide" if is_disulfide else "is bonded to another residue")
            side += [other for other in self._neighbors[atom] if other != named["CA"] and other not in side]
        sites = [row for row in rows if self._elements[row] == VIRTUAL]
        backbone = [row for row in rows if row not in side and row not in sites]
        if self._atoms.charges[sites].any():
            raise Unmutable("has charged virtual sites")
        if named["CA"] not in self._neighbors[beta] or not all(self._neighbors[row] for row in backbone):
            raise Unmutable("lacks some of its bonds in the topology")
        cut = [row for row in self._heavy_neighbors(beta) if row != named["CA"]]
        return _AminoAcid(backbone, beta, self._hydrogens(beta), cut)

    def _heavy_neighbors(self, atom: int) -> list[int]:
        return [other for other in self._neighbors[atom] if self._elements[other] not in ("H", VIRTUAL)]

    def _hydrogens(self, atom: int) -> list[int]:
        """Return the hydrogens on an atom, without those that only a constrained angle ties to it."""
        hydrogens = (other for other in self._neighbors[atom] if self._elements[other] == "H")
        return [other for other in hydrogens if self._heavy_neighbors(other) == [atom]]

    def _parameters(self, acid: _AminoAcid) -> tuple[list[int], Floats]:
        """Return the atoms that give alanine's backbone, CB and hydrogens their types, and their charges."""
        charges = self._atoms.charges
        names = self._atoms.names[acid.backbone].tolist()
        for alanine in self._alanines:
            rows = dict(zip(self._atoms.names[alanine.backbone].tolist(), alanine.backbone, strict=True))
            if sorted(rows) == sorted(names):
                sources = [*(rows[name] for name in names), alanine.beta, *alanine.hydrogens]
                return sources, charges[sources]
        roles = [self._role(row) for row in acid.backbone]
        published = AMBER_CHARGES.get((roles.count("HN"), roles.count("OC")))
        aliphatic = np.flatnonzero(self._type_names == "HC")
        if self._is_amber and published and published.keys() >= set(roles) and len(aliphatic):
            # All of Amber's tetrahedral carbons have the same van der Waals parameters.
            sources = [*acid.backbone, acid.beta, *[int(aliphatic[0])] * 3]
            return sources, np.array([published[role] for role in (*roles, "CB", "HCB", "HCB", "HCB")])
        net = charges[acid.backbone].sum()
        if abs(net - round(net)) < SAME_CHARGE and self._neutral_methyl:
            sources = [*acid.backbone, *self._neutral_methyl]
            return sources, charges[sources]
        raise Unmutable("lacks a model: the partners have no alanine at such a place in a chain")

    def _role(self, atom: int) -> str:
        """Return a backbone atom's key in `AMBER_CHARGES`."""
        names = self._atoms.names
        if names[atom] in _CORE:
            return str(names[atom])
        return str(self._elements[atom]) + "".join(names[self._heavy_neighbors(atom)])

    def _residues_named(self, names: tuple[str, ...]) -> list[int]:
        return np.flatnonzero(np.isin(self._atoms.residues[self._bounds[:-1]], names)).tolist()

    @cached_property
    def _alanines(self) -> list[_AminoAcid]:
        found = []
        for residue in self._residues_named(_ALANINES):
            try:
                found.append(self._amino_acid(residue))
            except Unmutable:
                continue
        return [acid for acid in found if not acid.cut and len(acid.hydrogens) in (0, 3)]

    @cached_property
    def _is_amber(self) -> bool:
        atoms = self._atoms
        is_cap = np.isin(atoms.residues, ("ACE", "NME"))  # Other force fields borrow these.

        def occurs(name: str, charge: float) -> bool:
            return bool((abs(atoms.charges[(atoms.names == name) & ~is_cap] - charge) < SAME_CHARGE).any())

        return any(occurs("N", nitrogen) and occurs("O", oxygen) for nitrogen, oxygen in AMBER_AMIDES)

    @cached_property
    def _neutral_methyl(self) -> list[int]:
        """The carbon and the hydrogens of a neutral methyl group in a side chain, if there is one."""
        for residue in self._residues_named(_WITH_METHYL):
            for atom in range(*self._bounds[residue : residue + 2]):
                group = [atom, *self._hydrogens(atom)]
                is_methyl = len(group) == 4 and self._atoms.names[atom][:2] in ("CB", "CG", "CD")
                if is_methyl and abs(self._atoms.charges[group].sum()) < SAME_CHARGE:
                    return group
        return []
