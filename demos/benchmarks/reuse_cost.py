"""The time that a Solver saves after each kind of change to a problem, compared with a fresh solve.

mpirun -n 2 python demos/benchmarks/reuse_cost.py

The molecule is the protein 1AJJ from Debian's apbs-data, and every solve computes forces. The times are
medians, with the compiled kernels loaded.
"""

from dataclasses import replace

import numpy as np
from study.jobs import EXAMPLES
from study.tables import MOLECULES, arguments, publish

import egr_fem

MEDIUM = egr_fem.Medium(salt=0.15)

STEP = 0.01
"""The standard deviation of a move along each axis, in Å. A hydrogen moves about this far in 1 fs."""


def problems(atoms, rng):
    """Yield the name, atoms and medium of problems that each differ in one way from the one before."""
    yield "new start", atoms, MEDIUM
    atoms = replace(atoms, charges=atoms.charges * rng.uniform(0.5, 1, len(atoms)))
    yield "other charges", atoms, MEDIUM
    medium = replace(MEDIUM, salt=0.3)
    yield "other salt", atoms, medium
    for change in ("first move", "further move"):
        atoms = replace(atoms, positions=atoms.positions + rng.normal(0, STEP, atoms.positions.shape))
        yield change, atoms, medium


args = arguments(__doc__)
path = MOLECULES / "amino_acids/ASP.pqr" if args.small else EXAMPLES / "bem/test_proteins/1ajj.pqr"
molecule = egr_fem.read_pqr(path)
efforts = {}
for seed in range(1 if args.small else 5):
    with egr_fem.Solver(forces=True) as solver:
        for change, atoms, medium in problems(molecule, np.random.default_rng(seed)):
            efforts.setdefault(change, []).append(solver.solve(atoms, medium).effort)
seconds = {change: np.median([each.seconds["total"] for each in runs]) for change, runs in efforts.items()}
rows = [
    {
        "change": change,
        "mesh": " or ".join(sorted({each.mesh for each in runs})),
        "seconds": float(seconds[change]),
        "share": float(seconds[change] / seconds["new start"]),
    }
    for change, runs in efforts.items()
]
publish(args.out, "reuse_cost", f"A solve of {path.stem} with forces", rows, ["seconds"], ylabel="seconds")
