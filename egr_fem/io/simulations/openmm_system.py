"""The charges of an OpenMM System's particles, with named radii."""

from dataclasses import replace

import numpy as np
import openmm
from openmm import app, unit

from egr_fem.io.simulations.radii import VIRTUAL, named_radii
from egr_fem.model.atoms import Atoms
from egr_fem.model.residues import bonds_among, subset
from egr_fem.runtime.errors import InputError


def read_system(
    system: openmm.System, topology: app.Topology | None, rows: list[int] | None, radii: str
) -> tuple[Atoms, tuple[str, ...]]:
    """Return these particles, or all, at the origin; and a warning if the set of `radii` lacks an element."""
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
    members = list(topology.atoms())
    atoms = Atoms(
        np.zeros((count, 3)),
        [
            nonbonded[0].getParticleParameters(n)[0].value_in_unit(unit.elementary_charge)
            for n in range(count)
        ],
        np.zeros(count),
        names=[atom.name for atom in members],
        residues=[atom.residue.name for atom in members],
        chains=[atom.residue.chain.id for atom in members],
        residue_ids=[atom.residue.id for atom in members],
    )
    # A particle without an element is an extra site. Deuterium has a symbol of its own.
    symbols = np.array([atom.element.symbol if atom.element else VIRTUAL for atom in members], object)
    symbols[symbols == "D"] = "H"
    bonds = np.array([(first.index, second.index) for first, second in topology.bonds()], int).reshape(-1, 2)
    values, lacking = named_radii(
        radii, subset(atoms, chosen), symbols[chosen], bonds_among(bonds, chosen, count)
    )
    return replace(subset(atoms, chosen), radii=values.astype(float)), lacking
