"""The units in which a user may give a mesh and a potential."""

from typing import Literal, get_args

from egr_fem.model.medium import Medium
from egr_fem.model.units import MILLIVOLT, NANOMETRE
from egr_fem.runtime.errors import InputError, require_choice, require_number

Unit = Literal["kcal/mol/e", "kT/e", "V", "mV"]
LengthUnit = Literal["Å", "nm", "m"] | float

UNITS = get_args(Unit)

LENGTHS = {"Å": 1.0, "nm": NANOMETRE, "m": 1e10}
"""The named units of length, in Å."""


def potential_scale(unit: Unit, medium: Medium) -> float:
    """Return the size of `unit` in kcal/(mol e). The medium's temperature gives kT."""
    require_choice("unit", unit, UNITS)
    return {"kcal/mol/e": 1.0, "kT/e": medium.kt, "V": 1000 * MILLIVOLT, "mV": MILLIVOLT}[unit]


def length_scale(length_unit: LengthUnit) -> float:
    """Return the size of `length_unit` in Å."""
    if not isinstance(length_unit, str):
        require_number("length_unit, as a number of Å,", length_unit)
        return float(length_unit)
    # Unicode has an Ångström sign besides the letter, and changing the case turns it into the letter.
    name = "Å" if length_unit.lower() == "å" else length_unit
    if name not in LENGTHS:
        raise InputError(f"length_unit must be one of {', '.join(LENGTHS)} or a number of Å, not {name!r}")
    return LENGTHS[name]
