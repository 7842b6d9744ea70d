"""The charges of an OpenMM System's particles, with radii from a named set."""

from dataclasses import replace

import numpy as np
import openmm
from openmm import app, unit

from egr_fem.io.simulations.radii import EXPOSED_SITE, VIRTUAL, named_radii
from egr_fem.model.atoms import Atoms
from egr_fem.model.residues import bonds_among, subset
from egr_fem.runtime.errors import InputError


def read_system(
    system: openmm.System, topology: app.Topology | None, rows: list[int] | None, radii: str
) -> tuple[Atoms, tuple[str, ...]]:
    """Return a System's particles, all placed at the origin, and warnings about their radii.

    Args:
        system: The System, whose one NonbondedForce gives the charges, without their offsets.
        topology: Its Topology, which gives the labels, the elements and the bonds.
        rows: The indices of the wanted particles, or None for all.
        radii: The name of the set of radii.
    """
    count = system.getNumParticles()
    if topology is None or topology.getNumAtoms() != count:
        raise InputError(
            f"a System has no elements to take radii from: give the topology= of its {count} particles"
        )
    nonbonded = [force for force in system.getForces() if isinstance(force, openmm.NonbondedForce)]
    if len(nonbonded) != 1:
        raise InputError(
            f"charges come from a System's one NonbondedForce, but it has {len(nonbonded)}; give Atoms"
        )
    chosen = np.arange(count) if rows is None else np.array(rows, int)
    if not len(chosen) or chosen.min() < 0 or chosen.max() >= count:
        raise InputError(f"particles must be some of the indices from 0 to {count - 1}")
    charges = [nonbonded[0].getParticleParameters(index)[0] for index in range(count)]
    members = list(topology.atoms())
    atoms = Atoms(
        np.zeros((count, 3)),
        [charge.value_in_unit(unit.elementary_charge) for charge in charges],
        np.zeros(count),
        names=[atom.name for atom in members],
        residues=[atom.residue.name for atom in members],
        chains=[atom.residue.chain.id for atom in members],
        residue_ids=[atom.residue.id + atom.residue.insertionCode.strip() for atom in members],
    )
    # A particle without an element is a virtual site. Deuterium has a symbol of its own.
    symbols = np.array([atom.element.symbol if atom.element else VIRTUAL for atom in members], object)
    symbols[symbols == "D"] = "H"
    bonds = np.array([(first.index, second.index) for first, second in topology.bonds()], int).reshape(-1, 2)
    atoms = subset(atoms, chosen)
    values, warnings = named_radii(radii, atoms, symbols[chosen], bonds_among(bonds, chosen, count))
    # The site that models a halogen's σ-hole lies outside that atom.
    for place in np.flatnonzero((symbols[chosen] == VIRTUAL) & (atoms.charges > 0)):
        if system.isVirtualSite(int(chosen[place])):
            site = system.getVirtualSite(int(chosen[place]))
            parents = [site.getParticle(index) for index in range(site.getNumParticles())]
            values[place] = EXPOSED_SITE * np.isin(symbols[parents], ("Cl", "Br", "I")).any()
    return replace(atoms, radii=values.astype(float)), warnings
