"""The protein 1AJJ under refinement, beside Borleske and Zhou's Table 6. Needs Debian's apbs-data.

P2 cells of edge 2h have nodes as far apart as their grid of spacing h, and stand beside that row.

mpirun -n 2 python demos/protein_refinement.py
"""

from study.refinement import refinement_rows, with_paper
from study.tables import arguments, publish

import egr_fem

PAPER = {0.8: (0.465, 3.03e-2), 0.4: (0.160, 6.96e-3)}

args = arguments(__doc__)
atoms = egr_fem.read_pqr("/usr/share/apbs/examples/bem/test_proteins/1ajj.pqr")
sizes, finest = ((1.3,), {"h": 0.8}) if args.small else ((0.8, 0.55, 0.4), {"h": 0.3})
rows = with_paper(refinement_rows(atoms, egr_fem.Medium(salt=0.15), sizes, 2, finest), PAPER)
title = f"1AJJ, P2: relative L2 error of the gradient against a solve at h = {finest['h']}"
publish(args.out, "protein_refinement", title, rows, list(rows[0])[2:])
