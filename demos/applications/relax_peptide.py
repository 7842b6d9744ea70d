"""Energy minimization of a peptide in water at pH 7, and again after protonation at pH 3.

mpirun -n 2 python demos/applications/relax_peptide.py

At pH 3 the acidic side chains and the histidine take up protons. The demo writes both structures as PDB
files, and tabulates the energy at each step of the minimizer. Minimization finds only the nearest local
minimum; a change of fold would need dynamics.
"""

import io

import numpy as np
import openmm
from openmm import app, unit
from study import dynamics
from study.tables import MOLECULES, WORLD, arguments, publish

import egr_fem

MEDIUM = egr_fem.Medium(1, 80, salt=0.15)


class EnergyRecorder(openmm.MinimizationReporter):
    """Records the energy after each step of the minimizer, in kcal/mol."""

    def __init__(self):
        super().__init__()
        self.energies = []

    def report(self, iteration, x, grad, args):
        self.energies.append(args["system energy"] / 4.184)
        return False


def peptide():
    """Return the example's topology and positions. The first 54 columns of its PQR file are valid PDB."""
    lines = (MOLECULES / "peptide.pqr").read_text().splitlines()
    structure = app.PDBFile(io.StringIO("\n".join(line[:54] for line in lines if line.startswith("ATOM"))))
    return structure.topology, structure.getPositions(asNumpy=True)


def relaxed(model, steps, h, path):
    """Minimize for `steps` steps, write the structure to `path`, and return the positions and energies."""
    system = dynamics.vacuum_system(model)
    force = egr_fem.openmm_force(system, MEDIUM, topology=model.topology, h=h, nonpolar=True)
    dynamics.add_solvation(system, force)
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), dynamics.REFERENCE)
    context.setPositions(model.positions)
    first, _, _ = dynamics.energies(context)
    reporter = EnergyRecorder()
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=steps, reporter=reporter)
    positions = context.getState(positions=True).getPositions(asNumpy=True)
    if WORLD.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        app.PDBFile.writeFile(model.topology, positions, str(path))
    return positions, [first, *reporter.energies]


def heavy_atoms(model, positions):
    """Return the positions (n, 3) of the atoms other than hydrogen, in Å."""
    in_angstroms = positions.value_in_unit(unit.angstrom)
    return np.array(
        [in_angstroms[atom.index] for atom in model.topology.atoms() if atom.element.symbol != "H"]
    )


args = arguments(__doc__)
steps, h = (2, 1.4) if args.small else (60, 0.9)
neutral = dynamics.with_hydrogens(*peptide(), ph=7)
before, first = relaxed(neutral, steps, h, args.out / "relaxed_ph7.pdb")
acidic = dynamics.with_hydrogens(neutral.topology, before, ph=3)
after, second = relaxed(acidic, steps, h, args.out / "relaxed_ph3.pdb")
rows = [{"step": n, "pH 7": energy - first[-1], "pH 3": None} for n, energy in enumerate(first)]
rows += [
    {"step": len(first) + n, "pH 7": None, "pH 3": energy - second[-1]} for n, energy in enumerate(second)
]
moves = np.linalg.norm(heavy_atoms(acidic, after) - heavy_atoms(neutral, before), axis=1)
title = f"Energy above the last step's; after the change, heavy atoms move by up to {moves.max():.2f} Å"
publish(
    args.out,
    "relax_peptide",
    title,
    rows,
    ["pH 7", "pH 3"],
    ylabel="kcal/mol",
    xscale="linear",
    yscale="symlog",
)
