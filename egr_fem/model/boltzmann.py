"""The Boltzmann distribution of the mobile ions."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from egr_fem.runtime.arrays import Floats

TURNING_POINT = 40.0
"""Beyond this exponent, exp continues along its tangent, so that no Newton step overflows.

No solution has 10¹⁷ times the bulk concentration."""


class IonTerms(NamedTuple):
    """Functions of the potential φ, where c is a species' bulk number density and z its valence.

    Attributes:
        density: The charge density ρ = Σ c z (exp(−zφ/kT) − 1), in e/Å³.
        stiffness: Its negative slope, −dρ/dφ.
        osmotic: The excess osmotic pressure Π = −∫ ρ dφ, in kcal/(mol Å³).
    """

    density: Floats
    stiffness: Floats
    osmotic: Floats


def ion_terms(potential: Floats, species: Iterable[tuple[float, float]], kt: float) -> IonTerms:
    """Return the terms of a neutral mix of ions, for which Σ c z = 0.

    Args:
        potential: The potential φ, in kcal/(mol e).
        species: Pairs of valence and bulk number density, in 1/Å³.
        kt: The thermal energy, in kcal/mol.
    """
    density = stiffness = osmotic = 0 * potential
    for z, c in species:
        exponent = -z * potential / kt
        beyond = np.maximum(exponent - TURNING_POINT, 0.0)
        excess = np.expm1(exponent - beyond)
        factor = 1 + excess
        density = density + c * z * (excess + factor * beyond)
        stiffness = stiffness + c * z * z / kt * factor
        osmotic = osmotic + c * kt * (excess + factor * beyond * (1 + beyond / 2) - exponent)
    return IonTerms(density, stiffness, osmotic)
