"""Our force inside OpenMM."""

import sys
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import openmm
import pytest
from exact import relative_error
from MDAnalysisTests.datafiles import PRM
from openmm import app, unit
from openmm.app.internal.customgbforces import _mbondi3_radii

import egr_fem
from egr_fem import Atoms, InputError, Medium
from egr_fem.io.simulations.openmm_system import read_system

WATER = Medium(1, 80, salt=0.1)
PAIR = Atoms([[0, 0, 0], [2.4, 0.3, 0]], [0.8, -0.5], [1.8, 1.6])


def bonded_pair(extra=0):
    system = openmm.System()
    for _ in range(2 + extra):
        system.addParticle(12.0)
    bond = openmm.HarmonicBondForce()
    bond.addBond(extra, extra + 1, 0.23, 2e4)
    system.addForce(bond)
    return system


def context_of(system, positions, integrator=None):
    integrator = integrator or openmm.VerletIntegrator(0.002)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(np.array(positions) / 10)
    return context


def energy(context, **groups):
    return context.getState(energy=True, **groups).getPotentialEnergy() / unit.kilocalorie_per_mole


@pytest.mark.parallel
def test_a_subset_in_its_own_group_gets_the_solvers_energy_and_forces():
    system = bonded_pair(extra=1)
    force = egr_fem.openmm_force(PAIR, WATER, particles=[2, 1], h=1.0, nonpolar=True)
    force.setForceGroup(1)
    system.addForce(force)
    context = context_of(system, [[9, 9, 9], *PAIR.positions[::-1]])
    expected = egr_fem.solve(PAIR, WATER, h=1.0, forces=True, nonpolar=True)
    assert energy(context, groups={1}) == pytest.approx(
        expected.solvation_energy + expected.nonpolar.energy, rel=1e-3
    )
    forces = context.getState(forces=True, groups={1}).getForces(asNumpy=True)
    forces = forces.value_in_unit(unit.kilocalorie_per_mole / unit.angstrom)
    assert relative_error(forces[:0:-1], expected.forces.total + expected.nonpolar.forces) < 0.02
    assert not forces[0].any()


@pytest.mark.parallel
def test_multiple_time_steps_keep_the_total_energy():
    system = bonded_pair()
    force = egr_fem.openmm_force(PAIR, WATER, h=1.0)
    force.setForceGroup(1)
    system.addForce(force)
    integrator = openmm.MTSIntegrator(0.004, [(1, 1), (0, 4)])
    context = context_of(system, PAIR.positions, integrator)
    solvation = []
    total = []
    for _ in range(10):
        integrator.step(1)
        solvation.append(energy(context, groups={1}))
        total.append(
            energy(context) + context.getState(energy=True).getKineticEnergy() / unit.kilocalorie_per_mole
        )
    assert np.ptp(total) < 0.05 * np.ptp(solvation)


def test_a_minimizer_outlives_a_trial_that_cannot_be_solved():
    """A charge without a radius leaves the solute in a long step."""
    atoms = replace(PAIR, positions=[[0, 0, 0], [0.5, 0, 0]], radii=[2.0, 0.0])
    system = bonded_pair()
    system.getForce(0).setBondParameters(0, 0, 1, 0.03, 2e5)
    system.addForce(egr_fem.openmm_force(atoms, WATER, h=1.2))
    context = context_of(system, atoms.positions)
    start = energy(context)
    context.setPositions([[0, 0, 0], [0.5, 0, 0]])
    with pytest.warns(UserWarning, match="could not be solved.*outside the solute"):
        assert energy(context, groups={0}) > start + 1e4
    context.setPositions(atoms.positions / 10)
    openmm.LocalEnergyMinimizer.minimize(context, 10, 20)
    assert energy(context) < start - 5


def test_a_first_position_that_cannot_be_solved_is_an_error():
    system = bonded_pair()
    system.addForce(egr_fem.openmm_force(replace(PAIR, radii=[1.0, 0.0]), WATER))
    with pytest.raises(Exception, match="outside the solute"):
        energy(context_of(system, PAIR.positions))


@pytest.mark.parallel
def test_ranks_that_drift_apart_are_told():
    system = bonded_pair()
    system.addForce(egr_fem.openmm_force(PAIR, WATER, h=1.3))
    context = context_of(system, PAIR.positions + 1e-3 * MPI.COMM_WORLD.rank)
    if MPI.COMM_WORLD.size == 1:
        assert energy(context) < 0
        return
    with pytest.raises(Exception, match="drifted apart"):
        energy(context)


def pair_with_offsets():
    """Return a System and its Topology. Particle 1 has the charge 0.1 + 0.7 a, and 2 has −0.5 a + 0.3 b."""
    system = bonded_pair(extra=1)
    nonbonded = openmm.NonbondedForce()
    topology = app.Topology()
    residue = topology.addResidue("ION", topology.addChain())
    for charge in (0.0, 0.1, 0.0):
        nonbonded.addParticle(charge, 0.3, 0.0)
        topology.addAtom("C", app.element.carbon, residue)
    nonbonded.addGlobalParameter("a", 1.0)
    nonbonded.addGlobalParameter("b", 0.0)
    for offset in (("a", 0, 5.0), ("a", 1, 0.3), ("a", 1, 0.4), ("a", 2, -0.5), ("b", 2, 0.3)):
        nonbonded.addParticleParameterOffset(*offset, 0.0, 0.0)
    system.addForce(nonbonded)
    return system, topology


@pytest.mark.parametrize("serialized", [False, True])
def test_charge_offsets_follow_the_contexts_parameters_even_after_serialization(serialized):
    system, topology = pair_with_offsets()
    force = egr_fem.openmm_force(system, WATER, topology=topology, particles=[2, 1], radii="bondi", h=1.0)
    force.setForceGroup(1)
    system.addForce(force)
    if serialized:
        system = openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(system))
    context = context_of(system, [[9, 9, 9], *PAIR.positions])
    for parameters, charges in (({}, [0.8, -0.5]), ({"a": 0.5, "b": -1.0}, [0.45, -0.55])):
        for name, value in parameters.items():
            context.setParameter(name, value)
        expected = egr_fem.solve(Atoms(PAIR.positions, charges, [1.7, 1.7]), WATER, h=1.0)
        assert energy(context, groups={1}) == pytest.approx(expected.solvation_energy, rel=2e-3)


def test_fixed_atoms_in_a_system_with_charge_offsets_get_a_warning():
    with pytest.warns(UserWarning, match="depend on the parameter 'a'"):
        egr_fem.openmm_force(PAIR, system=pair_with_offsets()[0], particles=[1, 2])


def test_a_system_gives_its_charges_and_a_named_set_its_radii():
    amber = app.AmberPrmtopFile(PRM)
    atoms, warnings = read_system(amber.createSystem(), amber.topology, list(range(5, 252)), "mbondi3")
    np.testing.assert_allclose(atoms.charges, amber._prmtop.getCharges()[5:])
    np.testing.assert_array_equal(atoms.radii, _mbondi3_radii(amber.topology)[5:])
    assert warnings == ()


def test_what_does_not_match_a_force_field_is_said():
    amber = app.AmberPrmtopFile(PRM)
    with pytest.warns(UserWarning, match="permittivity is 2"):
        egr_fem.openmm_force(PAIR, Medium())
    with pytest.warns(UserWarning, match="count twice"):
        egr_fem.openmm_force(amber.createSystem(implicitSolvent=app.OBC2), topology=amber.topology)
    periodic = bonded_pair()
    periodic.getForce(0).setUsesPeriodicBoundaryConditions(True)
    with pytest.warns(UserWarning, match="periodic"):
        egr_fem.openmm_force(PAIR, system=periodic)


@pytest.mark.parametrize(
    ("atoms", "options", "cause"),
    [
        (PAIR, {"particles": [1, 1]}, "2 different indices"),
        (PAIR, {"volume": True}, "no option 'volume'"),
        (bonded_pair(), {}, "topology="),
        ("pair.pqr", {}, "as Atoms"),
    ],
)
def test_bad_arguments_are_refused(atoms, options, cause):
    with pytest.raises(InputError, match=cause):
        egr_fem.openmm_force(atoms, **options)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "openmm", None)
    with pytest.raises(InputError, match="extra `openmm`"):
        egr_fem.openmm_force(PAIR)


def test_a_membrane_gives_the_energy_and_forces_of_single_solves_as_the_atoms_move():
    medium = replace(WATER, membrane=egr_fem.Membrane(12, center=-5.5))
    system = bonded_pair()
    force = egr_fem.openmm_force(PAIR, medium, h=1.0)
    force.setForceGroup(1)
    system.addForce(force)
    context = context_of(system, PAIR.positions)
    for lift in (0.0, 0.2):
        atoms = replace(PAIR, positions=PAIR.positions + [0, 0, lift])
        context.setPositions(atoms.positions / 10)
        expected = egr_fem.solve(atoms, medium, h=1.0, forces=True)
        assert energy(context, groups={1}) == pytest.approx(expected.solvation_energy, rel=2e-3)
        forces = context.getState(forces=True, groups={1}).getForces(asNumpy=True)
        forces = forces.value_in_unit(unit.kilocalorie_per_mole / unit.angstrom)
        assert relative_error(forces, expected.forces.total) < 0.05
