"""Error against run time, compared with Amber's PBSA and APBS, on two proteins and on charges in a ball.

python demos/benchmarks/versus_peers.py

The proteins, 1AJJ and 1a63, come from Debian's apbs-data. PBSA is part of AmberTools, and a program that is
not installed is skipped. This script starts the jobs itself, and times each from the input file to the
result. On the ball, APBS's gradient is fitted to its grid, and the time of that step is not counted.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from study import jobs, peers
from study.ball import charged_ball, exact_energy, exact_gradient, spread_directions

import egr_fem

RADIUS = 6.0
SALT = egr_fem.Medium(2, 80, salt=0.15)
WATER = egr_fem.Medium(1, 80)
PROTEINS = jobs.EXAMPLES / "bem/test_proteins"
ERRORS = "energy", "gradient", "enriched gradient"

CONVERGED = "--degree", 3, "--h", 0.65
"""The flags of the reference solve of a protein. Its own estimated error is printed."""


class Case(NamedTuple):
    """A molecule with its reference energy, and the values of h and the other codes' grid spacings to try."""

    molecule: Path
    medium: egr_fem.Medium
    energy: float
    sizes: tuple
    pbsa_spacings: tuple
    apbs_spacings: tuple


def gradient_error(points, gradient):
    """Return the relative error of a gradient on the ball's surface, against Kirkwood's series."""
    exact = exact_gradient(points, BALL, RADIUS, SALT)
    return float(np.linalg.norm(gradient - exact) / np.linalg.norm(exact))


def apbs_gradient_errors(folder, spacing):
    """Return the errors of the gradient fitted to APBS's potential, without and with enrichment.

    Only nodes at least one spacing outside the ball are used, since that gives APBS its best result.
    """
    nodes, values = peers.apbs_potential(folder, SALT, spacing)
    near = np.abs(np.linalg.norm(nodes, axis=1) - RADIUS - 4 * spacing) < 3 * spacing
    targets = RADIUS * spread_directions(3000)
    errors = {}
    for name, method in (("gradient", "ppr"), ("enriched gradient", "enriched")):
        _, gradient = egr_fem.recover_points(
            nodes[near], values[near], targets, BALL, method=method, neighbors=35
        )
        errors[name] = gradient_error(targets, gradient)
    return errors


def compare(folder, case, args):
    """Run each code on the case at each resolution, and yield a row with its time and errors."""

    def row(code, size, energy, seconds):
        return {"code": code, "size": size, "seconds": seconds, "energy": abs(energy / case.energy - 1)}

    flags = ("--eps-solute", case.medium.eps_solute, "--kappa", case.medium.kappa)
    for h in case.sizes:
        summary = jobs.solved(case.molecule, *flags, "--h", h, ranks=args.cores, out=folder / "ours")
        ours = row("egr-fem", h, summary["solvation_energy"], summary["wall"])
        if case.medium is SALT:
            field = np.genfromtxt(folder / "ours/surface.csv", delimiter=",", names=True)
            points, gradient = (np.column_stack([field[p + a] for a in "xyz"]) for p in ("", "grad_solvent_"))
            ours["gradient"] = gradient_error(points, gradient)
        yield ours
    for spacing in case.pbsa_spacings if args.pbsa else ():
        yield row("PBSA", spacing, *peers.pbsa(args.pbsa, folder, case.molecule, case.medium, spacing))
    for sdens in (10, 200) if args.apbs else ():
        for spacing in case.apbs_spacings:
            found = peers.apbs(args.apbs, folder, case.molecule, case.medium, spacing, sdens, args.cores)
            errors = apbs_gradient_errors(folder, spacing) if case.medium is SALT else {}
            yield row(f"APBS, sdens {sdens}", spacing, *found) | errors


def protein(name, apbs_spacings, cores):
    """Compute the reference energy of a protein, and return its `Case`."""
    molecule = PROTEINS / f"{name.lower()}.pqr"
    summary = jobs.solved(molecule, "--eps-solute", WATER.eps_solute, *CONVERGED, ranks=cores)
    print(f"{name}: {summary['solvation_energy']:.2f} ± {summary['energy_error']:.2f} kcal/mol", flush=True)
    return Case(
        molecule, WATER, summary["solvation_energy"], (1.4, 1.0, 0.65), (0.5, 0.35, 0.25), apbs_spacings
    )


def plot(tables, path):
    panels = [(name, error) for name, rows in tables.items() for error in ERRORS[:2] if error in rows[0]]
    figure = Figure(figsize=(4.4 * len(panels), 4), layout="constrained")
    for axes, (name, error) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        for code in dict.fromkeys(row["code"] for row in tables[name]):
            curve = [(row["seconds"], row[error]) for row in tables[name] if row["code"] == code]
            axes.loglog(*np.transpose(curve), "o-", label=code)
        axes.set(xlabel="seconds from file to result", ylabel="relative error", title=f"{name}: {error}")
        axes.grid(alpha=0.3, which="both")
        axes.legend(fontsize="small")
    figure.savefig(path, dpi=100)


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cores", type=int, default=2, help="our ranks, and APBS's threads")
    parser.add_argument("--small", action="store_true", help="only the coarsest runs on the ball")
    parser.add_argument("--out", type=Path, default=Path("results"))
    for peer in ("pbsa", "apbs"):
        parser.add_argument(f"--{peer}", default=peer, help="the program, if it is not on the path")
    args = parser.parse_args()
    args.pbsa = peers.installed(args.pbsa, "PBSA")
    args.apbs = peers.installed(args.apbs, "APBS")
    return args


def main():
    args = arguments()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        ball = jobs.write_pqr(folder / "ball.pqr", BALL), SALT, exact_energy(BALL, RADIUS, SALT)
        if args.small:
            cases = {"ball": Case(*ball, (0.8,), (), (0.5,))}
        else:
            # The reference solves come first, so that any compiling is done before the timed runs.
            cases = {
                "1AJJ": protein("1AJJ", (0.5, 0.33, 0.25), args.cores),
                "1a63": protein("1a63", (0.5, 0.33), args.cores),
                "ball": Case(*ball, (1.0, 0.65, 0.4), (), (0.5, 0.25, 0.16)),
            }
        tables = {name: list(compare(folder, case, args)) for name, case in cases.items()}
    for name, rows in tables.items():
        print(f"\n{name}: h or grid spacing, seconds, and relative errors of the {', '.join(ERRORS)}")
        for row in rows:
            errors = "".join(f"{row[error]:10.3%}" for error in ERRORS if error in row)
            print(f"{row['code']:16}{row['size']:6}{row['seconds']:7.1f}{errors}")
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "versus_peers.json").write_text(json.dumps(tables, indent=1))
    plot(tables, args.out / "versus_peers.png")


BALL = charged_ball(RADIUS)
jobs.leader_only()
main()
