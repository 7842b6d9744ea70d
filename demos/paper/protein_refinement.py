"""The protein 1AJJ under mesh refinement, compared with Borleske and Zhou's Table 6.

mpirun -n 2 python demos/paper/protein_refinement.py

Errors are measured against a solve of degree 3. The last row of ours is a second, coarser solve of that
degree, whose difference from the reference exceeds the reference's own error. Needs Debian's apbs-data.
"""

import numpy as np
from study.jobs import EXAMPLES
from study.refinement import FITS, gradient_errors, solve_and_keep
from study.tables import arguments, publish

import egr_fem

PAPER = {0.4: (0.465, 3.03e-2), 0.2: (0.160, 6.96e-3), 0.1: (4.90e-2, 2.01e-3)}
"""The published errors of PPR and of enrichment, for each grid spacing."""


def paper_rows(atoms):
    """Return the published errors, each with the least number of grid points that covers the molecule."""
    extent = (atoms.positions + atoms.radii[:, None]).max(axis=0) - (
        atoms.positions - atoms.radii[:, None]
    ).min(axis=0)
    return [
        {"DOFs": int(np.prod(extent / h)), "h (Å)": h, "paper PPR": ppr, "paper enriched": enriched}
        for h, (ppr, enriched) in PAPER.items()
    ]


args = arguments(__doc__)
atoms = egr_fem.read_pqr(EXAMPLES / "bem/test_proteins/1ajj.pqr")
medium = egr_fem.Medium(salt=0.15)
finest = {"h": 0.8} if args.small else {"h": 0.35, "degree": 3}
reference = egr_fem.solve(atoms, medium, forces=True, **finest)
fields = []
totals = []
for degree, h in (
    [(2, 1.3)] if args.small else [(2, 1.3), (2, 1.0), (2, 0.8), (2, 0.65), (2, 0.5), (2, 0.35), (3, 0.5)]
):
    result, functions = solve_and_keep(atoms, medium, h=h, degree=degree, forces=True)
    mesh = {"DOFs": result.effort.dofs, "h (Å)": h, "degree": degree}
    fields.append(mesh | gradient_errors(result, functions, reference.field))
    forces = reference.forces.total
    errors = {
        "energy": abs(result.solvation_energy / reference.solvation_energy - 1),
        "its estimate": result.energy_error / abs(reference.solvation_energy),
        "forces": float(np.linalg.norm(result.forces.total - forces) / np.linalg.norm(forces)),
    }
    totals.append(mesh | errors)
fields += paper_rows(atoms)
curves = [*FITS, "solver", "paper PPR", "paper enriched"]
fields = [{name: row.get(name) for name in (*mesh, *curves)} for row in fields]
against = f"against {reference.effort.dofs:,} DOFs, which give {reference.solvation_energy:.3f} kcal/mol"
publish(args.out, "protein_refinement", f"1AJJ: relative L2 error of the gradient, {against}", fields, curves)
publish(args.out, "protein_totals", f"1AJJ: relative errors {against}", totals, errors)
