"""The Boltzmann distribution of a neutral mix of mobile ions, for which Σ c z = 0.

Each function takes the potential φ in kcal/(mol e), of any shape; the `species`, as pairs of the valence z
and the bulk number density c in 1/Å³; and the thermal energy kT in kcal/mol.
"""

from collections.abc import Iterable

import numpy as np

from egr_fem.runtime.arrays import Floats

TURNING_POINT = 40.0
"""Beyond this exponent, exp continues along its tangent, so that no Newton step overflows.

No solution has 10¹⁷ times the bulk concentration."""

type Species = Iterable[tuple[float, float]]


def density(potential: Floats, species: Species, kt: float) -> Floats:
    """Return the charge density ρ = Σ c z (exp(−zφ/kT) − 1), in e/Å³."""
    result = np.zeros(np.shape(potential))
    for z, c in species:
        excess, beyond = _excess(-z / kt * potential)
        result += c * z * (excess if beyond is None else excess + (1 + excess) * beyond)
    return result


def stiffness(potential: Floats, species: Species, kt: float) -> Floats:
    """Return the negative slope of the charge density, −dρ/dφ."""
    result = np.zeros(np.shape(potential))
    for z, c in species:
        result += c * z * z / kt * np.exp(np.minimum(-z / kt * potential, TURNING_POINT))
    return result


def osmotic_excess(potential: Floats, species: Species, kt: float) -> Floats:
    """Return the excess osmotic pressure Π = −∫ ρ dφ, in kcal/(mol Å³)."""
    result = np.zeros(np.shape(potential))
    for z, c in species:
        exponent = -z / kt * potential
        excess, beyond = _excess(exponent)
        if beyond is not None:
            excess = excess + (1 + excess) * beyond * (1 + beyond / 2)
        result += c * kt * (excess - exponent)
    return result


def _excess(exponent: Floats) -> tuple[Floats, Floats | None]:
    """Return exp − 1 up to the turning point, and how far each exponent is beyond that, if any is."""
    if np.max(exponent, initial=0.0) <= TURNING_POINT:
        return np.expm1(exponent), None
    return np.expm1(np.minimum(exponent, TURNING_POINT)), np.maximum(exponent - TURNING_POINT, 0.0)
