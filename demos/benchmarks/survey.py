"""Mesh and solve every PQR file in Debian's apbs-data, and say why any is refused.

mpirun -n 2 python demos/benchmarks/survey.py
"""

import sys
import time

from study.jobs import EXAMPLES
from study.tables import WORLD, arguments, publish

import egr_fem

args = arguments(__doc__)
paths = sorted(EXAMPLES.rglob("*.pqr"), key=lambda path: (path.stat().st_size, path))
rows = []
refusals = []
failures = []
for path in paths[:30:6] if args.small else paths:
    name = str(path.relative_to(EXAMPLES))
    start = time.perf_counter()
    try:
        result = egr_fem.solve(egr_fem.read_pqr(path), egr_fem.Medium(salt=0.15), h=1.0)
    except egr_fem.InputError as problem:
        refusals.append(f"refused {name}: {problem}")
        continue
    except egr_fem.NumericalError as problem:
        failures.append(f"FAILED {name}: {problem}")
        continue
    mesh = result.mesh
    rows.append(
        {
            "atoms": len(result.atoms),
            "file": name,
            "energy": f"{result.solvation_energy:.2f}",
            "pieces": mesh.components,
            "cavities": mesh.cavities,
            "worst cell": mesh.worst_quality,
            "DOFs": result.effort.dofs,
            "iterations": result.effort.iterations,
            "seconds": time.perf_counter() - start,
        }
    )
title = f"{len(rows)} solved, {len(refusals)} refused, {len(failures)} failed; h = 1 Å, ε 2/80, 0.15 M"
publish(args.out, "survey", title, rows, ["seconds"], ylabel="seconds")
if WORLD.rank == 0:
    print(*refusals, *failures, sep="\n")
sys.exit(bool(failures))
