"""Make complex.pqr and complex.dcd: the peptide with the dipeptide Glu-Glu, moved by OpenMM.

python meshes/make_trajectory.py

The force field is Amber's ff14SB in generalized Born water, at 300 K. A weak restraint keeps them together.
Charges are the force field's, and radii are mbondi2. A new run gives other frames.
"""

import io
import tempfile
from pathlib import Path

import numpy as np
import openmm
from make_molecules import atom_records
from openmm import app, unit

import egr_fem

FOLDER = Path(__file__).parent
FRAMES = 20
STEP = 0.002
STEPS_PER_FRAME = 500
WARM_UP_STEPS = 5000
GAP = 3.0
"""The least distance between the partners' atoms at the start, in Å."""

TETHER = 1.0
"""A restraint pulls the partners together if their centres are farther apart than this, in nm."""


def starting_complex():
    """Return the complex, with the dipeptide next to the peptide's lysine, and the peptide's size."""
    peptide = egr_fem.read(FOLDER / "peptide.pqr", radii="mbondi2")
    with tempfile.NamedTemporaryFile("w", suffix=".pqr") as file:
        print(*atom_records("EE", helical=False), sep="\n", file=file, flush=True)
        dimer = egr_fem.read(file.name, radii="mbondi2")
    tip = peptide.positions[peptide.names == "NZ"][0]
    outward = (tip - peptide.center) / np.linalg.norm(tip - peptide.center)
    positions = dimer.positions - dimer.center + tip
    while np.linalg.norm(positions[:, None] - peptide.positions, axis=2).min() < GAP:
        positions += 0.1 * outward
    return peptide + egr_fem.Atoms(**vars(dimer) | {"positions": positions}), len(peptide)


def records(atoms, first, positions, endings):
    """Return PDB or PQR text, with the `first` atoms as chain A and `endings` after the coordinates."""
    lines = []
    for n, ((x, y, z), ending) in enumerate(zip(positions, endings, strict=True)):
        labels = f"{atoms.names[n]:4} {atoms.residues[n]:3} {'AB'[n >= first]}{atoms.residue_ids[n]:>4}"
        lines += ["TER"] * (n == first) + [f"ATOM  {n + 1:5} {labels}    {x:8.3f}{y:8.3f}{z:8.3f}{ending}"]
    return "\n".join([*lines, "END\n"])


def charges_of(system):
    nonbonded = next(force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
    return [
        nonbonded.getParticleParameters(n)[0] / unit.elementary_charge
        for n in range(system.getNumParticles())
    ]


def simulation(atoms, first):
    """Return the minimized and equilibrated simulation of the complex."""
    structure = app.PDBFile(io.StringIO(records(atoms, first, atoms.positions, [""] * len(atoms))))
    field = app.ForceField("amber14/protein.ff14SB.xml")
    system = field.createSystem(structure.topology, constraints=app.HBonds)
    water = openmm.GBSAOBCForce()
    for charge, radius in zip(charges_of(system), atoms.radii, strict=True):
        water.addParticle(charge, radius / 10, 0.8)
    system.addForce(water)
    wall = openmm.CustomCentroidBondForce(2, f"500 * max(distance(g1, g2) - {TETHER}, 0)^2")
    wall.addBond([wall.addGroup(list(group)) for group in (range(first), range(first, len(atoms)))])
    system.addForce(wall)
    run = app.Simulation(structure.topology, system, openmm.LangevinMiddleIntegrator(300, 1, STEP))
    run.context.setPositions(structure.positions)
    run.minimizeEnergy(maxIterations=200)
    run.step(WARM_UP_STEPS)
    return run


def main():
    atoms, first = starting_complex()
    run = simulation(atoms, first)
    charges = charges_of(run.system)
    positions = run.context.getState(positions=True).getPositions(asNumpy=True) / unit.angstrom
    endings = [f" {charge:7.4f} {radius:6.4f}" for charge, radius in zip(charges, atoms.radii, strict=True)]
    (FOLDER / "complex.pqr").write_text(records(atoms, first, positions, endings))
    run.reporters.append(app.DCDReporter(str(FOLDER / "complex.dcd"), STEPS_PER_FRAME))
    run.step(FRAMES * STEPS_PER_FRAME)


main()
