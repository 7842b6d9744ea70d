"""The named sets of radii, which depend on an atom's element and on its neighbours.

`bondi` is Amber's variant of Bondi's radii (J. Phys. Chem. 68, 441, 1964). `mbondi2` (Onufriev, Bashford and
Case, Proteins 55, 383, 2004) and `mbondi3` (Nguyen, Roe and Simmerling, J. Chem. Theory Comput. 9, 2020,
2013) change a few of those. `parse` has the radii by element of Sitkoff, Sharp and Honig
(J. Phys. Chem. 98, 1978, 1994). All radii are in Å.
"""

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.model.residues import neighbor_sums
from egr_fem.runtime.arrays import Array, Floats, Indices, Mask
from egr_fem.runtime.errors import InputError

VIRTUAL = "virtual"
"""This stands for the element of a site that is no atom: a lone pair, a Drude particle or a dummy mass."""

UNKNOWN = ""

BONDI = {"H": 1.2, "C": 1.7, "N": 1.55, "O": 1.5, "F": 1.5, "Si": 2.1, "P": 1.85, "S": 1.8, "Cl": 1.7}
PARSE = {"H": 1.0, "C": 1.7, "N": 1.5, "O": 1.4, "S": 1.85}

HEAVY_BONDI = {"Br": 1.85, "I": 1.98, "Se": 1.9}
"""These are Bondi's own radii for elements that no set has. tleap's 1.5 would make them smaller than Cl."""

OTHER_ELEMENTS = 1.5
"""Any other element gets this radius, as in tleap."""

HYDROGEN_ON_NITROGEN = 1.3
ARGININE_HYDROGEN = 1.17
CARBOXYLATE_OXYGEN = 1.4

UNITED_CARBON = 2.2
UNITED_CARBON_PARSE = 2.0
"""A carbon that stands for its hydrogens too gets these radii, as in tleap and in PARSE."""

EXPOSED_SITE = 1.0
"""A charged site that its atom does not cover, such as a halogen's σ-hole, gets a hydrogen's radius."""


def named_radii(
    name: str, atoms: Atoms, elements: Array, bonds: Indices, united: Mask | None = None
) -> tuple[Floats, tuple[str, ...]]:
    """Return the radii (n,) of a set, and warnings about the atoms for which it was not made.

    Args:
        name: The name of the set.
        atoms: The atoms, of which only the labels are used.
        elements: Their symbols (n,).
        bonds: Their bonds (b, 2).
        united: Which of them (n,) are carbons that include their hydrogens.
    """
    if (unknown := elements == UNKNOWN).any():
        raise InputError(
            f"the element of {atoms.describe(int(unknown.argmax()))} is unknown, so it can have no radius; "
            "leave it out with --select, or give a PQR file"
        )
    own = (PARSE if name == "parse" else BONDI) | {VIRTUAL: 0.0}
    table = HEAVY_BONDI | BONDI | own
    radii = np.array([table.get(element, OTHER_ELEMENTS) for element in elements])
    on_nitrogen = (elements == "H") & (neighbor_sums(bonds, elements == "N") > 0)
    if name in ("mbondi2", "mbondi3"):
        radii[on_nitrogen] = HYDROGEN_ON_NITROGEN
    if name == "mbondi3":
        in_guanidinium = np.strings.startswith(atoms.names, "HH") | (atoms.names == "HE")
        radii[on_nitrogen & in_guanidinium & np.strings.endswith(atoms.residues, "ARG")] = ARGININE_HYDROGEN
        radii[_protein_carboxylates(atoms, elements, bonds)] = CARBOXYLATE_OXYGEN
    warnings = []
    if lacking := sorted(set(elements) - own.keys()):
        given = ", ".join(f"{element} got {table.get(element, OTHER_ELEMENTS):g} Å" for element in lacking)
        warnings.append(f"the radii {name} lack some elements: {given}")
    if united is not None and united.any():
        radius = UNITED_CARBON_PARSE if name == "parse" else UNITED_CARBON
        radii[united] = radius
        warnings.append(
            f"the force field has united atoms: {united.sum():,} carbons include their hydrogens, and got "
            f"{radius:g} Å; the radii {name} were not fitted to its charges"
        )
    return radii, tuple(warnings)


def _protein_carboxylates(atoms: Atoms, elements: Array, bonds: Indices) -> Mask:
    """Mark the oxygens (n,) that tleap shrinks for mbondi3: those of Asp, Glu and a chain's C-terminus.

    tleap goes by Amber's names. Going by the bonds finds the same atoms under any force field's names.
    """
    is_oxygen = elements == "O"
    is_bare = is_oxygen & (neighbor_sums(bonds, elements != VIRTUAL) == 1)
    is_carboxylate = (elements == "C") & (neighbor_sums(bonds, is_bare) == 2)
    is_acid = np.strings.endswith(atoms.residues, "ASP") | np.strings.endswith(atoms.residues, "GLU")
    ends_chain = (atoms.names == "C") & (neighbor_sums(bonds, atoms.names == "CA") > 0)
    ends_chain |= neighbor_sums(bonds, atoms.names == "OXT") > 0
    # The residues for constant pH carry all their possible protons at once.
    is_titrated = np.isin(atoms.residues, ("AS4", "GL4")) & np.isin(atoms.names.astype("U2"), ("OD", "OE"))
    return is_titrated | (is_bare & (neighbor_sums(bonds, is_carboxylate & (is_acid | ends_chain)) > 0))
