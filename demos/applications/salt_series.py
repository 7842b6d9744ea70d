"""The solvation energy of a peptide against the salt concentration, with one Solver and one mesh.

mpirun -n 2 python demos/applications/salt_series.py

The lowest concentration is solved first, because it needs the most distant outer boundary. Its mesh is then
reused for all the others. The salt's contribution to the energy is tiny, but most of the discretization error
cancels in a difference on one mesh.
"""

from study.coulomb import COULOMB
from study.tables import MOLECULES, arguments, publish

import egr_fem


def limiting_law(atoms, medium):
    """Return the Debye-Hückel limiting law −K Q² κ/(2ε), which holds at low concentrations."""
    return float(-COULOMB * atoms.charges.sum() ** 2 * medium.kappa / (2 * medium.eps_solvent))


args = arguments(__doc__)
path = MOLECULES / ("amino_acids/ASP.pqr" if args.small else "peptide.pqr")
atoms = egr_fem.read_pqr(path)
salts = (0.002, 0.05, 0.5) if args.small else (0.002, 0.005, 0.02, 0.05, 0.15, 0.4, 1.0)

with egr_fem.Solver(h=1.0 if args.small else 0.8) as solver:
    linear = [solver.solve(atoms, egr_fem.Medium(salt=salt)) for salt in salts]
    nonlinear = [solver.solve(atoms, egr_fem.Medium(salt=salt, nonlinear=True)) for salt in salts]
    water = solver.solve(atoms, egr_fem.Medium())

rows = []
for salt, *pair in zip(salts, linear, nonlinear, strict=True):
    row = {"salt (M)": salt, "limiting law": limiting_law(atoms, pair[0].medium)}
    for name, result in zip(("linear", "nonlinear"), pair, strict=True):
        row[name] = result.solvation_energy - water.solvation_energy
        row[f"{name} mesh"] = result.effort.mesh
        row[f"{name} seconds"] = result.effort.seconds["total"]
    rows.append(row)
title = f"{path.name}: what salt adds to the solvation energy of {water.solvation_energy:.1f} kcal/mol"
curves = ["linear", "nonlinear", "limiting law"]
publish(args.out, "salt_series", title, rows, curves, ylabel="kcal/mol", yscale="linear")
