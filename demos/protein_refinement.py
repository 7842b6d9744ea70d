"""The protein 1AJJ under refinement, beside Borleske and Zhou's Table 6. Needs Debian's apbs-data.

P2 cells of edge 0.8 Å have nodes as far apart as their coarsest grid, and stand beside that row.

mpirun -n 2 python demos/protein_refinement.py
"""

from study.refinement import refinement_rows, with_paper
from study.tables import arguments, publish

import egr_fem

PAPER = {0.8: (0.465, 3.03e-2)}

args = arguments(__doc__)
atoms = egr_fem.read_pqr("/usr/share/apbs/examples/bem/test_proteins/1ajj.pqr")
sizes = (1.3,) if args.small else (1.1, 0.8, 0.55)
finest = {"h": 0.8 if args.small else 0.35}
rows = with_paper(refinement_rows(atoms, egr_fem.Medium(salt=0.15), sizes, 2, finest), PAPER)
title = f"1AJJ, P2: relative L2 error of the gradient against a solve at h = {finest['h']}"
publish(args.out, "protein_refinement", title, rows, list(rows[0])[2:])
