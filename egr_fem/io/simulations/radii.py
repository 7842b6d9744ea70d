"""The named sets of radii, which go by an atom's element and its neighbours.

`bondi` is Amber's variant of Bondi's (J. Phys. Chem. 68, 441, 1964). `mbondi2` (Onufriev, Bashford and Case,
Proteins 55, 383, 2004) and `mbondi3` (Nguyen, Roe and Simmerling, J. Chem. Theory Comput. 9, 2020, 2013)
change a few of those. `parse` has the radii by element of Sitkoff, Sharp and Honig
(J. Phys. Chem. 98, 1978, 1994).
"""

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.runtime.arrays import Array, Floats, Indices, Mask
from egr_fem.runtime.errors import InputError

VIRTUAL = "virtual"
"""In place of an element: a site that is no atom, such as a lone pair, a Drude particle or a dummy mass."""

UNKNOWN = ""

BONDI = {"H": 1.2, "C": 1.7, "N": 1.55, "O": 1.5, "F": 1.5, "Si": 2.1, "P": 1.85, "S": 1.8, "Cl": 1.7}
PARSE = {"H": 1.0, "C": 1.7, "N": 1.5, "O": 1.4, "S": 1.85}

FURTHER = {"Br": 1.85, "I": 1.98, "Se": 1.9}
"""Bondi's own, for elements that no set has."""

OTHER = 1.5
"""Å, for any other element, as in Amber."""

HYDROGEN_ON_NITROGEN = 1.3
ARGININE_HYDROGEN = 1.17
CARBOXYLATE_OXYGEN = 1.4


def named_radii(name: str, atoms: Atoms, elements: Array, bonds: Indices) -> tuple[Floats, tuple[str, ...]]:
    """Return the radii (n,) of a set, and a warning if it lacks an element; `bonds` is (b, 2)."""
    if (unknown := elements == UNKNOWN).any():
        raise InputError(
            f"the element of {atoms.describe(int(unknown.argmax()))} is unknown, so it can have no radius; "
            "leave it out with --select, or give a PQR file"
        )
    own = (PARSE if name == "parse" else BONDI) | {VIRTUAL: 0.0}
    table = FURTHER | BONDI | own
    radii = np.array([table.get(element, OTHER) for element in elements])

    def neighbors(kind: Mask) -> Floats:
        return np.bincount(bonds.ravel(), kind[bonds[:, ::-1]].ravel(), len(kind))

    if name in ("mbondi2", "mbondi3"):
        radii[(elements == "H") & (neighbors(elements == "N") > 0)] = HYDROGEN_ON_NITROGEN
    if name == "mbondi3":
        guanidinium = np.strings.startswith(atoms.names, "HH") | np.strings.startswith(atoms.names, "HE")
        radii[(atoms.residues == "ARG") & guanidinium] = ARGININE_HYDROGEN
        bare = (elements == "O") & (neighbors(elements != VIRTUAL) == 1)
        radii[bare & (neighbors((elements == "C") & (neighbors(bare) == 2)) > 0)] = CARBOXYLATE_OXYGEN
    lacking = ", ".join(
        f"{each} got {table.get(each, OTHER):g} Å" for each in sorted(set(elements) - own.keys())
    )
    return radii, (f"the radii {name} lack some elements: {lacking}",) if lacking else ()
