"""Both estimates of the energy's error over the true one, on molecules with charges from five sources.

mpirun -n 2 python demos/benchmarks/error_estimates.py

The true error is taken against degree 3 at h = 0.3. Needs Debian's apbs-data.
"""

import numpy as np
from study.constants import molecules
from study.tables import arguments, publish

import egr_fem

MEDIUM = egr_fem.Medium(salt=0.15)
ESTIMATES = "energy_error", "second mesh", "second mesh, forces"


def ratios(reference, h):
    """Return the energy's relative error, and each of the `ESTIMATES` over the error that it judges."""
    result = egr_fem.solve(reference.atoms, MEDIUM, h=h, forces=True, estimate_error=True)
    error = abs(result.solvation_energy - reference.solvation_energy)
    misses = np.linalg.norm(result.forces.total - reference.forces.total, axis=1)
    return (
        error / abs(reference.solvation_energy),
        result.energy_error / error,
        result.error_estimate.energy / error,
        result.error_estimate.forces / np.sqrt(np.mean(misses**2)),
    )


args = arguments(__doc__)
chosen = list(molecules().values())[: 1 if args.small else None]
references = [
    egr_fem.solve(atoms, MEDIUM, h=0.6 if args.small else 0.3, degree=3, forces=True) for atoms in chosen
]
rows = []
for h in (1.0,) if args.small else (0.5, 0.65, 0.8, 1.0, 1.4):
    errors, *columns = np.transpose([ratios(reference, h) for reference in references])
    row = {"h (Å)": h, "median error": float(np.median(errors))}
    for name, column in zip(ESTIMATES, columns, strict=True):
        row |= {f"{name}: least": float(column.min()), f"{name}: most": float(column.max())}
    rows.append(row)
title = f"Estimated over true error, on {len(references)} molecules"
publish(args.out, "error_estimates", title, rows, list(rows[0])[2:], ylabel="ratio")
