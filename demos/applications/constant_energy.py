"""Energy conservation in dynamics of capped alanine, with our forces and with OpenMM's generalized Born.

mpirun -n 2 python demos/applications/constant_energy.py

Both runs start from the same state at 300 K, and take steps of 1 fs without a thermostat. If the forces are
minus the gradient of the energy, the total energy stays constant while the solvation energy varies.
"""

import time

import numpy as np
import openmm
from openmm import app
from study import dynamics
from study.tables import MOLECULES, WORLD, arguments, publish

import egr_fem

STEP = 0.001
"""The time step, in ps."""

STEPS_PER_ROW = 4
"""The energies are recorded once in this many steps."""


def warm_state(model, steps):
    """Return the positions and velocities after `steps` of Langevin dynamics at 300 K."""
    thermostat = openmm.LangevinMiddleIntegrator(300, 5, STEP)
    thermostat.setRandomNumberSeed(1)
    context = openmm.Context(born_system(model), thermostat, dynamics.REFERENCE)
    context.setPositions(model.positions)
    context.setVelocitiesToTemperature(300, 1)
    thermostat.step(steps)
    return context.getState(positions=True, velocities=True)


def born_system(model):
    """Return the System with OpenMM's generalized Born force as its solvation force."""
    system = dynamics.vacuum_system(model, "implicit/obc2.xml", constraints=app.HBonds, sasaMethod=None)
    next(force for force in system.getForces() if "GB" in type(force).__name__).setForceGroup(
        dynamics.SOLVATION
    )
    return system


def poisson_system(model):
    """Return the System with our force as its solvation force."""
    system = dynamics.vacuum_system(model, constraints=app.HBonds)
    dynamics.add_solvation(
        system, egr_fem.openmm_force(system, egr_fem.Medium(1, 78.5), topology=model.topology)
    )
    return system


def history(system, start, count):
    """Return `count` records (count, 2) of the total and the solvation energy, relative to the first."""
    verlet = openmm.VerletIntegrator(STEP)
    context = openmm.Context(system, verlet, dynamics.REFERENCE)
    context.setState(start)
    rows = []
    for _ in range(count):
        verlet.step(STEPS_PER_ROW)
        potential, kinetic, solvation = dynamics.energies(context)
        rows.append([potential + kinetic, solvation])
    return np.array(rows) - rows[0]


args = arguments(__doc__)
count = 4 if args.small else 100
model = app.PDBFile(str(MOLECULES / "alanine.pdb"))
start = warm_state(model, 300 if args.small else 3000)
born = history(born_system(model), start, count)
started = time.perf_counter()
ours = history(poisson_system(model), start, count)
seconds = (time.perf_counter() - started) / (count * STEPS_PER_ROW)
names = "total", "solvation", "total, generalized Born", "solvation, generalized Born"
table = np.hstack([ours, born])
rows = [
    {"fs": STEPS_PER_ROW * (n + 1)} | dict(zip(names, line, strict=True))
    for n, line in enumerate(table.tolist())
]
title = "Capped alanine at constant energy: changes since the start"
publish(args.out, "constant_energy", title, rows, names, ylabel="kcal/mol", xscale="linear", yscale="linear")
if WORLD.rank == 0:
    print(
        "Standard deviations:",
        *(f"{name} {spread:.3f};" for name, spread in zip(names, table.std(axis=0), strict=True)),
    )
    print(f"A step takes {seconds:.2f} s on {WORLD.size} ranks")
