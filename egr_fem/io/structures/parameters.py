"""Look up the charges and radii of residues in each protonation state, in pdb2pqr's force fields."""

from functools import cache
from typing import NamedTuple

from pdb2pqr.definitions import Definition
from pdb2pqr.forcefield import Forcefield
from pdb2pqr.io import get_definitions

from egr_fem.io.structures.nomenclature import NUCLEOTIDES, STATES

ROUNDING = 0.006
"""A residue's charges add up to a whole number within this, in e. PARSE's neutral C-terminus is 0.005 off."""

UNUSED = {"ASH": "HD1", "GLH": "HE1", "PRO": "H3"}
"""The hydrogen that pdb2pqr's template has for each of these states, although the residue lacks it."""

NEUTRAL_N = "NEUTRAL-N"
NEUTRAL_C = "NEUTRAL-C"

_CHARGES = {"ARG": 1, "LYS": 1, "HIP": 1, "ASP": -1, "GLU": -1, "CYM": -1, "TYM": -1, "N": 1, "C": -1}

_CAP_ATOMS = {"ACE": "CH3 C O HH31 HH32 HH33", "NME": "N H CH3 HH31 HH32 HH33", "NHE": "N HN1 HN2"}
# These force fields list a cap under other names of the residue and its atoms than Amber does.
_CAP_ENTRIES = {
    ("charmm", "ACE"): ("ACE", "CAY CY OY HY1 HY2 HY3"),
    ("charmm", "NME"): ("CT3", "NT HNT CAT HT1 HT2 HT3"),
    ("charmm", "NHE"): ("CT2", "NT HT1 HT2"),
    ("parse", "ACE"): ("ACE", "CA C O HA1 HA2 HA3"),
    ("parse", "NME"): ("N-M", "N H1 CA HA1 HA2 HA3"),
    ("parse", "NHE"): ("BKN", "N H1 H2"),
}

# pdb2pqr cannot find these hydrogens in its own table. Each has the name of the entry that is meant, and the
# fraction of that entry's charge that it gets.
_MISFILED = {
    ("peoepb", "CGLY", "H"): ("HN1", 1.0),
    ("peoepb", "NPRO", "H"): ("HN", 0.5),
    ("peoepb", "NPRO", "H2"): ("HN", 0.5),
}
_MISFILED |= {("peoepb", entry, "HE2"): ("HE1", 1.0) for entry in ("GLH", "NGLH", "CGLH")}


class Parameter(NamedTuple):
    """An atom's charge, in e, and its radius, in Å."""

    charge: float
    radius: float


type Parameters = dict[str, Parameter]


class State(NamedTuple):
    """How a residue is protonated, in pdb2pqr's names.

    Attributes:
        name: The state of the side chain, such as "ALA", "ASH" or "DT". "HIS" leaves the tautomer open.
        start: The terminus at its start, which is "N", `NEUTRAL_N` or "5", or else "" within a chain.
        end: The terminus at its end, which is "C", `NEUTRAL_C` or "3", or else "" within a chain.
    """

    name: str
    start: str = ""
    end: str = ""


@cache
def templates() -> Definition:
    """Return pdb2pqr's residues and patches, which the caller must not change."""
    return get_definitions()


class ForceField:
    """The charges and radii of the force field of pdb2pqr that has this `name`."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._table = _table(name)

    def tabulated(self, state: State) -> Parameters | None:
        """Return the parameters of a residue in `state`, or None unless the table has exactly that entry."""
        name = "HID" if state.name == "HIS" else state.name
        if name in _CAP_ATOMS:
            return self._cap(name)
        if state.start and state.end:
            return None
        end = state.start or state.end
        entry = name + end if name in NUCLEOTIDES else end + name
        atoms = templates().map[entry].map.keys() - {"N+1", "C-1", UNUSED.get(name)}
        found = self._entry(entry, sorted(atoms))
        if found is None or name in NUCLEOTIDES:
            return found
        # Some entries have every atom only because they were pieced together from others.
        expected = _CHARGES.get(name, 0) + _CHARGES.get(end, 0)
        return found if abs(net_charge(found) - expected) < ROUNDING else None

    def parameters(self, state: State) -> Parameters | None:
        """Return the parameters of a residue in `state`, or None if its side chain or a terminus has none.

        If the table has no entry for this combination, the changes that the termini make are added up:
        q = q(within a chain) + Σ [q(at that end) - q(within a chain)].
        """
        if found := self.tabulated(state):
            return found
        found = self.tabulated(State(state.name))
        for end in (state._replace(end=""), state._replace(start="")):
            if found is not None and (end.start or end.end):
                found = self._with_end(found, end)
        return found

    def molecule(self, name: str, atoms: list[str]) -> Parameters | None:
        """Return the parameters of a cofactor such as ATP, if its entry `name` has exactly these `atoms`."""
        entry = self._table.get_residue(name)
        if entry is None or sorted(entry.atoms) != sorted(atoms):
            return None
        found = self._entry(name, atoms) or {}
        charge = net_charge(found)
        return found if abs(charge - round(charge)) < ROUNDING else None

    def _with_end(self, base: Parameters, end: State) -> Parameters | None:
        """Apply to `base` the change that the one terminus of the state `end` makes to a residue."""
        if self.tabulated(end) is None:
            end = end._replace(name=STATES.get(end.name, end.name))
        outer = self.tabulated(end)
        inner = self.tabulated(State(end.name))
        if outer is None or inner is None:
            return None
        changed = {name: atom for name, atom in base.items() if name in outer or name not in inner}
        for name, atom in outer.items():
            if name not in inner:
                changed[name] = atom
            elif name in base:
                radius = base[name].radius if atom.radius == inner[name].radius else atom.radius
                changed[name] = Parameter(base[name].charge + atom.charge - inner[name].charge, radius)
        return changed

    def _cap(self, name: str) -> Parameters | None:
        entry, atoms = _CAP_ENTRIES.get((self.name, name), (name, _CAP_ATOMS[name]))
        found = self._entry(entry, atoms.split())
        return found and dict(zip(_CAP_ATOMS[name].split(), found.values(), strict=True))

    def _entry(self, name: str, atoms: list[str]) -> Parameters | None:
        found = {}
        for atom in atoms:
            filed, share = _MISFILED.get((self.name, name, atom), (atom, 1.0))
            charge, radius = self._table.get_params(name, filed)
            if charge is None:
                return None
            found[atom] = Parameter(share * charge, radius)
        return found


def net_charge(parameters: Parameters) -> float:
    """Return the sum of the charges, in e."""
    return sum(atom.charge for atom in parameters.values())


@cache
def _table(name: str) -> Forcefield:
    return Forcefield(name, templates(), None)
