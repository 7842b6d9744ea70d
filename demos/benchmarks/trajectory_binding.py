"""The error and the cost of a binding energy in each frame of a trajectory, compared with Amber's PBSA.

python demos/benchmarks/trajectory_binding.py

The frames come from meshes/make_trajectory.py. They show a peptide with the dipeptide Glu-Glu, and are solved
at ε 1/80 without salt. Errors are measured against our own solve of degree 3. Both codes get one core, and
each frame takes three solves. PBSA is skipped if it is not installed.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from study import jobs, peers

import egr_fem

FILES = [Path(__file__).parents[2] / "meshes" / name for name in ("complex.pqr", "complex.dcd")]
PARTNERS = "chainID A", "chainID B"
WATER = egr_fem.Medium(1, 80)


def ours(folder, frames, *flags):
    """Return the change of solvation energy in each frame, and the seconds per frame with start-up."""
    partners = "--first", PARTNERS[0], "--second", PARTNERS[1]
    words = (
        "trajectory",
        *FILES,
        *partners,
        "--frames",
        f":{frames}",
        "--eps-solute",
        WATER.eps_solute,
        *flags,
    )
    process, wall = jobs.egr_fem_command(*words, "--out", folder, ranks=1)
    if process.returncode:
        raise SystemExit(process.stderr)
    return egr_fem.load(folder).values["solvation_energy"], wall / frames


def theirs(program, folder, frames, spacing):
    """Return PBSA's change of solvation energy in each frame, and its seconds per frame."""
    changes = np.zeros(frames)
    seconds = 0.0
    for frame in range(frames):
        first, second = (
            egr_fem.read(FILES[0], coordinates=FILES[1], model=frame + 1, select=text) for text in PARTNERS
        )
        for atoms, sign in ((first + second, 1), (first, -1), (second, -1)):
            energy, wall = peers.pbsa(
                program, folder, jobs.write_pqr(folder / "part.pqr", atoms), WATER, spacing
            )
            changes[frame] += sign * energy
            seconds += wall
    return changes, seconds / frames


def plot(rows, path):
    axes = Figure(figsize=(7.5, 4.8), layout="constrained").add_subplot()
    for row in rows:
        marker = "o" if row["code"].startswith("egr") else "x"
        axes.loglog(
            [row["seconds"]] * len(row["errors"]), np.abs(row["errors"]), marker, label=row["code"], alpha=0.7
        )
    axes.set(xlabel="seconds for a frame on one core", ylabel="error of the binding energy, kcal/mol")
    axes.grid(alpha=0.3, which="both")
    axes.legend(fontsize="small")
    axes.figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--frames", type=int, default=8)
    parser.add_argument("--small", action="store_true", help="one frame on the coarsest meshes")
    parser.add_argument("--pbsa", default="pbsa", help="the program, if it is not on the path")
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    frames = 1 if args.small else args.frames
    pbsa = peers.installed(args.pbsa, "PBSA")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        converged, _ = ours(folder / "ours", frames, *(() if args.small else ("--degree", 3, "--h", 0.6)))
        runs = {"egr-fem, h 1.3": ours(folder / "ours", frames, "--h", 1.3)}
        if not args.small:
            runs["egr-fem, default h"] = ours(folder / "ours", frames)
        for spacing in (0.5, 0.25) if pbsa else ():
            runs[f"PBSA, {spacing} Å"] = theirs(pbsa, folder, frames, spacing)
    rows = [
        {"code": code, "seconds": seconds, "errors": (found - converged).tolist()}
        for code, (found, seconds) in runs.items()
    ]
    print("Seconds for a frame; then the mean, root mean square and largest error, kcal/mol")
    for row in rows:
        errors = np.array(row["errors"])
        figures = errors.mean(), np.sqrt(np.mean(errors**2)), np.abs(errors).max()
        print(f"{row['code']:20}{row['seconds']:6.1f}", *(f"{figure:7.3f}" for figure in figures))
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "trajectory_binding.json").write_text(json.dumps(rows, indent=1))
    plot(rows, args.out / "trajectory_binding.png")


jobs.leader_only()
main()
