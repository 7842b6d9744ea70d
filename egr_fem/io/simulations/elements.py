"""The element of each atom, where its file leaves that to be told from its name and mass."""

import re
from functools import cache

import numpy as np
from MDAnalysis.guesser.tables import masses as MASSES

from egr_fem.io.simulations.radii import UNKNOWN, VIRTUAL
from egr_fem.runtime.arrays import Array, Floats, Indices

HYDROGEN = 1.008

WEIGHTLESS = 0.5
"""Daltons. Drude particles have 0.4."""

HEAVIEST_HYDROGEN = 4.1
"""Daltons, with the mass that a longer time step takes from its neighbour."""

SAME_MASS = 0.03
"""Daltons. Force fields round the masses, and take them from tables of different years."""

_ORGANIC = ("C", "N", "O", "S", "P")
_CHARMM_IONS = {
    "SOD": "Na",
    "POT": "K",
    "CLA": "Cl",
    "CAL": "Ca",
    "LIT": "Li",
    "CES": "Cs",
    "RUB": "Rb",
    "BAR": "Ba",
}
_SYMBOLS = {symbol.capitalize(): mass for symbol, mass in MASSES.items() if len(symbol) <= 2 and mass}


def from_masses(names: Array, masses: Floats, charges: Floats, bonds: Indices) -> Array:
    """Return the elements (n,) of a topology's atoms; `bonds` is (b, 2)."""
    excess = np.where((masses > WEIGHTLESS) & (masses < HEAVIEST_HYDROGEN), masses - HYDROGEN, 0.0)
    restored = masses + np.bincount(bonds.ravel(), excess[bonds[:, ::-1]].ravel(), len(masses))
    rows = zip(names, masses.tolist(), restored.tolist(), (charges != 0).tolist(), strict=True)
    return np.array([_from_mass(*row) for row in rows], object)


def from_names(names: Array, alone: Array) -> Array:
    """Return the elements (n,) of a PQR file's atoms; those that are `alone` in their residue are ions."""
    return np.array([_from_name(*row) for row in zip(names, alone.tolist(), strict=True)], object)


@cache
def _from_mass(name: str, mass: float, restored: float, charged: bool) -> str:
    letters = _letters(name)
    if mass < HEAVIEST_HYDROGEN and letters.startswith("H"):
        return "H"
    if mass < WEIGHTLESS:
        return VIRTUAL
    if mass < HEAVIEST_HYDROGEN and letters != "He":
        return "H"
    for whole in (mass, restored):
        for symbol in (letters[:1], letters):
            # A united atom has the mass of its hydrogens too.
            hydrogens = range(5 if symbol in _ORGANIC else 1)
            if any(abs(_SYMBOLS.get(symbol, np.inf) + k * HYDROGEN - whole) < SAME_MASS for k in hydrogens):
                return symbol
    if letters.startswith("M") and not charged:
        return VIRTUAL
    symbol = min(_SYMBOLS, key=lambda symbol: abs(_SYMBOLS[symbol] - mass))
    return symbol if abs(_SYMBOLS[symbol] - mass) < SAME_MASS else UNKNOWN


@cache
def _from_name(name: str, alone: bool) -> str:
    letters = _letters(name)
    if alone and name.upper() in _CHARMM_IONS:
        return _CHARMM_IONS[name.upper()]
    if letters in _SYMBOLS and (alone or letters in ("Cl", "Br", "Se", "Fe", "Zn", "Mg")):
        return letters
    if letters in ("Lp", "Ep", "Mw"):
        return VIRTUAL
    return letters[:1] if letters[:1] in (*_ORGANIC, "H", "F", "I") else UNKNOWN


def _letters(name: str) -> str:
    """Return the first one or two letters of a name, spelt as a symbol."""
    found = re.search("[A-Za-z]{1,2}", name)
    return found[0].capitalize() if found else ""
