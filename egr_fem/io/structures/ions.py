"""The formal charges and the radii of the single-atom ions in a structure."""

import re

from egr_fem.io.formats.ion_names import CHARMM_IONS
from egr_fem.io.structures.sites import Site

_ALKALI = {"LI": 1.025, "NA": 1.369, "K": 1.705, "RB": 1.813, "CS": 1.976}
_HALIDES = {"F": 2.303, "CL": 2.513, "BR": 2.608, "I": 2.860}
_DIVALENT = {"BE": 0.956, "MG": 1.360, "CA": 1.649, "SR": 1.810, "BA": 2.019}
_DIVALENT |= {"MN": 1.407, "FE": 1.353, "CO": 1.299, "NI": 1.255, "CU": 1.218, "ZN": 1.271}
_DIVALENT |= {"PD": 1.303, "CD": 1.412, "PT": 1.266, "HG": 1.407, "PB": 1.745}

RADII = _ALKALI | _HALIDES | _DIVALENT
"""The radius of each ion, in Å. Like pdb2pqr's AMBER radii, it is half the Lennard-Jones minimum distance.

They are Amber's for TIP3P water, from OpenMM's amber14/tip3p.xml: by Joung and Cheatham (J. Phys. Chem. B
112, 9020, 2008) for the alkali metals and halides, and by Li, Roberts, Chakravorty and Merz
(J. Chem. Theory Comput. 9, 2733, 2013) for the others. An element has one radius, whatever its charge.
"""

_CHARGES = dict.fromkeys(_ALKALI, 1) | dict.fromkeys(_HALIDES, -1) | dict.fromkeys(_DIVALENT, 2)

# These residues of the PDB and of CHARMM are not named by their element, or lack its usual charge.
_RESIDUES = {"FE": ("FE", 3), "3CO": ("CO", 3), "3NI": ("NI", 3), "IOD": ("I", -1)}
_RESIDUES |= {name: (symbol.upper(), _CHARGES[symbol.upper()]) for name, symbol in CHARMM_IONS.items()}
_SYMBOL = re.compile(r"([A-Z]{1,2})([1-4]?)([-+]?)")


def is_ion(site: Site) -> bool:
    """Tell whether `site`, if it is alone in its residue, is an ion of a known element."""
    return ion_of(site) is not None


def ion_of(site: Site) -> tuple[str, int] | None:
    """Return the element and charge of an atom that is alone in its residue, if it is a known ion."""
    named = _by_name(site.residue)
    if named is None and site.element in RADII:
        named = site.element, _CHARGES[site.element]
    if named is None and site.residue in ("ION", "IONS"):
        named = _by_name(site.name)
    if named is None:
        return None
    element, charge = named
    return element, site.charge or charge


def _by_name(name: str) -> tuple[str, int] | None:
    """Return the element and the charge that a name such as ZN, NA+, CU1 or MG2+ stands for."""
    if name in _RESIDUES:
        return _RESIDUES[name]
    match = _SYMBOL.fullmatch(name)
    if match is None or match[1] not in RADII:
        return None
    element, digit, sign = match.groups()
    usual = _CHARGES[element]
    if usual == 2 and (digit or sign):
        return element, int(digit or 1)
    return element, usual
