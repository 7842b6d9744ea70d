"""PPR against enrichment on numerical solutions for arginine and the glutamate dimer.

Borleske and Zhou show these two as pictures, and give no table.

mpirun -n 2 python demos/paper/amino_acids_solved.py
"""

from study.refinement import FITS, refinement_rows
from study.tables import MOLECULES, arguments, publish

import egr_fem

FOLDER = MOLECULES / "amino_acids"

args = arguments(__doc__)
sizes = (0.9,) if args.small else (0.8, 0.65, 0.5)
finest = {"h": 0.5} if args.small else {"h": 0.3, "degree": 3}
for name in ["ARG"] if args.small else ["ARG", "GLU2"]:
    atoms = egr_fem.read_pqr(FOLDER / f"{name}.pqr")
    rows = refinement_rows(atoms, egr_fem.Medium(salt=0.15), sizes, 2, finest)
    title = f"{name}, P2: relative L2 error of the gradient against a finer solve"
    publish(args.out, f"solved_{name}", title, rows, [*FITS, "solver"])
