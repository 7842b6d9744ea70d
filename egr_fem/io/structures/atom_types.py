"""The element of each atom of a MOL2 file, from its type in SYBYL, GAFF, Amber, GLYCAM or CHARMM.

Only SYBYL's types state the element. The others must be read with care: "Ca", "CA" and "ca" are calcium in
one file and carbon in the next, and "Os" and "Ho" are GLYCAM's oxygen and hydrogen. The atom's name and the
distance to its nearest neighbor settle such cases.
"""

import re
from collections.abc import Container

import numpy as np

from egr_fem.io.formats.ion_names import CHARMM_IONS
from egr_fem.io.structures.mol2 import Mol2

LONE_PAIR = "LP"
"""This stands in the place of an element for a site that is no atom."""

LIGHT_BOND = 1.7
"""H, C, N, O and the P of a phosphate have a neighbor within this distance, in Å, and a metal has none."""

_LIGHT = ("H", "C", "N", "O")
_ORGANIC = (*_LIGHT, "P", "S")
_SINGLE_LETTERS = (*_ORGANIC, "B", "F", "I")
_WILDCARDS = ("DU", "ANY", "HAL", "HET", "HEV")
_IONS = {"C0": "CA", "IP": "NA", "IM": "CL"} | {name: symbol.upper() for name, symbol in CHARMM_IONS.items()}


def elements_of(molecule: Mol2, known: Container[str]) -> list[str]:
    """Return the symbol of each atom's element in capitals, or `LONE_PAIR`, or "" where it cannot be told.

    Args:
        molecule: The atoms, with their types and names.
        known: The symbols, in capitals, that a name or a type in capitals may stand for.
    """
    return [_element(molecule, atom, known) for atom in range(len(molecule.names))]


def _element(molecule: Mol2, atom: int, known: Container[str]) -> str:
    kind = molecule.types[atom]
    symbol, dot, _ = kind.upper().partition(".")
    # SYBYL's Du is a dummy, whereas antechamber writes DU for a real atom that it has no type for.
    if symbol in _WILDCARDS and kind != "DU":
        return ""
    if dot and symbol.isalpha():
        return symbol
    if symbol.startswith(("LP", "EP")):
        return LONE_PAIR
    if symbol in _IONS and not _close_neighbors(molecule, atom):
        return _IONS[symbol]

    name = molecule.names[atom]
    typed = _first_letters(symbol.removeprefix("OPLS_"))
    named = _first_letters(name.upper())
    if _type_is_symbol(kind, typed, named, known) and _may_be(typed, molecule, atom):
        return typed
    # Amber's own types have no silicon or selenium, so antechamber takes the nearest one.
    is_stand_in = typed[:1] == "S" and name[:2] in ("Si", "Se")
    if typed and not is_stand_in and (symbol[0] in _ORGANIC or symbol in _SINGLE_LETTERS):
        return symbol[0]

    # Types such as 2C, XC and 6N of Amber, or M1 and Y1 of a metal site, leave it to the name.
    if len(named) == 2 and (named in known or name[:2].istitle()) and _may_be(named, molecule, atom):
        return named
    return next((letter for letter in (named[:1], typed[:1]) if letter in _SINGLE_LETTERS), "")


def _type_is_symbol(kind: str, typed: str, named: str, known: Container[str]) -> bool:
    """Tell whether a type seems to start with a two-letter symbol, given its letters and the name's."""
    if kind == "Sm" or re.fullmatch("p[a-z]", kind):
        return False  # These are GLYCAM's sulfur and GAFF's phosphorus.
    is_spelt_as_symbol = re.fullmatch(r"[A-Z][a-z](?:\d?[-+])?", kind) is not None
    return is_spelt_as_symbol or typed in ("CL", "BR") or (typed == named and typed in known)


def _may_be(symbol: str, molecule: Mol2, atom: int) -> bool:
    """Tell whether an atom can be of the element `symbol`, or must be the light one of its first letter."""
    if symbol == "CL":
        # A few force fields have a carbon of the type CL. Perchlorate has short bonds too.
        return molecule.types[atom] in ("Cl", "cl") or _close_neighbors(molecule, atom) < 3
    return symbol[0] not in (*_LIGHT, "P") or not _close_neighbors(molecule, atom)


def _close_neighbors(molecule: Mol2, atom: int) -> int:
    """Count the other atoms that are within `LIGHT_BOND` of an atom."""
    distances = np.linalg.norm(molecule.positions - molecule.positions[atom], axis=1)
    return int((distances < LIGHT_BOND).sum()) - 1


def _first_letters(text: str) -> str:
    """Return the first one or two letters of a type or a name, after any leading digits."""
    found = re.match(r"\d*([A-Z]{1,2})", text)
    return found[1] if found else ""
