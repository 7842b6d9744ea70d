"""The Born ion of Borleske and Zhou's Table 1: a unit charge in a unit ball, sampled on a grid.

mpirun -n 2 python demos/paper/born_ion.py
"""

from study.grids import GridStudy
from study.tables import arguments, publish

import egr_fem

# The published errors of PPR for each h: absolute in the potential and gradient, then relative in the latter.
PAPER = {
    0.4: (1.33, 7.97, 1.18),
    0.2: (0.21, 3.02, 0.258),
    0.1: (0.0415, 1.05, 0.0769),
    0.05: (0.00669, 0.316, 0.0219),
}

args = arguments(__doc__)
study = GridStudy(egr_fem.Atoms([[0, 0, 0]], [1], [1]), 20_000 if args.small else 200_000)
rows = []
for h, paper in PAPER.items():
    samples = study.samples(h)
    potential, gradient = study.errors(samples, method="ppr")
    rows.append(
        {
            "h (Å)": h,
            "PPR φ": potential.absolute,
            "paper φ": paper[0],
            "PPR ∇φ": gradient.absolute,
            "paper ∇φ": paper[1],
            "over exact": gradient.relative,
            "over recovered": gradient.relative_to_recovered,
            "paper relative": paper[2],
            "enriched ∇φ": study.errors(samples, method="enriched")[1].absolute,
        }
    )
title = "Born ion: L2 errors on the surface, absolute and then relative for PPR's gradient"
publish(args.out, "born_ion", title, rows, ["PPR φ", "paper φ", "PPR ∇φ", "paper ∇φ"])
