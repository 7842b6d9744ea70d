"""How many charges should enrich a fit? This repeats Borleske and Zhou's Tables 4 and 5, for six residues.

mpirun -n 2 python demos/paper/amino_acids_exact.py

Every atom has the charge +1, and the exact potential is sampled on a grid. The fit is enriched by the m
nearest charges, so m = 0 is plain polynomial preserving recovery (PPR).
"""

import numpy as np
from study.grids import GridStudy
from study.tables import MOLECULES, arguments, publish

import egr_fem

FOLDER = MOLECULES / "amino_acids"
SPACINGS = (0.4, 0.2, 0.05)
COUNTS = (0, 1, 3, 5, 7, 8, 9, 11, 12, 15, 20)
# The published relative errors of the gradient, for each m and at each of the spacings.
PAPER = {
    "TYR": {
        0: (0.800, 0.246, 2.10e-2),
        1: (0.162, 5.68e-2, 5.49e-3),
        3: (4.35e-2, 1.17e-2, 1.17e-3),
        5: (2.22e-2, 5.44e-3, 5.71e-4),
        8: (9.67e-3, 1.47e-3, 5.19e-4),
        11: (3.62e-3, 4.99e-4, 1.39e-4),
        15: (1.35e-3, 1.23e-4, 2.84e-5),
        20: (9.04e-5, 5.17e-6, 1.32e-5),
    },
    "ASN": {
        0: (0.789, 0.245, 2.09e-2),
        1: (0.179, 6.94e-2, 6.44e-3),
        3: (4.86e-2, 1.50e-2, 1.16e-3),
        5: (2.22e-2, 5.57e-3, 4.28e-4),
        7: (1.11e-2, 3.19e-3, 5.97e-4),
        9: (4.72e-3, 9.83e-4, 2.89e-4),
        12: (8.52e-4, 1.38e-4, 6.23e-5),
    },
}

args = arguments(__doc__)
for name in ["TYR"] if args.small else ["TYR", "ASN", "ASP", "ARG", "LYS", "GLU2"]:
    residue = egr_fem.read_pqr(FOLDER / f"{name}.pqr")
    atoms = egr_fem.Atoms(residue.positions, np.ones(len(residue)), residue.radii)
    study = GridStudy(atoms, 20_000 if args.small else 100_000)
    rows = [{"m": m} for m in COUNTS if m < len(atoms)]
    for column, h in enumerate(SPACINGS[:2] if args.small else SPACINGS):
        samples = study.samples(h)
        for row in rows:
            row[f"h={h}"] = study.errors(samples, method="enriched", charges=row["m"])[1].relative
            if name in PAPER:
                row[f"paper h={h}"] = PAPER[name].get(row["m"], [None] * 3)[column]
    title = f"{name}, {len(atoms)} atoms, exact field: relative L2 error of the gradient with m charges"
    publish(args.out, f"amino_acid_{name}", title, rows, list(rows[0])[1:], xscale="linear")
