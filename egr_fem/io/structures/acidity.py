"""Compute the pKa values of a structure's titratable groups with PROPKA."""

import io
import re
import string
from collections.abc import Iterable

import numpy as np
from propka.run import single

from egr_fem.io.structures.monomers import Monomer
from egr_fem.io.structures.protonation import Acidities
from egr_fem.io.structures.sites import Point

RESIDUES_PER_CHAIN = 9999
"""The number of residues that one chain can have in the PDB text that PROPKA reads."""

type Group = tuple[str, list[tuple[str, Point]]]
"""An ion or a ligand: PROPKA's name for it, and the element and position of each heavy atom."""

_CHAINS = string.ascii_uppercase + string.ascii_lowercase
_ATOM = re.compile(r"\d+- ?(\S+) (\d+)- ?\w+ \((\w)\) \[.*?\] \w+")


def acidities(heavy: dict[Monomer, dict[str, Point]], others: Iterable[Group]) -> dict[Monomer, Acidities]:
    """Return the pKa values of the groups of each monomer.

    Args:
        heavy: The positions of each monomer's heavy atoms, in Å, by their names.
        others: The ions and ligands, which shift the pKa values of their neighbors.
    """
    monomers = list(heavy)
    # A molecule far from the origin would not fit the columns.
    origin = np.round(next(iter(heavy[monomers[0]].values())))
    lines = []
    for index, monomer in enumerate(monomers):
        if monomer.is_first:
            lines.append("TER   ")
        for name, position in heavy[monomer].items():
            lines.append(_record("ATOM", f" {name}", monomer.kind, index, tuple(position - origin)))
    for index, (residue, atoms) in enumerate(others, len(monomers)):
        for count, (element, position) in enumerate(atoms):
            name = f"{element:>2}{count % 100}"
            lines.append(_record("HETATM", name, residue, index, tuple(position - origin)))
    result = single("structure.pdb", stream=io.StringIO("\n".join(lines) + "\n"), write_pka=False)
    found: dict[Monomer, Acidities] = {monomer: {} for monomer in monomers}
    for group in result.conformations["AVR"].groups:
        index = _index(group.atom.chain_id, group.atom.res_num)
        if index < len(monomers) and group.titratable:
            found[monomers[index]][group.residue_type] = group.pka_value
    return found


def ion_group(element: str, charge: int, position: Point) -> Group:
    """Return an ion under one of PROPKA's generic names, which stand for the charges ±1 and ±2."""
    return f"{min(abs(charge), 2)}{'P' if charge > 0 else 'N'}", [(element, position)]


def in_own_labels(monomers: list[Monomer], warning: str) -> str:
    """Rewrite a warning of PROPKA with the residue labels of the user's file.

    Args:
        monomers: The monomers, in the order in which PROPKA was given them.
        warning: One logged line. If it merely continues the previous warning, the result is "".
    """

    def label(match: re.Match[str]) -> str:
        index = _index(match[3], int(match[2]))
        return f"{match[1]} of {monomers[index] if index < len(monomers) else 'the ligand'}"

    if _ATOM.fullmatch(warning) or warning.startswith("Expected"):
        return ""
    text = _ATOM.sub(label, warning)
    return re.sub(r"^Group \(\w+\) for", "unexpected atoms around", text)


def _index(chain: str, number: int) -> int:
    return _CHAINS.index(chain) * RESIDUES_PER_CHAIN + number - 1


def _record(record: str, name: str, residue: str, index: int, position: Point) -> str:
    chain, number = divmod(index, RESIDUES_PER_CHAIN)
    coordinates = "".join(f"{value:8.3f}" for value in position)
    return (
        f"{record:6}    1 {name:4.4} {residue:>3} {_CHAINS[chain]}{number + 1:4}    {coordinates}  1.00  0.00"
    )
