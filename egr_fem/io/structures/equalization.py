"""Partial charges for a ligand that has none, by pdb2pqr's partial equalization of electronegativities.

The method (PEOE) starts from formal charges, and needs SYBYL's type of each atom. Both are taken from the
Lewis structure where the file does not give them.
"""

from collections.abc import Iterator

import numpy as np
from pdb2pqr.ligand import peoe
from pdb2pqr.ligand.mol2 import Mol2Atom

from egr_fem.io.structures.atom_types import LONE_PAIR
from egr_fem.io.structures.lewis import LewisStructure, six_membered_rings
from egr_fem.io.structures.mol2 import Mol2
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import InputError


def equalized_charges(molecule: Mol2, elements: list[str], structure: LewisStructure) -> Floats:
    """Return partial charges, (n,) in e, that add up to the net charge of the Lewis structure.

    Args:
        molecule: The atoms, with their types.
        elements: The element of each atom, in capitals.
        structure: The bond orders and the formal charges.

    Raises:
        InputError: If the method has no parameters for an element.
    """
    atoms = [Mol2Atom() for _ in elements]
    formal = _delocalized_charges(elements, structure)
    for index, atom in enumerate(atoms):
        if elements[index] == LONE_PAIR:
            atom.type = "H"  # Any type will do, since a site without bonds keeps its charge of zero.
            atom.charge = 0.0
            continue
        stated = molecule.types[index].upper()
        is_sybyl = stated in peoe.POLY_TERMS and stated.partition(".")[0] == elements[index]
        atom.type = stated if is_sybyl else _sybyl_type(index, elements, structure, formal)
        if atom.type not in peoe.POLY_TERMS:
            element = elements[index].title()
            raise InputError(f"PEOE has no parameters for {molecule.names[index]}, of the element {element}")
        atom.charge = formal[index]
        atom.bonded_atoms = [atoms[other] for other in structure.orders[index]]
    return np.array([atom.charge for atom in peoe.equilibrate(atoms)])


def _delocalized_charges(elements: list[str], structure: LewisStructure) -> list[float]:
    """Share each formal charge equally among the like atoms that resonance can move it to.

    So the oxygens of a carboxylate, or the nitrogens of an imidazolium, are treated alike, whichever of them
    the Lewis structure happens to charge.
    """
    groups = [{atom} for atom in range(len(elements))]
    for atom, charge in enumerate(structure.charges):
        if charge:
            group = groups[atom].union(
                *(groups[other] for other in _resonant_atoms(atom, elements, structure))
            )
            for member in group:
                groups[member] = group
    return [sum(structure.charges[member] for member in group) / len(group) for group in groups]


def _resonant_atoms(atom: int, elements: list[str], structure: LewisStructure) -> Iterator[int]:
    """Yield the neutral atoms like a charged `atom` that alternating single and double bonds lead to.

    The path has two bonds, or up to four between nitrogens, which is enough to go around a ring of five.
    """
    orders = structure.orders
    steps = (2, 1) if structure.charges[atom] > 0 else (1, 2)
    paths = [[atom]]
    for _ in range(2 if elements[atom] == "N" else 1):
        for wanted in steps:
            paths = [
                [*path, other]
                for path in paths
                for other, order in orders[path[-1]].items()
                if order == wanted and other not in path
            ]
        for *_, end in paths:
            is_alike = elements[end] == elements[atom] and len(orders[end]) == len(orders[atom])
            if is_alike and not structure.charges[end]:
                yield end


def _sybyl_type(atom: int, elements: list[str], structure: LewisStructure, formal: list[float]) -> str:
    """Return the type that PEOE knows for an atom, in capitals, or else its element."""
    element = elements[atom]
    orders = structure.orders[atom]
    multiple = sum(orders.values()) - len(orders)
    if element == "C":
        return "C.AR" if _is_in_benzenoid_ring(atom, structure) else f"C.{3 - multiple}"
    if element == "N":
        return _nitrogen_type(atom, elements, structure)
    if element == "O":
        is_shared = len(orders) == 1 and -1 < formal[atom] < 0 and elements[next(iter(orders))] in ("C", "P")
        return "O.CO2" if is_shared else "O.2" if multiple or -1 < formal[atom] < 0 else "O.3"
    # All types of sulfur have the same parameters, those of sulfoxides included.
    return {"S": "S.3", "P": "P.3"}.get(element, element)


def _nitrogen_type(atom: int, elements: list[str], structure: LewisStructure) -> str:
    orders = structure.orders[atom]
    multiple = sum(orders.values()) - len(orders)
    if _is_in_benzenoid_ring(atom, structure):
        return "N.AR"
    if len(orders) < 3:
        return "N.1" if multiple == 2 else "N.2"
    # These atoms are doubly bonded to a neighbor of the nitrogen, which is then planar.
    conjugated = [far for near in orders for far, order in structure.orders[near].items() if order == 2]
    if len(orders) == 4 or not conjugated:
        return "N.3"
    return "N.AM" if not multiple and any(elements[far] == "O" for far in conjugated) else "N.PL3"


def _is_in_benzenoid_ring(atom: int, structure: LewisStructure) -> bool:
    """Tell whether an atom is in a ring of six doubly bonded atoms, none of which is a carbonyl carbon."""
    orders = structure.orders

    def is_unsaturated(member: int) -> bool:
        return any(order == 2 and len(orders[other]) > 1 for other, order in orders[member].items())

    return any(all(map(is_unsaturated, ring)) for ring in six_membered_rings(atom, orders))
