"""A binding energy is a small difference of large numbers: how it converges with h.

mpirun -n 2 python demos/binding_convergence.py
"""

from study.jobs import EXAMPLES
from study.tables import arguments, publish

import egr_fem

args = arguments(__doc__)
if args.small:
    partners = [egr_fem.Atoms([[x, 0, 0]], [charge], [2]) for x, charge in ((0, 1), (3.5, -1))]
else:
    partners = [
        egr_fem.read_pqr(EXAMPLES / f"protein-rna/model_out{name}.pqr") for name in ("Npep", "BoxB19")
    ]
rows = []
for h in (1.0, 0.65, 0.5) if args.small else (1.0, 0.8, 0.65, 0.5):
    bound = egr_fem.binding(*partners, egr_fem.Medium(4, 80, salt=0.15), h=h)
    rows.append(
        {
            "h (Å)": h,
            "DOFs": bound.complex.effort.dofs,
            "complex": f"{bound.complex.solvation_energy:.2f}",
            "solvation": f"{bound.solvation_energy:.2f}",
            "Coulomb": f"{bound.coulomb_energy:.2f}",
            "binding": bound.energy,
        }
    )
for row in rows:
    row["change to the finest"] = abs(row["binding"] - rows[-1]["binding"])
title = "Binding energy and its parts beside the complex's solvation energy, kcal/mol"
publish(args.out, "binding_convergence", title, rows, ["change to the finest"], ylabel="kcal/mol")
