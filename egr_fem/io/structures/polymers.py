"""Give proteins and nucleic acids all their atoms, charges and radii, and note what differs from the file."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from egr_fem.io.structures.acidity import Group, acidities, in_own_labels
from egr_fem.io.structures.caps import cap_atoms
from egr_fem.io.structures.chirality import note_handedness
from egr_fem.io.structures.completion import UNMOVED, Completion, reported
from egr_fem.io.structures.monomers import LONGEST_HYDROGEN_BOND, Monomer
from egr_fem.io.structures.nomenclature import CAPS, NUCLEOTIDES
from egr_fem.io.structures.notes import Notes
from egr_fem.io.structures.parameters import ForceField, Parameter, Parameters, State, net_charge
from egr_fem.io.structures.protonation import feasible, note_titration, stated_states, titrated
from egr_fem.io.structures.sites import Point
from egr_fem.runtime.errors import InputError

COORDINATION = 2.7
"""A closer atom binds a metal, in Å. Nitrogen does at 2.0 to 2.3, and sulfur at 2.2 to 2.6."""

_PDB_NAMES = {"O1P": "OP1", "O2P": "OP2"}


class Atom(NamedTuple):
    """An atom that is ready to be solved. Its position and radius are in Å, and its charge is in e."""

    name: str
    position: Point
    charge: float
    radius: float


@dataclass(frozen=True)
class Surroundings:
    """The ions and ligands that are solved beside the polymers.

    Attributes:
        groups: All of them, in the form that PROPKA takes.
        cations: The positions of the positive ions, in Å.
    """

    groups: list[Group]
    cations: list[Point]


def build_polymers(
    monomers: list[Monomer], force_field: ForceField, ph: float | None, around: Surroundings, notes: Notes
) -> dict[Monomer, list[Atom]]:
    """Return the complete atoms of each monomer.

    Args:
        monomers: The linked amino acids, nucleotides and caps.
        force_field: The charges and radii. It must have every monomer in its standard state.
        ph: The pH at which PROPKA chooses the protonation, or None to keep that of the file.
        around: The ions and ligands, which affect the protonation.
        notes: The record that receives a note for everything that is changed or left out.
    """
    links = [monomer for monomer in monomers if monomer.kind not in CAPS]
    positions = {monomer: cap_atoms(monomer) for monomer in monomers if monomer.kind in CAPS}
    states = {monomer: State(monomer.kind) for monomer in positions}
    if links:
        note_handedness(links, notes)
        with reported("pdb2pqr", notes):
            completion = Completion(links)
        stated = stated_states(links, completion.bridged(), notes)
        wanted = stated
        if ph is not None:
            present = completion.positions() | positions
            wanted = _at_ph({monomer: present[monomer] for monomer in monomers}, stated, ph, around, notes)
        source = "the file" if ph is None else f"pH {ph:g}"
        for monomer in links:
            state = feasible(monomer, wanted[monomer], force_field, source, notes)
            note_titration(monomer, stated[monomer], wanted[monomer], notes)
            states[monomer] = _beside_metal(monomer, state, around.cations, notes)
        held = {monomer for monomer in links if _binds(monomer, ("ND1", "NE2"), around.cations)}
        with reported("pdb2pqr", notes):
            positions |= completion.protonated(states, held)
    return {each: _atoms(each, states[each], positions[each], force_field, notes) for each in monomers}


def _at_ph(
    positions: dict[Monomer, dict[str, Point]],
    stated: dict[Monomer, State],
    ph: float,
    around: Surroundings,
    notes: Notes,
) -> dict[Monomer, State]:
    """Return the state of each monomer at `ph`, by the pKa values of PROPKA."""
    with reported("PROPKA", notes, partial(in_own_labels, list(positions))):
        found = acidities(positions, around.groups)
    for monomer, state in stated.items():
        # PROPKA takes a metal for a mere charge, and would give a thiolate that is bonded to it a proton.
        if state.name == "CYM" and _binds(monomer, ("SG",), around.cations):
            found[monomer].pop("CYS", None)
    return {monomer: titrated(monomer, state, found[monomer], ph) for monomer, state in stated.items()}


def _binds(monomer: Monomer, names: tuple[str, ...], cations: list[Point]) -> bool:
    donors = [monomer.heavy[name].position for name in names if name in monomer.heavy]
    return any(math.dist(donor, cation) < COORDINATION for donor in donors for cation in cations)


def _beside_metal(monomer: Monomer, state: State, cations: list[Point], notes: Notes) -> State:
    """Choose the histidine tautomer that can bind a nearby metal, and note a neutral cysteine at a metal."""
    if state.name == "HIS" and _binds(monomer, ("NE2",), cations):
        return state._replace(name="HID")
    if state.name == "HIS" and _binds(monomer, ("ND1",), cations):
        return state._replace(name="HIE")
    if state.name == "CYS" and _binds(monomer, ("SG",), cations):
        notes.add("a cysteine binds a metal but is solved as neutral; name it CYM for the anion", monomer)
    return state


def _atoms(
    monomer: Monomer, state: State, positions: dict[str, Point], force_field: ForceField, notes: Notes
) -> list[Atom]:
    if state.name == "HIS":
        state = state._replace(name="HID" if "HD1" in positions else "HIE")
    parameters = force_field.parameters(state)
    if parameters is None:
        raise InputError(f"{force_field.name} has no parameters for {monomer} at the end of a chain")
    if force_field.tabulated(state) is None:
        cause = f"{force_field.name} has no entry for a residue with these ends"
        notes.add(f"{cause}, so its charges are combined from those of its side chain and termini", monomer)
    if monomer.kind in NUCLEOTIDES and monomer.is_first and not state.start:
        parameters = _with_phosphate(monomer, state, parameters, force_field, notes)
        if "OP3" in monomer.heavy:
            positions = positions | {"OP3": monomer.heavy["OP3"].position}
    if odd := sorted(parameters.keys() ^ positions.keys()):
        raise InputError(f"pdb2pqr cannot complete {monomer}: it fails on {', '.join(odd)}")
    _compare(monomer, positions, notes)
    return [Atom(_PDB_NAMES.get(name, name), point, *parameters[name]) for name, point in positions.items()]


def _with_phosphate(
    monomer: Monomer, state: State, parameters: Parameters, force_field: ForceField, notes: Notes
) -> Parameters:
    """Return the parameters of a nucleotide with a 5′ phosphate, whose oxygens make the net charge whole."""
    oxygens = ["O1P", "O2P"]
    parameters = dict(parameters)
    charge = -1
    if "OP3" in monomer.heavy:
        oxygens.append("OP3")
        parameters["OP3"] = parameters["O1P"]
        charge = -1 if monomer.protons(*oxygens) else -2
    hydroxyl = force_field.parameters(state._replace(start="5")) or {}
    share = (net_charge(hydroxyl) + charge - net_charge(parameters)) / len(oxygens)
    for name in oxygens:
        parameters[name] = Parameter(parameters[name].charge + share, parameters[name].radius)
    cause = f"{force_field.name} has no 5′ phosphate, so one from within a strand stands for it"
    notes.add(f"{cause}, with its oxygens adjusted to a charge of {charge}", monomer)
    return parameters


def _compare(monomer: Monomer, built: dict[str, Point], notes: Notes) -> None:
    """Note each way in which the atoms that were `built` differ from those that the file gave."""

    def is_kept(element: str, position: Point) -> bool:
        # pdb2pqr may exchange the names of two like atoms.
        return any(
            name[0] == element and math.dist(point, position) < UNMOVED for name, point in built.items()
        )

    heavy = {name: point for name, point in built.items() if name[0] != "H"}
    if foreign := [site.name for name, site in monomer.heavy.items() if name not in heavy]:
        notes.leave_out("a standard residue has atoms that the force field does not know", monomer, foreign)
    if rebuilt := [name for name in heavy if name not in monomer.heavy]:
        notes.add("heavy atoms were missing, and were rebuilt", monomer, rebuilt)
    moved = [
        s.name for name, s in monomer.heavy.items() if name in heavy and not is_kept(name[0], s.position)
    ]
    if moved:
        notes.add("pdb2pqr turned side chains, for better hydrogen bonds or to avoid clashes", monomer, moved)
    if not monomer.hydrogens:
        return
    stated = [site for sites in monomer.hydrogens.values() for site in sites]
    if lost := [site.name for site in stated if not is_kept("H", site.position)]:
        notes.add("hydrogens were removed or placed anew, to suit the state that is solved", monomer, lost)
    polar = [point for name, point in heavy.items() if name[0] != "C"]
    added = [
        name
        for name, point in built.items()
        if name[0] == "H"
        and all(math.dist(point, site.position) >= UNMOVED for site in stated)
        and any(math.dist(point, other) < LONGEST_HYDROGEN_BOND for other in polar)
    ]
    if added:
        notes.add("polar hydrogens were added to residues that the file gives hydrogens", monomer, added)
