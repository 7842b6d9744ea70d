"""Small molecules in OpenMM with Amber's ff14SB, in vacuum until a solvation force is added."""

import random

import openmm
from openmm import app, unit

FORCE_FIELD = "amber14/protein.ff14SB.xml"

REFERENCE = openmm.Platform.getPlatformByName("Reference")
"""OpenMM's Reference platform gives identical results on every rank, and its cost is negligible here."""

SOLVATION = 1
"""The force group of the solvation force."""


def with_hydrogens(topology, positions, ph=7.0):
    """Return a Modeller of the structure, with its hydrogens replaced by those for this pH."""
    model = app.Modeller(
        topology, [openmm.Vec3(*x) for x in positions.value_in_unit(unit.nanometer)] * unit.nanometer
    )
    model.delete([atom for atom in topology.atoms() if atom.element.symbol == "H"])
    random.seed(0)  # OpenMM places the new atoms at random, and all ranks must agree on them.
    model.addHydrogens(app.ForceField(FORCE_FIELD), pH=ph, platform=REFERENCE)
    return model


def vacuum_system(model, *further, **options):
    """Return the System for `model.topology`. `further` names more of OpenMM's force field files."""
    return app.ForceField(FORCE_FIELD, *further).createSystem(model.topology, removeCMMotion=False, **options)


def add_solvation(system, force):
    """Add `force` to `system`, in the force group `SOLVATION`."""
    force.setForceGroup(SOLVATION)
    system.addForce(force)


def energies(context):
    """Return the potential, the kinetic and the solvation energy, in kcal/mol."""
    whole = context.getState(energy=True)
    solvation = context.getState(energy=True, groups={SOLVATION}).getPotentialEnergy()
    parts = whole.getPotentialEnergy(), whole.getKineticEnergy(), solvation
    return [part.value_in_unit(unit.kilocalorie_per_mole) for part in parts]
