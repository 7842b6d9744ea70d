"""Build the missing heavy atoms and hydrogens of amino acids and nucleotides with pdb2pqr.

pdb2pqr's command finds ends and states from labels alone, and drops in silence what it does not expect. So
its stages are called here one by one, on residues whose bonds, ends and states are already known.
"""

import copy
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from types import SimpleNamespace

from pdb2pqr import hydrogens, pdb
from pdb2pqr.biomolecule import Biomolecule
from pdb2pqr.debump import Debump
from pdb2pqr.residue import Residue as BuiltResidue

from egr_fem.io.structures.chirality import (
    add_hydrogens_at_inverted_carbons,
    is_d_amino_acid,
    mirrored_templates,
)
from egr_fem.io.structures.monomers import Monomer
from egr_fem.io.structures.nomenclature import AMINO_ACIDS, NUCLEOTIDES
from egr_fem.io.structures.notes import Notes
from egr_fem.io.structures.parameters import NEUTRAL_C, NEUTRAL_N, UNUSED, State, templates
from egr_fem.io.structures.sites import Point
from egr_fem.runtime.errors import InputError

UNMOVED = 0.01
"""An atom within this distance of its place, in Å, has not moved. Trial rotations leave rounding errors."""

_BLANK_RECORD = "ATOM      1  N   GLY A   1       0.000   0.000   0.000  1.00  0.00"

# Missing atoms get a better warning from `polymers`. The other two are logged for every nucleic acid.
_NOT_PASSED_ON = ("Missing atom", "Tetrahedral hydrogen reconstruction", 'Suppressing further "Tetrahedral')


class Completion:
    """Monomers whose heavy atoms are complete. `protonated` adds their hydrogens, and may run only once."""

    def __init__(self, monomers: list[Monomer]) -> None:
        """Rebuild the missing heavy atoms of `monomers`, which are linked amino acids and nucleotides."""
        # pdb2pqr changes its templates as it patches residues.
        definition = copy.copy(templates())
        kinds = {monomer.kind for monomer in monomers}
        definition.map = {kind: copy.deepcopy(definition.map[kind]) for kind in kinds}
        definition.patches = copy.deepcopy(definition.patches)
        records = [record for index, monomer in enumerate(monomers) for record in _records(monomer, index)]
        self._biomolecule = Biomolecule(records, definition)
        self._residues: dict[Monomer, BuiltResidue] = dict(
            zip(monomers, self._biomolecule.residues, strict=True)
        )
        for monomer, residue in self._residues.items():
            # pdb2pqr's messages name a residue by these labels.
            residue.chain_id = monomer.residue.first.chain
            residue.res_seq = monomer.residue.first.number
            self._patch_ends(monomer)
        self._biomolecule.update_bonds()
        for monomer, residue in self._residues.items():
            residue.peptide_c = _peptide_partner(monomer.previous, "C")
            residue.peptide_n = _peptide_partner(monomer.following, "N")
        self._mirrored = [residue for monomer, residue in self._residues.items() if is_d_amino_acid(monomer)]
        if self._biomolecule.num_missing_heavy:
            with mirrored_templates(self._mirrored):
                self._biomolecule.repair_heavy()
        self._biomolecule.update_ss_bridges()
        self._debumper = Debump(self._biomolecule)
        self._debumper.debump_biomolecule()

    def positions(self) -> dict[Monomer, dict[str, Point]]:
        """Return the present positions of each monomer's atoms, in Å, by their names."""
        return {
            monomer: {atom.name: tuple(map(float, atom.coords)) for atom in residue.atoms}
            for monomer, residue in self._residues.items()
        }

    def bridged(self) -> set[Monomer]:
        """Return the cysteines in disulfide bonds."""
        return {monomer for monomer, residue in self._residues.items() if "CYX" in residue.patches}

    def protonated(self, states: dict[Monomer, State], held: set[Monomer]) -> dict[Monomer, dict[str, Point]]:
        """Add hydrogens, and return the positions of all atoms, in Å. The file's own hydrogens stay in place.

        Args:
            states: The protonation state of each monomer.
            held: The monomers whose side chains must not flip, even if the file gives them no hydrogens.
        """
        for monomer, residue in self._residues.items():
            self._patch_state(monomer, states[monomer])
            is_settled = _place_hydrogens(monomer, residue, states[monomer])
            if is_settled or monomer in held:
                residue.stateboolean = {"FIXEDSTATE": False}
        with mirrored_templates(self._mirrored):
            for residue in self._residues.values():
                add_hydrogens_at_inverted_carbons(residue)
            self._biomolecule.add_hydrogens()
        for monomer, residue in self._residues.items():
            spare = UNUSED.get(states[monomer].name, "")
            if residue.has_atom(spare) and residue.stateboolean:
                residue.remove_atom(spare)
        self._debumper.debump_biomolecule()
        routines = hydrogens.HydrogenRoutines(self._debumper, hydrogens.create_handler())
        routines.set_optimizeable_hydrogens()
        routines.initialize_full_optimization()
        routines.optimize_hydrogens()
        routines.cleanup()
        for monomer, residue in self._residues.items():
            if states[monomer].name == "HIS":
                residue.set_state()  # This keeps the proton that makes the better hydrogen bonds.
        return self.positions()

    def _patch_ends(self, monomer: Monomer) -> None:
        residue = self._residues[monomer]
        is_nucleotide = monomer.kind in NUCLEOTIDES
        if monomer.is_first and not is_nucleotide:
            residue.is_n_term = True
            self._biomolecule.apply_patch("NEUTRAL-NTERM" if monomer.kind == "PRO" else "NTERM", residue)
        elif monomer.is_first and "P" not in monomer.heavy:
            self._biomolecule.apply_patch("5TERM", residue)
        if monomer.is_last:
            residue.is_c_term = not is_nucleotide
            self._biomolecule.apply_patch("3TERM" if is_nucleotide else "CTERM", residue)

    def _patch_state(self, monomer: Monomer, state: State) -> None:
        residue = self._residues[monomer]
        if state.name not in (monomer.kind, *residue.patches):
            self._biomolecule.apply_patch(state.name, residue)
        if state.start == NEUTRAL_N:
            self._biomolecule.apply_patch("NEUTRAL-NTERM", residue)
        if state.end == NEUTRAL_C:
            self._biomolecule.apply_patch("NEUTRAL-CTERM", residue)


@contextmanager
def reported(program: str, notes: Notes, reworded: Callable[[str], str] = str) -> Iterator[None]:
    """Collect the warnings that a library logs within the block, and turn its failure into an InputError.

    Args:
        program: The name of the library, which the messages give.
        notes: The record that receives the warnings.
        reworded: A function that rewrites each warning, or returns "" to drop it.
    """
    handler = BufferingHandler(capacity=2**62)  # A full handler would discard its records.
    handler.setLevel(logging.WARNING)
    logging.root.addHandler(handler)
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as problem:  # Both libraries fail on unusual structures in many ways.
        text = " ".join(str(problem).split())
        cause = text if text.startswith("Too few atoms") else "look for atoms that coincide or are misnamed"
        raise InputError(f"{program} cannot work with this structure: {cause}") from problem
    finally:
        logging.root.removeHandler(handler)
    for record in handler.buffer:
        text = reworded(" ".join(record.getMessage().split()).removeprefix("WARNING: "))
        if text and not text.startswith(_NOT_PASSED_ON):
            notes.add(f"{program} warns", text)


def _records(monomer: Monomer, index: int) -> Iterator[pdb.ATOM]:
    """Yield the heavy atoms that the monomer's template has, in a chain of their own."""
    known = set(templates().map[monomer.kind].map)
    if monomer.is_last and monomer.kind in AMINO_ACIDS:
        known.add("OXT")
    for name, site in monomer.heavy.items():
        if name in known:
            record = pdb.ATOM(_BLANK_RECORD)
            record.name = name
            record.res_name = monomer.kind
            record.chain_id = f"{index:09}"  # pdb2pqr sorts the residues by their chains.
            record.x, record.y, record.z = site.position
            yield record


def _peptide_partner(neighbor: Monomer | None, name: str) -> SimpleNamespace | None:
    """Return the atom across a peptide bond, of which pdb2pqr needs only the position."""
    position = neighbor.position(name) if neighbor else None
    return SimpleNamespace(coords=list(position)) if position else None


def _place_hydrogens(monomer: Monomer, residue: BuiltResidue, state: State) -> bool:
    """Add the file's hydrogens under the template's names. Return whether the side chain has all it needs."""
    stated = dict(monomer.hydrogens)
    # The templates have an acid's proton on one particular oxygen.
    acids = {"ASH": [("OD2", "OD1")], "GLH": [("OE2", "OE1")]}.get(state.name, [])
    for bearer, other in acids + ([("O", "OXT")] if state.end == NEUTRAL_C else []):
        if other in stated and bearer not in stated:
            _swap(residue, bearer, other)
            stated[bearer] = stated.pop(other)
    template = residue.reference
    vacant: dict[str, list[str]] = {}
    for name, atom in template.map.items():
        if name.startswith("H") and name != UNUSED.get(state.name):
            vacant.setdefault(atom.bonds[0], []).append(name)
    for bearer, names in vacant.items():
        if bearer not in stated or not _is_unmoved(monomer, residue.get_atom(bearer).coords):
            continue
        own = [(template.altnames.get(site.name, site.name), site) for site in stated[bearer]]
        for name, site in sorted(own, key=lambda pair: pair[0] not in names)[: len(names)]:
            chosen = name if name in names else names[0]
            names.remove(chosen)
            residue.create_atom(chosen, site.position)
            residue.get_atom(chosen).added = 0
    polar = [names for bearer, names in vacant.items() if bearer[0] != "C" and bearer not in ("N", "O")]
    return bool(stated) and not any(polar) and state.name != "HIS"


def _is_unmoved(monomer: Monomer, position: Point) -> bool:
    return any(math.dist(site.position, position) < UNMOVED for site in monomer.heavy.values())


def _swap(residue: BuiltResidue, one: str, other: str) -> None:
    first = residue.get_atom(one)
    second = residue.get_atom(other)
    position = first.coords
    first.x, first.y, first.z = second.coords
    second.x, second.y, second.z = position
