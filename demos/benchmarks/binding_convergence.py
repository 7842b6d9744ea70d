"""The error of the binding energy against h, for three complexes.

mpirun -n 2 python demos/benchmarks/binding_convergence.py

A binding energy is a small difference of large numbers, so it is a hard test. The complexes come from
Debian's apbs-data, and are solved at ε 2/80 in 0.15 M salt. Errors are measured against a solve of degree 3.
"""

from study.jobs import EXAMPLES
from study.tables import arguments, publish

import egr_fem

MEDIUM = egr_fem.Medium(salt=0.15)
COMPLEXES = {
    "carbonic anhydrase and acetazolamide": ("hca-bind/hca.pqr", "hca-bind/acet.pqr"),
    "protein kinase A and balanol": ("pka-lig/bx6_7_apo_apbs.pqr", "pka-lig/bx6_7_lig_apbs.pqr"),
    "N peptide and box B RNA": ("protein-rna/model_outNpep.pqr", "protein-rna/model_outBoxB19.pqr"),
}

args = arguments(__doc__)
if args.small:
    cases = {"two ions": [egr_fem.Atoms([[x, 0, 0]], [charge], [2]) for x, charge in ((0, 1), (3.5, -1))]}
else:
    cases = {name: [egr_fem.read_pqr(EXAMPLES / file) for file in files] for name, files in COMPLEXES.items()}
rows = [{"h (Å)": h} for h in ((1.0, 0.5) if args.small else (1.3, 0.9, 0.65))]
for name, partners in cases.items():
    converged = egr_fem.binding(*partners, MEDIUM, h=0.75, degree=3)
    if converged.complex.comm.rank == 0:
        print(f"{name}: {converged.energy:.3f} ± {converged.energy_error:.3f} kcal/mol", flush=True)
    for row in rows:
        bound = egr_fem.binding(*partners, MEDIUM, h=row["h (Å)"])
        row |= {
            name: abs(bound.energy - converged.energy),
            f"estimate {len(row) // 2 + 1}": bound.energy_error,
        }
publish(
    args.out,
    "binding_convergence",
    "Error of the binding energy, and its estimate",
    rows,
    cases,
    ylabel="kcal/mol",
)
