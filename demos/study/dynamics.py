"""Small molecules in OpenMM with Amber's ff14SB, in vacuum until a solvation force is added."""

import random

import numpy as np
import openmm
from openmm import app, unit

FORCE_FIELD = "amber14/protein.ff14SB.xml"

REFERENCE = openmm.Platform.getPlatformByName("Reference")
"""It gives the same bits on every rank, and its time is nothing beside a solve's."""

SOLVATION = 1
"""The force group."""

# Name, residue, and x, y and z in Å of the heavy atoms of an extended chain; minimizing does the rest.
ALANINE = [
    ("CH3", "ACE", 0.0, 0.0, 0.0),
    ("C", "ACE", 1.3, 0.8, 0.0),
    ("O", "ACE", 1.3, 2.0, 0.0),
    ("N", "ALA", 2.4, 0.1, 0.0),
    ("CA", "ALA", 3.7, 0.7, 0.0),
    ("CB", "ALA", 3.9, 1.6, -1.2),
    ("C", "ALA", 4.8, -0.4, 0.0),
    ("O", "ALA", 4.5, -1.6, 0.0),
    ("N", "NME", 6.1, 0.0, 0.0),
    ("C", "NME", 7.2, -0.9, 0.0),
]


def capped_alanine():
    """Return a Modeller of ACE-ALA-NME."""
    topology = app.Topology()
    chain = topology.addChain()
    residues = {name: topology.addResidue(name, chain) for name in ("ACE", "ALA", "NME")}
    for name, residue, *_ in ALANINE:
        topology.addAtom(name, app.Element.getBySymbol(name[0]), residues[residue])
    topology.createStandardBonds()
    return with_hydrogens(topology, np.array([row[2:] for row in ALANINE]) * unit.angstrom)


def with_hydrogens(topology, positions, ph=7.0):
    """Return a Modeller with the hydrogens of this pH in place of any that it had."""
    model = app.Modeller(
        topology, [openmm.Vec3(*x) for x in positions.value_in_unit(unit.nanometer)] * unit.nanometer
    )
    model.delete([atom for atom in topology.atoms() if atom.element.symbol == "H"])
    random.seed(0)  # OpenMM scatters the new atoms, and all ranks must get the same.
    model.addHydrogens(app.ForceField(FORCE_FIELD), pH=ph, platform=REFERENCE)
    return model


def vacuum_system(model, *further, **options):
    """Return the System of a Modeller; `further` are more of OpenMM's force field files."""
    return app.ForceField(FORCE_FIELD, *further).createSystem(model.topology, removeCMMotion=False, **options)


def add_solvation(system, force):
    """Add a force to a System as its solvation force."""
    force.setForceGroup(SOLVATION)
    system.addForce(force)


def energies(context):
    """Return the potential, kinetic and solvation energies, kcal/mol."""
    whole = context.getState(energy=True)
    solvation = context.getState(energy=True, groups={SOLVATION}).getPotentialEnergy()
    parts = whole.getPotentialEnergy(), whole.getKineticEnergy(), solvation
    return [part.value_in_unit(unit.kilocalorie_per_mole) for part in parts]
