"""The element of each particle, from its name, its mass and what its file states."""

import re
from functools import cache

import numpy as np
from MDAnalysis.guesser.tables import Z2SYMB
from MDAnalysis.guesser.tables import masses as MASSES

from egr_fem.io.formats.ion_names import CHARMM_IONS
from egr_fem.io.simulations.radii import UNKNOWN, VIRTUAL
from egr_fem.model.residues import neighbor_sums
from egr_fem.runtime.arrays import Array, Floats, Indices, Mask

HYDROGEN_MASS = 1.008
CARBON_MASS = 12.011

HEAVIEST_SITE = 0.85
"""A particle below this mass in Da is not an atom. Drude particles have 0.4, and in some models 0.8."""

HEAVIEST_HYDROGEN = 6.1
"""Hydrogen mass repartitioning gives a hydrogen 3 or 4 Da, and rarely up to this."""

SAME_MASS = 0.03
"""Masses agree within this many Da, since force fields round them and take them from different tables."""

_ORGANIC = ("C", "N", "O", "S", "P")
_SITE_NAMES = ("Lp", "Ep")
_SYMBOLS = {symbol.capitalize(): mass for symbol, mass in MASSES.items() if len(symbol) <= 2 and mass}


def from_masses(
    names: Array, masses: Floats, charges: Floats, bonds: Indices, atomic_numbers: Indices
) -> tuple[Array, Mask]:
    """Return the elements (n,) of a topology's particles, and which of them (n,) are united carbons.

    Args:
        names: The atom names (n,).
        masses: The masses (n,) in Da, which may have been repartitioned to hydrogens or Drude particles.
        charges: The charges (n,) in e.
        bonds: The bonds (b, 2).
        atomic_numbers: What the file states (n,), or zero. Converters derive these from repartitioned
            masses, so a number yields to an element on which the name and the mass agree.
    """
    letters = np.array([_letters(name) for name in names.tolist()])
    is_site = (masses < HEAVIEST_SITE) | (np.isin(letters, _SITE_NAMES) & (masses < HEAVIEST_HYDROGEN))
    neighbors = neighbor_sums(bonds, ~is_site)
    is_named_hydrogen = np.strings.startswith(letters, "H") & ((letters != "He") | (neighbors > 0))
    # A methyl carbon is lighter than its hydrogens once they have 4 Da, but it has more than one neighbour.
    is_hydrogen = (masses < HEAVIEST_HYDROGEN) & (is_named_hydrogen | (~is_site & (neighbors == 1)))
    is_hydrogen |= np.abs(masses - HYDROGEN_MASS) < SAME_MASS
    is_hydrogen &= ~np.isin(letters, _SITE_NAMES)
    is_site &= ~is_hydrogen
    borrowed = np.where(is_hydrogen, masses - HYDROGEN_MASS, masses * is_site)
    restored = masses + _returned_to_parents(borrowed, is_hydrogen | is_site, bonds)
    # GROMACS can build real atoms as massless sites, which still have their names, and numbers or bonds.
    is_named_organic = np.isin(letters.astype("U1"), _ORGANIC)
    is_in_chain = neighbor_sums(bonds, ~is_site | (masses == 0)) > 1
    is_site &= ~(is_named_organic & ((atomic_numbers > 1) | is_in_chain))

    symbols = np.where(is_hydrogen, "H", VIRTUAL).astype(object)
    heavy = ~is_hydrogen & ~is_site
    columns = (letters, masses, restored, atomic_numbers, charges != 0)
    symbols[heavy] = [
        _heavy_element(*row) for row in zip(*(each[heavy].tolist() for each in columns), strict=True)
    ]
    implicit = np.rint((restored - CARBON_MASS) / HYDROGEN_MASS)
    is_whole = np.abs(CARBON_MASS + implicit * HYDROGEN_MASS - restored) < SAME_MASS
    valence = neighbor_sums(bonds, symbols != VIRTUAL) + implicit
    return symbols, (symbols == "C") & is_whole & (implicit > 0) & (valence <= 4)


def from_names(names: Array, alone: Mask) -> Array:
    """Return the elements (n,) of a PQR file's atoms. Those that are `alone` in their residue are ions."""
    return np.array([_from_name(*row) for row in zip(names.tolist(), alone.tolist(), strict=True)], object)


def _returned_to_parents(borrowed: Floats, is_light: Mask, bonds: Indices) -> Floats:
    """Return the mass (n,) that each heavy atom has lent to the hydrogens and Drude particles on it.

    A light particle that has no bond belongs to the heavy atom before it.
    """
    count = len(borrowed)
    loose = np.flatnonzero(is_light & (np.bincount(bonds.ravel(), minlength=count) == 0))
    previous = np.maximum.accumulate(np.where(is_light, 0, np.arange(count)))
    return neighbor_sums(np.vstack([bonds, np.column_stack([loose, previous[loose]])]), borrowed)


@cache
def _heavy_element(letters: str, mass: float, restored: float, atomic_number: int, charged: bool) -> str:
    """Return the element of a particle that is no hydrogen; `restored` is its mass before repartitioning."""
    stated = Z2SYMB.get(atomic_number, UNKNOWN)
    for candidate in (restored, mass):
        # CH₂ weighs nearly as much as N, so the closest match decides.
        misfits = {symbol: _misfit(symbol, candidate) for symbol in (letters[:1], letters, stated)}
        symbol = min(misfits, key=misfits.__getitem__)
        if misfits[symbol] < SAME_MASS:
            return symbol
    if stated:
        return stated
    if letters.startswith("M") and not charged:
        return VIRTUAL  # This is a dummy mass, from which GROMACS builds a rotating group.
    if mass == 0:
        return letters[:1]
    for candidate in (restored, mass):
        symbol = min(_SYMBOLS, key=lambda symbol: abs(_SYMBOLS[symbol] - candidate))
        if abs(_SYMBOLS[symbol] - candidate) < SAME_MASS:
            return symbol
    return UNKNOWN


def _misfit(symbol: str, mass: float) -> float:
    """Return by how many Da an atom of this element, alone or united with hydrogens, misses the `mass`."""
    hydrogens = range(5 if symbol in _ORGANIC else 1)
    return min(abs(_SYMBOLS.get(symbol, np.inf) + count * HYDROGEN_MASS - mass) for count in hydrogens)


@cache
def _from_name(name: str, alone: bool) -> str:
    letters = _letters(name)
    if alone and name.upper() in CHARMM_IONS:
        return CHARMM_IONS[name.upper()]
    if letters in _SYMBOLS and (alone or letters in ("Cl", "Br", "Se", "Fe", "Zn", "Mg")):
        return letters
    if letters in (*_SITE_NAMES, "Mw"):
        return VIRTUAL
    return letters[:1] if letters[:1] in (*_ORGANIC, "H", "F", "I") else UNKNOWN


@cache
def _letters(name: str) -> str:
    """Return the first one or two letters of an atom's name, capitalized as an element's symbol is."""
    found = re.search("[A-Za-z]{1,2}", name)
    return found[0].capitalize() if found else ""
