"""Small molecules in OpenMM with Amber's ff14SB, in vacuum until a solvation force is added."""

import random

import openmm
from openmm import app, unit

FORCE_FIELD = "amber14/protein.ff14SB.xml"

REFERENCE = openmm.Platform.getPlatformByName("Reference")
"""It gives the same bits on every rank, and its time is nothing beside a solve's."""

SOLVATION = 1
"""The force group."""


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
    """Return the System of anything with a topology; `further` are more of OpenMM's force field files."""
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
