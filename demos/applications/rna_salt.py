"""How salt weakens the binding of the λ N peptide to box B RNA, on the example in Debian's apbs-data.

mpirun -n 2 python demos/applications/rna_salt.py

The structures and the experiment are García-García and Draper's (J. Mol. Biol. 331, 75, 2003).
"""

import numpy as np
from study.jobs import EXAMPLES
from study.tables import arguments, publish

import egr_fem

# The binding energy in kJ/mol at each salt concentration in mol/L, as published with APBS 3.0's example.
APBS = {0.025: 86.741, 0.05: 96.068, 0.1: 104.614, 0.2: 112.520, 0.4: 119.846, 0.8: 126.434}
KILOJOULES = 4.184

args = arguments(__doc__)
peptide, rna = (
    egr_fem.read_pqr(EXAMPLES / f"protein-rna/model_out{name}.pqr") for name in ("Npep", "BoxB19")
)
salts = (0.025, 0.8) if args.small else APBS
rows = []
for salt in salts:
    medium = egr_fem.Medium(4, 80, salt=salt, nonlinear=True, stern=2.0)
    bound = egr_fem.binding(peptide, rna, medium, h=1.4 if args.small else 0.8)
    ours = bound.energy / medium.kt
    theirs = APBS[salt] / KILOJOULES / medium.kt
    rows.append(
        {"salt (M)": salt, "ΔG/RT": ours, "APBS": theirs, "Newton steps": bound.complex.effort.newton_steps}
    )
for name in ("ΔG/RT", "APBS"):
    for row in rows:
        row[f"{name} change"] = row[name] - rows[0][name]
slope, peer = (
    np.polyfit(np.log(list(salts)), [row[name] for row in rows], 1)[0] for name in ("ΔG/RT", "APBS")
)
title = f"d(ΔG/RT)/d ln c is {slope:.2f}; APBS gives {peer:.2f}, and experiment 4.4 ± 0.2"
publish(
    args.out,
    "rna_salt",
    title,
    rows,
    ["ΔG/RT change", "APBS change"],
    ylabel="change of ΔG/RT",
    yscale="linear",
)
