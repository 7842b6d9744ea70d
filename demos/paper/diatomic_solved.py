"""The diatomic molecule on numerical solutions: Borleske and Zhou's Table 3.

They use a second-order solver on a grid. The closest match here is P1 elements with the same edge length.

mpirun -n 2 python demos/paper/diatomic_solved.py
"""

from study.refinement import refinement_rows, with_paper
from study.tables import arguments, publish

import egr_fem

PAPER = {0.4: (0.772, 7.22e-2), 0.2: (0.253, 2.05e-2)}
"""The published relative errors of the gradient for each h, by PPR and by enrichment."""

args = arguments(__doc__)
atoms = egr_fem.Atoms([[-1, 0, 0], [1, 0, 0]], [1, 1], [1, 1])
sizes = (0.4,) if args.small else PAPER
finest = {"h": 0.4 if args.small else 0.25}
rows = with_paper(refinement_rows(atoms, egr_fem.Medium(), sizes, 1, finest), PAPER)
title = "Diatomic molecule, P1: relative L2 error of the gradient against a P2 solve"
publish(args.out, "diatomic_solved", title, rows, list(rows[0])[2:])
