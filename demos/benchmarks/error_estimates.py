"""Compare each error estimate with the true error, on molecules with charges from five sources.

mpirun -n 2 python demos/benchmarks/error_estimates.py

On the default surface, the true error is taken against degree 3 at h = 0.3. Two more tables judge the
estimate on surfaces with crevices, and the estimate of what the nonlinear equation would change. The demo
needs Debian's apbs-data.
"""

import numpy as np
from study import hard_cases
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


def spread_rows(label, groups):
    """Return the least, the median and the greatest ratio of each group."""
    return [
        {label: name, "least": min(values), "median": float(np.median(values)), "most": max(values)}
        for name, values in groups.items()
    ]


def crevice_rows():
    """Compare `energy_error` with the difference from a fine mesh, which itself closes some crevices."""
    groups = {}
    for name, options, reference in hard_cases.crevice_references():
        for h in hard_cases.SIZES:
            result = egr_fem.solve(reference.atoms, MEDIUM, h=h, **options)
            error = abs(result.solvation_energy - reference.solvation_energy)
            groups.setdefault(name, []).append(result.energy_error / error)
    return spread_rows("surface", groups)


def nonlinear_rows():
    """Compare the estimated change by the nonlinear equation with the true change."""
    groups = {}
    for name, atoms, medium, change in hard_cases.nonlinear_cases():
        with egr_fem.Solver(h=1.4) as solver:
            groups.setdefault(name, []).append(hard_cases.estimated_change(solver, atoms, medium) / change)
    return spread_rows("molecule", groups)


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
if not args.small:
    for name, title, table in (
        ("crevice_estimates", "Estimated over true error, on surfaces with crevices", crevice_rows),
        ("nonlinear_estimates", "Estimated over true change by the nonlinear equation", nonlinear_rows),
    ):
        publish(args.out, name, title, table(), ["least", "median", "most"], ylabel="ratio")
