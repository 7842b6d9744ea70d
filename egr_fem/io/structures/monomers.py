"""Amino acids, nucleotides and caps under pdb2pqr's names, with each hydrogen assigned to its heavy atom.

Programs disagree on the names of hydrogens, so only their positions are used.
"""

import math
from dataclasses import dataclass, field

from egr_fem.io.formats.plausibility import LONGEST_STEP
from egr_fem.io.structures.nomenclature import AMINO_ACIDS, NUCLEOTIDES, STATES, heavy_names, standard_name
from egr_fem.io.structures.notes import Notes
from egr_fem.io.structures.residues import Residue
from egr_fem.io.structures.sites import Point, Site
from egr_fem.runtime.errors import InputError

LONGEST_HYDROGEN_BOND = 1.6
"""No covalent bond to a hydrogen is longer than this, in Å. The longest, S-H, has 1.34."""

_ESSENTIAL = {"ACE": {"CH3", "C", "O"}, "NME": {"N", "CH3"}, "NHE": {"N"}}
_ESSENTIAL |= dict.fromkeys(AMINO_ACIDS, {"N", "CA", "C"})
_ESSENTIAL |= dict.fromkeys(NUCLEOTIDES, {"C1'", "C3'", "C4'"})
_CHARMM_CAPS = {"CAY": "ACE", "CY": "ACE", "OY": "ACE", "NT": "NME", "CAT": "NME"}


@dataclass(eq=False)
class Monomer:
    """A residue as a link of a chain. `chains.link` sets the last four attributes.

    Attributes:
        residue: The residue as the file has it.
        kind: The name of a standard amino acid, nucleotide or cap, or "" if the residue cannot be built.
        heavy: Its heavy atoms, by pdb2pqr's names.
        hydrogens: Its hydrogens, by the name of the heavy atom that they are bonded to.
        previous: The monomer that it is bonded to, toward the N-terminus or the 5′ end.
        following: The monomer that it is bonded to, toward the C-terminus or the 3′ end.
        is_first: Whether it starts a molecule, and does not merely follow a gap.
        is_last: Whether it ends a molecule, and does not merely precede a gap.
    """

    residue: Residue
    kind: str
    heavy: dict[str, Site]
    hydrogens: dict[str, list[Site]] = field(default_factory=dict)
    previous: "Monomer | None" = None
    following: "Monomer | None" = None
    is_first: bool = False
    is_last: bool = False

    def protons(self, *names: str) -> int:
        """Count the hydrogens that the file gives to these atoms."""
        return sum(len(self.hydrogens.get(name, ())) for name in names)

    def position(self, name: str) -> Point | None:
        """Return the position of the heavy atom with this `name`, in Å, or None if the file lacks it."""
        return self.heavy[name].position if name in self.heavy else None

    def __str__(self) -> str:
        return str(self.residue)


def monomers_of(residue: Residue, notes: Notes) -> list[Monomer]:
    """Return a residue as one monomer, or as up to three if CHARMM has written caps as a part of it.

    Args:
        residue: The residue as the file has it.
        notes: The record that receives a note for each atom that is left out or replaced.
    """
    if STATES.get(name := standard_name(residue.first.residue), name) not in AMINO_ACIDS:
        return [_monomer(residue, notes)]
    heavy = residue.heavy
    if not any(site.name in _CHARMM_CAPS for site in heavy):
        return [_monomer(residue, notes)]
    parts: dict[str, list[Site]] = {"ACE": [], "": [], "NME": []}
    amide = "NME" if "CAT" in residue.names else "NHE"
    for site in residue.sites:
        bearer = min(heavy, key=lambda other: math.dist(other.position, site.position))
        cap = _CHARMM_CAPS.get(bearer.name, "")
        parts[cap].append(site._replace(residue=amide if cap == "NME" else cap or site.residue))
    return [_monomer(Residue(sites), notes) for sites in parts.values() if sites]


def unbuilt_monomer(residue: Residue) -> Monomer:
    """Return a monomer that pdb2pqr will not build, although its neighbors may be bonded to it."""
    return Monomer(residue, "", {site.name.replace("*", "'"): site for site in residue.heavy})


def _monomer(residue: Residue, notes: Notes) -> Monomer:
    kind = _kind(residue)
    sites = residue.heavy
    names = heavy_names(kind, [site.name for site in sites])
    if not kind or not _ESSENTIAL[kind] <= set(names):
        return unbuilt_monomer(residue)
    _refuse_periodic_cut(residue)
    monomer = Monomer(residue, kind, {})
    for name, site in zip(names, sites, strict=True):
        if monomer.heavy.setdefault(name, site) is not site:
            notes.leave_out("a residue has two atoms of one name", residue, [site.name])
    strays = []
    for site in residue.sites:
        if site.is_hydrogen:
            distance, bearer = min(
                (math.dist(site.position, s.position), n) for n, s in monomer.heavy.items()
            )
            if distance < LONGEST_HYDROGEN_BOND:
                monomer.hydrogens.setdefault(bearer, []).append(site)
            else:
                strays.append(site.name)
    if strays:
        notes.leave_out("some hydrogens are bonded to no atom of their residue", residue, strays)
    if "SE" in residue.names and kind == "MET":
        notes.add("selenomethionine is solved as methionine, with sulfur in place of selenium", residue)
    return monomer


def _kind(residue: Residue) -> str:
    name = standard_name(residue.first.residue)
    if residue.first.residue == "DGN" and "CA" in residue.names:
        return "GLN"
    if name in ("DA", "DC", "DG") and not {"O2'", "O2*"}.isdisjoint(residue.names):
        return f"R{name[1]}"
    return STATES.get(name, name)


def _refuse_periodic_cut(residue: Residue) -> None:
    """Refuse a residue whose atoms lie on different sides of a periodic box."""
    first = residue.first
    distance, name = max((math.dist(first.position, site.position), site.name) for site in residue.sites)
    if distance > LONGEST_STEP:
        raise InputError(
            f"{first.name} and {name} of {residue} are {distance:.1f} Å apart; if a periodic box has cut "
            "the molecule, make it whole first, as `gmx trjconv -pbc mol` or cpptraj's `autoimage` do"
        )
