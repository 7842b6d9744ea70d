"""The cost of putting APBS's charged helix into a membrane: error against CPU time, beside Amber's PBSA.

python demos/benchmarks/membrane_versus_pbsa.py --pbsa $AMBERHOME/bin/pbsa

The cost is the difference of two runs, and the time is that of the one with the membrane, from file to result
on one core. There is no exact answer, so errors are measured from our result on a finer mesh.
"""

import argparse
import json
import re
import resource
import sys
import tempfile
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from study import jobs, peers

HELIX = jobs.EXAMPLES / "helix/Membrane-helix-0.pqr"
THICKNESS = 40


def ours(h, in_membrane):
    """Return our solvation energy in kcal/mol, in the medium of APBS's example."""
    flags = (
        f"--eps-solute 10 --salt 0.1 --stern 2 --h {h} --no-report" + f" --membrane {THICKNESS}" * in_membrane
    )
    return jobs.solved(HELIX, *flags.split(), ranks=1)["solvation_energy"]


def pbsa(program, fill, spacing, in_membrane):
    """Return PBSA's electrostatic energy in kcal/mol. Its membrane needs a periodic box and no focusing."""
    with tempfile.TemporaryDirectory() as scratch:
        # With a membrane PBSA raises a shorter cutfd to 14 spacings, so the run in water gets the same.
        # With solvopt=2 and the default accept=1e-3, the cost at 0.5 Å is 15 % below the converged one.
        Path(scratch, "pbsa.in").write_text(
            "helix\n&cntrl imin=1, ntx=1, ipb=1, inp=0 /\n"
            "&pb epsin=10, epsout=80, istrng=100, dprob=1.4, iprob=2, radiopt=0, sasopt=0,\n"
            f"space={spacing}, fillratio={fill}, nfocus=1, bcopt=10, solvopt=1, maxitn=5000, accept=1e-6,\n"
            f"eneopt=1, cutnb=99, cutfd={14 * spacing:g},\n"
            f"membraneopt={int(in_membrane)}, mthick={THICKNESS}, mctrdz=0, epsmem=2, poretype=1 /\n"
        )
        process, _ = jobs.timed([program, "-O", "-i", "pbsa.in", "-o", "out", "-pqr", HELIX], cwd=scratch)
        if process.returncode:
            sys.exit(f"PBSA failed: {process.stderr or process.stdout}")
        return float(re.findall(r"EELEC += *(\S+)", Path(scratch, "out").read_text())[-1])


def cpu_seconds():
    """Return the CPU time of all the commands that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measured(name, energy, spacing):
    """Return a row with the cost of insertion, given a code's `energy(spacing, in_membrane)`."""
    in_water = energy(spacing, False)
    start = cpu_seconds()
    cost = energy(spacing, True) - in_water
    row = {"code": name, "spacing": spacing, "cost": cost, "cpu_seconds": cpu_seconds() - start}
    print(f"{name:18} {spacing:4} Å {cost:8.3f} kcal/mol {row['cpu_seconds']:7.1f} CPU s", flush=True)
    return row


jobs.leader_only()
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the plot and the table")
parser.add_argument("--small", action="store_true", help="only the cases that take seconds")
parser.add_argument("--pbsa", default="pbsa", help="PBSA's program")
args = parser.parse_args()

rows = []
if program := peers.installed(args.pbsa, "PBSA"):
    # The charge feels its periodic images through the lipid, so the size of the box matters too.
    for fill, spacing in [(2, 0.7)] if args.small else [(2, 1.0), (2, 0.7), (2, 0.5), (3, 1.0), (3, 0.7)]:
        rows.append(measured(f"PBSA, fillratio {fill}", partial(pbsa, program, fill), spacing))
if not args.small:
    ours(1.4, True)  # A first run may have to compile.
rows += [measured("egr_fem", ours, h) for h in ((1.4,) if args.small else (1.4, 1.0, 0.6))]
for row in rows:
    row["error"] = abs(row["cost"] / rows[-1]["cost"] - 1)

args.out.mkdir(parents=True, exist_ok=True)
(args.out / "membrane_versus_pbsa.json").write_text(json.dumps(rows, indent=1))
axes = Figure(layout="constrained").add_subplot(xlabel="CPU seconds", ylabel="relative error of the cost")
for name in dict.fromkeys(row["code"] for row in rows[:-1]):
    own = [row for row in rows[:-1] if row["code"] == name]
    axes.loglog([row["cpu_seconds"] for row in own], [row["error"] for row in own], "o-", label=name)
    axes.legend()
axes.figure.savefig(args.out / "membrane_versus_pbsa.png", dpi=110)
