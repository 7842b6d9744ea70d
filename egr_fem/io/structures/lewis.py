"""The Lewis structure of a molecule that has all its hydrogens: its bond orders and formal charges.

A MOL2 file rarely states formal charges, and its bond types are unreliable. Programs disagree on which rings
are aromatic and on how to write an acid or a nitro group, and tleap writes every bond as single. The atoms
and their connections can be trusted. So each atom is given one of the valences that its element allows, and
each bond an order, such that the orders at every atom add up to its valence. Of all such assignments, an
integer program finds the one of least cost. Formal charges cost a little, a bond's length shifts the cost of
making it double, and contradicting what the file states costs most.

RDKit does not serve here. Its MOL2 reader rejects Amber's types and many files of Open Babel, and its
`DetermineBondOrders` must be told the net charge, which is what is sought.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from egr_fem.io.structures.atom_types import LONE_PAIR
from egr_fem.io.structures.mol2 import Bond, Mol2

if TYPE_CHECKING:
    from scipy.optimize import LinearConstraint


type Orders = list[dict[int, int]]
"""For each atom, the order of its bond to each neighbor, by the neighbor's index."""


class Valence(NamedTuple):
    """A state of an atom: the sum of its bond orders, its formal charge in e, and the cost of choosing it."""

    bonds: int
    charge: int
    cost: float


# The costs only rank the states. An ammonium or an alkoxide is the unit, and rarer ions cost more.
_CARBON = (Valence(4, 0, 0),)
_SULFUR = (Valence(2, 0, 0), Valence(1, -1, 1), Valence(3, 1, 2), Valence(4, 0, 0), Valence(6, 0, 0))
_PHOSPHORUS = (Valence(3, 0, 0), Valence(4, 1, 2), Valence(5, 0, 0), Valence(6, -1, 2))
_HALOGEN = (Valence(1, 0, 0), Valence(0, -1, 0), Valence(2, 1, 2), *(Valence(n, 0, 0) for n in (3, 5, 7)))
VALENCES = {
    "H": (Valence(1, 0, 0),),
    "B": (Valence(3, 0, 0), Valence(4, -1, 1)),
    "N": (Valence(3, 0, 0), Valence(4, 1, 1), Valence(2, -1, 1.5)),
    "O": (Valence(2, 0, 0), Valence(1, -1, 1), Valence(3, 1, 2.5)),
    "F": _HALOGEN[:2],
    LONE_PAIR: (Valence(0, 0, 0),),
    **dict.fromkeys(("C", "SI"), _CARBON),
    **dict.fromkeys(("S", "SE", "TE"), _SULFUR),
    **dict.fromkeys(("P", "AS"), _PHOSPHORUS),
    **dict.fromkeys(("CL", "BR", "I"), _HALOGEN),
}
"""The states of each element. A molecule with any other element, such as a metal, has no Lewis structure."""

CONTRADICTION = 10.0
"""The cost of each bond order or formal charge that differs from the file's. It outweighs several charges."""

FAVORED = -1.5
"""The cost of a cation that is expected: the nitrogen of a nitro group or an N-oxide, and the type C.cat."""

BROKEN_SEXTET = 1.5
"""The cost of a heteroatom without a double bond in an aromatic ring of six. It exceeds that of a cation."""

LEAST_LINEAR_ANGLE = 140.0
"""An sp atom has a larger angle, in degrees, even in cyclooctyne. An sp² atom has about 120."""

PLAUSIBLE = 4.0
"""A structure that costs at most this much more than the best is a possible reading of the file too."""

LENGTH_COST = 10.0
"""The cost of making a bond double, for each Å by which it is longer than halfway from single to double."""

LENGTH_RANGE = 0.1
"""A double bond is about twice this much shorter than a single one, in Å. Further differences are ignored."""

_SINGLE_BOND_RADII = {"C": 0.76, "N": 0.71, "O": 0.66}
_STATED_ORDERS = {"1": 1, "am": 1, "2": 2, "3": 3}


@dataclass(frozen=True)
class LewisStructure:
    """One assignment of bond orders and formal charges.

    Attributes:
        orders: The orders of the bonds of each atom.
        charges: The formal charge of each atom, in e.
        cost: How unlikely the structure is. Only differences between costs have a meaning.
    """

    orders: Orders
    charges: list[int]
    cost: float

    @property
    def net_charge(self) -> int:
        """The sum of the formal charges, in e."""
        return sum(self.charges)


def lewis_structure(
    molecule: Mol2, elements: list[str], net_charge: int | None = None
) -> LewisStructure | None:
    """Return the most plausible Lewis structure, or None if there is none, as for a radical.

    Args:
        molecule: The atoms and their bonds.
        elements: The element of each atom, in capitals.
        net_charge: If this is given, only structures with this charge, in e, are considered.
    """
    # SciPy takes half a second to load, and a structure without a ligand does not need it.
    from scipy.optimize import Bounds, milp

    bonds = [bond for bond in molecule.bonds if LONE_PAIR not in (elements[bond.one], elements[bond.other])]
    orders: Orders = [{} for _ in elements]
    for one, other, _ in bonds:
        orders[one][other] = orders[other][one] = 1
    states = [_states(molecule, elements, orders, atom) for atom in range(len(elements))]
    if not all(states):
        return None
    spare = [
        max(state.bonds for state in own) - len(bonded) for own, bonded in zip(states, orders, strict=True)
    ]

    # Each unknown is 0 or 1, and chooses a state of an atom, or an order above 1 for a bond.
    atom_choices = [(atom, state) for atom, own in enumerate(states) for state in own]
    bond_choices = [
        (bond, order)
        for bond in bonds
        for order in (2, 3)
        if order - 1 <= min(spare[bond.one], spare[bond.other])
    ]
    has_orders = any(bond.kind != "1" for bond in bonds)
    in_sextet = _pyridine_like_atoms(bonds, elements)
    costs = [
        state.cost + BROKEN_SEXTET * (atom in in_sextet and state.bonds == len(orders[atom]))
        for atom, state in atom_choices
    ]
    for bond, order in bond_choices:
        is_trusted = has_orders and not _is_written_in_many_ways(bond, molecule, elements, orders)
        costs.append(_length_cost(bond, molecule, elements) + is_trusted * _order_cost(bond, order))
    constraint = _constraint(atom_choices, bond_choices, [len(bonded) for bonded in orders], net_charge)
    result = milp(
        costs, constraints=constraint, integrality=1, bounds=Bounds(0, 1), options={"mip_rel_gap": 0}
    )
    if not result.success:
        return None

    chosen = result.x > 0.5
    charges = [state.charge for (_, state), taken in zip(atom_choices, chosen, strict=False) if taken]
    for ((one, other, _), order), taken in zip(bond_choices, chosen[len(atom_choices) :], strict=True):
        if taken:
            orders[one][other] = orders[other][one] = order
    return LewisStructure(orders, charges, float(result.fun))


def _states(molecule: Mol2, elements: list[str], bonded: Orders, atom: int) -> list[Valence]:
    """Return the states that an atom can have, given the atoms that each atom is `bonded` to."""
    element = elements[atom]
    neighbors = list(bonded[atom])
    degree = len(neighbors)
    oxygens = _terminal_oxygens(atom, elements, bonded)
    stated = molecule.formal_charges.get(atom)
    states = list(VALENCES.get(element, ()))
    if element == "C":
        # A charged carbon is rare, and would otherwise explain away any missing hydrogen.
        if stated in (-1, 1):
            states.append(Valence(3, stated, 0))
        elif molecule.types[atom].upper() == "C.CAT":
            states.append(Valence(3, 1, FAVORED / 2))
        elif degree == 1:
            states.append(Valence(3, -1, 1))  # This is an isocyanide or a cyanide.
    elif element == "N" and degree == 3 and oxygens:
        states = [state._replace(cost=FAVORED) if state.charge == 1 else state for state in states]
    elif element == "N" and degree == 2:
        # Such a nitrogen is a cation only if it is linear, as in an azide or a diazonium ion.
        is_linear = molecule.angle(neighbors[0], atom, neighbors[1]) > LEAST_LINEAR_ANGLE
        states = [state for state in states if is_linear or state.charge != 1]
    elif element == "O" and degree == 1 and elements[neighbors[0]] == "N" and len(bonded[neighbors[0]]) == 3:
        # The single oxygen of an N-oxide or of a hydroxamate is an anion.
        is_nitro = len(_terminal_oxygens(neighbors[0], elements, bonded)) > 1
        states = [state for state in states if is_nitro or stated == 0 or state.charge == -1]
    elif element not in ("N", "O") and degree < 3 and not oxygens:
        # Only an atom with more neighbors, or with oxygens, expands its octet.
        states = [state for state in states if state.charge or state == states[0]]
    return [
        state._replace(cost=state.cost + CONTRADICTION * (stated not in (None, state.charge)))
        for state in states
        if state.bonds >= degree
    ]


def _terminal_oxygens(atom: int, elements: list[str], bonded: Orders) -> list[int]:
    """Return the oxygens that are bonded to this atom and to no other."""
    return [other for other in bonded[atom] if elements[other] == "O" and len(bonded[other]) == 1]


def _pyridine_like_atoms(bonds: list[Bond], elements: list[str]) -> set[int]:
    """Return the heteroatoms in aromatic rings of six that need a double bond to complete the sextet.

    A ring with a carbonyl group, as in uracil, does not count, and nor does an atom shared by two rings.
    """
    aromatic: list[list[int]] = [[] for _ in elements]
    for one, other, kind in bonds:
        if kind == "ar":
            aromatic[one].append(other)
            aromatic[other].append(one)
    carbonyls = {end for bond in bonds if bond.kind == "2" for end in (bond.one, bond.other)}
    found = set()
    for atom, element in enumerate(elements):
        if element != "C" and len(aromatic[atom]) == 2:
            rings = six_membered_rings(atom, aromatic)
            if any(carbonyls.isdisjoint(ring) for ring in rings):
                found.add(atom)
    return found


def six_membered_rings(atom: int, neighbors: Sequence[Iterable[int]]) -> list[list[int]]:
    """Return the atoms of each ring of six through `atom`, given the `neighbors` of every atom."""
    paths = [[atom]]
    for _ in range(5):
        paths = [[*path, step] for path in paths for step in neighbors[path[-1]] if step not in path]
    return [path for path in paths if atom in neighbors[path[-1]]]


def _is_written_in_many_ways(bond: Bond, molecule: Mol2, elements: list[str], bonded: Orders) -> bool:
    """Tell the bonds of guanidinium, carboxylate, nitro, phosphate and sulfonyl groups and of their kin."""
    for center, end in ((bond.one, bond.other), (bond.other, bond.one)):
        if molecule.types[center].upper() == "C.CAT":
            return True
        free = _terminal_oxygens(center, elements, bonded)
        if end in free and (len(free) > 1 or elements[center] != "C"):
            return True
    return False


def _order_cost(bond: Bond, order: int) -> float:
    """Return the cost of giving a bond this `order`, less the cost of leaving it single."""
    stated = _STATED_ORDERS.get(bond.kind)
    if stated is None:
        return CONTRADICTION * (order == 3)
    return CONTRADICTION * (abs(order - stated) - abs(1 - stated))


def _length_cost(bond: Bond, molecule: Mol2, elements: list[str]) -> float:
    """Return a cost that is negative for a short bond between C, N and O, and positive for a long one."""
    ends = (bond.one, bond.other)
    if any(elements[end] not in _SINGLE_BOND_RADII for end in ends):
        return 0.0
    halfway = sum(_SINGLE_BOND_RADII[elements[end]] for end in ends) - LENGTH_RANGE
    excess = math.dist(molecule.positions[bond.one], molecule.positions[bond.other]) - halfway
    return LENGTH_COST * min(max(excess, -LENGTH_RANGE), LENGTH_RANGE)


def _constraint(
    atom_choices: list[tuple[int, Valence]],
    bond_choices: list[tuple[Bond, int]],
    degrees: list[int],
    net_charge: int | None,
) -> "LinearConstraint":
    """Return the equations that the unknowns must meet, for a molecule of n atoms.

    Row a says that atom a has one state, and row n + a that its bond orders add up to that state's valence.
    Row 2n holds the net charge. Each further row keeps one bond from being both double and triple.
    """
    from scipy.optimize import LinearConstraint
    from scipy.sparse import coo_array

    count = len(degrees)
    entries = []
    for column, (atom, state) in enumerate(atom_choices):
        entries += [(atom, column, 1), (count + atom, column, state.bonds), (2 * count, column, state.charge)]
    rows = 2 * count + 1
    for column, (bond, order) in enumerate(bond_choices, len(atom_choices)):
        entries += [(count + end, column, 1 - order) for end in (bond.one, bond.other)]
        if order == 3:
            entries += [(rows, column - 1, 1), (rows, column, 1)]
            rows += 1
    row_indices, column_indices, values = zip(*entries, strict=True)
    triples = rows - 2 * count - 1
    least, most = (-np.inf, np.inf) if net_charge is None else (net_charge, net_charge)
    return LinearConstraint(
        coo_array((values, (row_indices, column_indices))),
        [1] * count + degrees + [least] + [0] * triples,
        [1] * count + degrees + [most] + [1] * triples,
    )
