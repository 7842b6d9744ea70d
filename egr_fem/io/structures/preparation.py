"""Put the polymers, ions and ligands of a structure together, in the order of their file."""

from dataclasses import replace
from itertools import compress

import numpy as np

from egr_fem.io.formats.plausibility import refuse_nanometres
from egr_fem.io.options import MoleculeSettings
from egr_fem.io.structures import ions
from egr_fem.io.structures.acidity import ion_group
from egr_fem.io.structures.chains import chain_labels, link
from egr_fem.io.structures.ligand import Ligand
from egr_fem.io.structures.monomers import Monomer, monomers_of, unbuilt_monomer
from egr_fem.io.structures.nomenclature import AMINO_ACIDS, STATES, standard_name
from egr_fem.io.structures.notes import Notes
from egr_fem.io.structures.parameters import ForceField, State
from egr_fem.io.structures.placement import Placement, note_contacts, place
from egr_fem.io.structures.polymers import Atom, Surroundings, build_polymers
from egr_fem.io.structures.residues import Residue, gather
from egr_fem.io.structures.sites import Site
from egr_fem.model.atoms import LABELS, Atoms
from egr_fem.runtime.errors import InputError

FREE_ION_DISTANCE = 5.0
"""An ion further than this from every atom, in Å, has more than one shell of water around it."""


def prepare_atoms(
    sites: list[Site], ligand: Ligand | None, name: str, settings: MoleculeSettings, notes: Notes
) -> Atoms:
    """Return the atoms to solve, rounded as their PQR file will have them.

    Args:
        sites: The atoms of the structure, as its file states them.
        ligand: A molecule to add. If the structure has copies of it, it replaces each of them.
        name: The name of the force field.
        settings: The pH, and whether ions are kept.
        notes: The record that receives a note for everything that is changed or left out.
    """
    force_field = ForceField(name)
    residues = gather(sites, notes)
    _refuse_unusable(residues)
    placements = place(ligand, residues, notes) if ligand else []
    replaced = {residue for placement in placements for residue in placement.replaced}
    monomers: list[Monomer] = []
    for residue in residues:
        monomers += [unbuilt_monomer(residue)] if residue in replaced else monomers_of(residue, notes)
    link(monomers, notes)

    standard = {kind for kind in {m.kind for m in monomers} if kind and force_field.tabulated(State(kind))}
    built: dict[Monomer, list[Atom]] = {}
    around = Surroundings([], [])
    for monomer in monomers:
        if monomer.kind not in standard and monomer.residue not in replaced:
            built[monomer] = _nonpolymer_atoms(monomer, force_field, settings.keep_ions, around, notes)
    for placement in placements:
        assert ligand is not None
        atoms = zip(ligand.elements, map(tuple, placement.atoms.positions), strict=True)
        around.groups.append(("LIG", list(compress(atoms, ligand.is_heavy))))
    polymers = [monomer for monomer in monomers if monomer.kind in standard]
    built |= build_polymers(polymers, force_field, settings.ph, around, notes)
    _note_surroundings(built, ligand, placements, notes)

    chains = chain_labels(monomers)
    parts = [
        _labelled(built[monomer], monomer, chains[monomer]) for monomer in monomers if built.get(monomer)
    ]
    parts += [_ligand_atoms(placement, chains) for placement in placements]
    if not parts:
        raise InputError("; ".join(["no atom is left to solve", *notes.warnings()]))
    return _joined(parts)


def _refuse_unusable(residues: list[Residue]) -> None:
    """Refuse a structure whose coordinates are in nm, or that has only α-carbons."""
    heavy = [site.position for residue in residues for site in residue.heavy]
    refuse_nanometres(np.array(heavy))
    names = [(standard_name(residue.first.residue), residue.names) for residue in residues]
    amino_acids = [atoms for name, atoms in names if STATES.get(name, name) in AMINO_ACIDS]
    if 2 * amino_acids.count(["CA"]) > len(amino_acids):
        raise InputError("most residues have only their α-carbon (CA); build the other atoms first")


def _nonpolymer_atoms(
    monomer: Monomer, force_field: ForceField, keep_ions: bool, around: Surroundings, notes: Notes
) -> list[Atom]:
    """Return the atoms of an ion or a cofactor, or note why the residue is left out and return none.

    An ion that is kept is also added to `around`, since it affects the protonation of the polymers.
    """
    residue = monomer.residue
    first = residue.first
    is_single = len(residue.sites) == 1 and not standard_name(first.residue)
    ion = ions.ion_of(first) if is_single else None
    if ion and keep_ions:
        element, charge = ion
        around.groups.append(ion_group(element, charge, first.position))
        if charge > 0:
            around.cations.append(first.position)
        return [Atom(first.name, first.position, charge, ions.RADII[element])]
    if ion:
        cause = "ions are solved only with --keep-ions"
    elif is_single:
        cause = "no charge and radius are known for this kind of single atom"
    elif monomer.kind:
        cause = f"{force_field.name} has no parameters for this kind of residue (amber has)"
    elif standard_name(first.residue):
        cause = "a residue lacks the backbone to build on, or a cap its chain"
    elif monomer.previous or monomer.following:
        cause = f"{force_field.name} has no parameters for a modified residue within a chain"
    elif found := force_field.molecule(first.residue, residue.names):
        return [Atom(site.name, site.position, *found[site.name]) for site in residue.sites]
    else:
        cause = f"{force_field.name} has no parameters for this molecule (--ligand can give them)"
    notes.leave_out(cause, residue, residue.names)
    return []


def _note_surroundings(
    built: dict[Monomer, list[Atom]], ligand: Ligand | None, placements: list[Placement], notes: Notes
) -> None:
    """Note ions and ligands that are too far from the molecule to be bound, or that clash with it."""
    molecules = [monomer for monomer, atoms in built.items() if len(atoms) > 1]
    heavy = np.array([site.position for monomer in molecules for site in monomer.heavy.values()])
    for placement in placements:
        assert ligand is not None
        note_contacts(ligand, placement, heavy, notes)
    solute = np.concatenate([heavy.reshape(-1, 3), *(placement.atoms.positions for placement in placements)])
    for monomer, atoms in built.items():
        if len(atoms) != 1 or not len(solute):
            continue
        if np.linalg.norm(solute - atoms[0].position, axis=1).min() > FREE_ION_DISTANCE:
            notes.add(
                "ions are kept although they are free in the solvent, where --salt stands for them", monomer
            )


def _labelled(atoms: list[Atom], monomer: Monomer, chain: str) -> Atoms:
    names, positions, charges, radii = zip(*atoms, strict=True)
    first = monomer.residue.first
    return Atoms(
        positions,
        charges,
        radii,
        names=names,
        residues=[first.residue] * len(atoms),
        chains=[chain] * len(atoms),
        residue_ids=[first.number] * len(atoms),
    )


def _ligand_atoms(placement: Placement, chains: dict[Monomer, str]) -> Atoms:
    """Give a ligand the labels of the residue that it replaces, or else a chain of its own."""
    atoms = placement.atoms
    if len(placement.replaced) == 1:
        (monomer,) = (monomer for monomer in chains if monomer.residue is placement.replaced[0])
        first = monomer.residue.first
        labels = {"residues": first.residue, "chains": chains[monomer], "residue_ids": first.number}
    else:
        free = (letter for letter in "LMNOPQRSTUVWXYZ" if letter not in chains.values())
        labels = {"chains": next(free, "L")}
    return replace(atoms, **{key: np.full(len(atoms), label) for key, label in labels.items()})


def _joined(parts: list[Atoms]) -> Atoms:
    def column(name: str) -> np.ndarray:
        return np.concatenate([getattr(part, name) for part in parts])

    labels = {name: column(name) for name in LABELS}
    return Atoms(column("positions").round(3), column("charges").round(6), column("radii").round(4), **labels)
