"""Whether two molecules can form a complex as they are placed."""

from egr_fem.geometry.bins import nearest
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.errors import InputError

CLASH = 0.05
"""Å. Charges of two partners that are this near are the same atom, given twice."""


def require_apart(first: Atoms, second: Atoms) -> None:
    """Refuse partners that share a charge."""
    partner, _ = nearest(second.positions, first.positions, CLASH)
    clash = (partner >= 0) & (first.charges != 0) & (second.charges[partner] != 0)
    if clash.any():
        atom = int(clash.argmax())
        raise InputError(
            f"the partners overlap: {first.describe(atom)} of the first lies on "
            f"{second.describe(int(partner[atom]))} of the second; give each in its place in the complex"
        )
