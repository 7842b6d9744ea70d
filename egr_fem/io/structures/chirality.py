"""Residues whose handedness differs from that of pdb2pqr's templates, such as D-amino acids.

pdb2pqr places a missing atom by fitting its template to three atoms nearby. Three atoms cannot show a
handedness, so at an inverted carbon the hydrogen would land inside the fourth neighbor.
"""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from pdb2pqr.residue import Residue as BuiltResidue

from egr_fem.io.structures.monomers import Monomer
from egr_fem.io.structures.nomenclature import AMINO_ACIDS, D_AMINO_ACIDS
from egr_fem.io.structures.notes import Notes
from egr_fem.io.structures.sites import Point

CH_BOND = 1.09
"""The length of the bond from a tetrahedral carbon to its hydrogen, in Å."""


def is_d_amino_acid(monomer: Monomer) -> bool:
    """Tell a D-amino acid by the atoms around its α-carbon, or by its name if it lacks the β-carbon."""
    if monomer.kind not in AMINO_ACIDS or monomer.kind == "GLY":
        return False
    if "CB" not in monomer.heavy:
        return monomer.residue.first.residue in D_AMINO_ACIDS
    return not _is_right_handed([monomer.heavy[name].position for name in ("CA", "N", "C", "CB")])


def note_handedness(monomers: Iterable[Monomer], notes: Notes) -> None:
    """Note the amino acids whose names contradict their geometry, since that may be a fault of the model."""
    for monomer in monomers:
        is_d = is_d_amino_acid(monomer)
        if monomer.kind in AMINO_ACIDS and is_d != (monomer.residue.first.residue in D_AMINO_ACIDS):
            found, named = ("D", "L") if is_d else ("L", "D")
            cause = f"residues that are named as {named}-amino acids have the shape of {found}-amino acids"
            notes.add(f"{cause}, and are solved with that shape", monomer)


@contextmanager
def mirrored_templates(residues: list[BuiltResidue]) -> Iterator[None]:
    """Give these residues the mirror images of their templates while pdb2pqr adds atoms to them."""
    originals = [residue.reference for residue in residues]
    for residue in residues:
        residue.reference = copy.deepcopy(residue.reference)
        for atom in residue.reference.map.values():
            atom.x = -atom.x
    try:
        yield
    finally:
        for residue, original in zip(residues, originals, strict=True):
            residue.reference = original


def add_hydrogens_at_inverted_carbons(residue: BuiltResidue) -> None:
    """Add the hydrogen of each carbon whose three heavy neighbors are arranged unlike the template's.

    Such carbons occur in allo-threonine and allo-isoleucine, in unusual sugars, and in a valine or a leucine
    whose two methyl groups have each other's names. The hydrogen goes opposite to the three bonds.
    """
    template = residue.reference.map
    for name, carbon in template.items():
        hydrogens = [other for other in carbon.bonds if other.startswith("H")]
        heavy = [name, *(other for other in carbon.bonds if other not in hydrogens)]
        if not name.startswith("C") or (len(hydrogens), len(heavy)) != (1, 4):
            continue
        if residue.has_atom(hydrogens[0]) or not all(map(residue.has_atom, heavy)):
            continue
        positions = [residue.get_atom(other).coords for other in heavy]
        if _is_right_handed(positions) != _is_right_handed([template[other].coords for other in heavy]):
            bonds = np.subtract(positions[1:], positions[0])
            outward = -(bonds / np.linalg.norm(bonds, axis=1, keepdims=True)).sum(axis=0)
            residue.create_atom(hydrogens[0], positions[0] + CH_BOND * outward / np.linalg.norm(outward))


def _is_right_handed(positions: list[Point]) -> bool:
    """Tell whether the bonds from the first of four atoms to the others have a positive triple product."""
    return bool(np.linalg.det(np.subtract(positions[1:], positions[0])) >= 0)
