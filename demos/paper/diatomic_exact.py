"""Two touching unit balls with a unit charge each, sampled on a grid: Borleske and Zhou's Table 2.

Only the nearer charge enriches a fit, since both would make it exact.

mpirun -n 2 python demos/paper/diatomic_exact.py
"""

from study.grids import GridStudy
from study.tables import arguments, publish

import egr_fem

# The published absolute errors of the potential and the gradient, for each h and each method.
PAPER = {
    0.4: {"ppr": (1.35, 9.60), "enriched": (0.191, 1.46)},
    0.2: {"ppr": (0.277, 3.98), "enriched": (0.0173, 0.268)},
    0.1: {"ppr": (0.0557, 1.39), "enriched": (0.00349, 0.0890)},
    0.05: {"ppr": (0.00912, 0.423), "enriched": (0.000548, 0.0269)},
}

args = arguments(__doc__)
study = GridStudy(egr_fem.Atoms([[-1, 0, 0], [1, 0, 0]], [1, 1], [1, 1]), 30_000 if args.small else 200_000)
rows = []
for h, published in PAPER.items():
    samples = study.samples(h)
    row = {"h (Å)": h}
    for method, paper in published.items():
        errors = study.errors(samples, method=method, charges=1)
        for name, error, theirs in zip(("φ", "∇φ"), errors, paper, strict=True):
            row |= {f"{method} {name}": error.absolute, f"paper {method} {name}": theirs}
    rows.append(row)
title = "Diatomic molecule, exact field: absolute L2 errors on the surface"
publish(args.out, "diatomic_exact", title, rows, [name for name in rows[0] if "∇" in name])
