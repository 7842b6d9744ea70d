"""Error against time, beside APBS on the same cores: charges in a ball, and the protein 1AJJ.

python demos/versus_apbs.py

Needs Debian's apbs and apbs-data. This script starts the jobs itself, and times each from file to result.
APBS's gradient is PPR on its grid's nodes in the solvent, and that step's time is not charged to it.
"""

import argparse
import json
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from study import jobs
from study.ball import exact_energy, exact_gradient, spread_directions

import egr_fem

RADIUS = 6.0
SALT = egr_fem.Medium(2, 80, salt=0.15)
WATER = egr_fem.Medium(1, 80)
AJJ = jobs.EXAMPLES / "bem/test_proteins/1ajj.pqr"
AJJ_ENERGY = -1134.8
"""kcal/mol, from degree 3 at h = 0.45; APBS at 0.18 Å with sdens 200 gives −1135.3."""


def charged_ball(count=40):
    """Return a ball with charges that lie, as in a protein, 1.2 Å deep or more."""
    rng = np.random.default_rng(0)
    positions = spread_directions(count) * (RADIUS - 1.2) * rng.uniform(0.1, 1, (count, 1)) ** (1 / 3)
    return egr_fem.Atoms(
        np.vstack([np.zeros(3), positions.round(6)]),
        [0, *rng.uniform(-0.6, 0.6, count).round(6)],
        [RADIUS] + [0] * count,
    )


def apbs(folder, molecule, medium, spacing, sdens, cores):
    """Return APBS's solvation energy and wall time; with salt it also writes its potential."""
    atoms = egr_fem.read_pqr(molecule)
    # Its multigrid takes 32 k + 1 points. Some 4 Å of solvent on each side are enough.
    extent = np.ptp(atoms.positions, axis=0).clip(2 * atoms.radii.max()) + 8
    points = 32 * np.ceil(extent / spacing / 32).astype(int) + 1
    common = (
        f"mg-manual dime {' '.join(map(str, points))} grid {f'{spacing} ' * 3} gcent mol 1 mol 1 "
        f"lpbe bcfl mdh pdie {medium.eps_solute} chgm spl0 srfm smol srad 1.4 swin 0.3 sdens {sdens} "
        f"temp {medium.temperature} calcenergy total calcforce no"
    )
    ions = "".join(f" ion charge {z} conc {c} radius 0" for z, c in medium.ions)
    output = " write pot dx wet" if medium.ions else ""
    wet = f"{common} sdie {medium.eps_solvent}{ions}{output}"
    dry = f"{common} sdie {medium.eps_solute}"
    script = f"read mol pqr {molecule} end\nelec name wet {wet} end\nelec name dry {dry} end\n"
    (folder / "apbs.in").write_text(script + "print elecEnergy wet - dry end\nquit\n")
    process, wall = jobs.timed(["apbs", "apbs.in"], cwd=folder, threads=cores)
    if not (energy := re.search(r"Global net ELEC energy = (\S+)", process.stdout)):
        sys.exit(f"APBS failed: {process.stderr}")
    return float(energy[1]) / 4.184, wall


def apbs_gradient(folder, spacing, targets):
    """Fit quadratics to the nodes of APBS's potential from one spacing outside, which suits it best."""
    head, data = next(folder.glob("wet*.dx")).read_text().split("data follows")
    shape = [int(n) for n in re.search(r"counts (.*)", head)[1].split()]
    origin = np.array(re.search(r"origin (.*)", head)[1].split(), float)
    nodes = origin + spacing * np.indices(shape).reshape(3, -1).T
    values = SALT.kt * np.array(data.split()[: len(nodes)], float)
    near = np.abs(np.linalg.norm(nodes, axis=1) - RADIUS - 4 * spacing) < 3 * spacing
    return egr_fem.recover_points(nodes[near], values[near], targets, BALL, method="ppr", neighbors=35)[1]


def gradient_error(points, gradient):
    exact = exact_gradient(points, BALL, RADIUS, SALT)
    return float(np.linalg.norm(gradient - exact) / np.linalg.norm(exact))


def compare(folder, molecule, medium, energy, sizes, spacings, cores):
    """Yield a row for each run; the first of ours is run twice, since it may compile."""
    flags = ("--eps-solute", medium.eps_solute, "--kappa", medium.kappa)
    for run, h in enumerate((sizes[0], *sizes)):
        summary = jobs.solved(molecule, *flags, "--h", h, ranks=cores, out=folder / "ours")
        row = {
            "code": "egr-fem",
            "size": h,
            "seconds": summary["wall"],
            "energy": abs(summary["solvation_energy"] / energy - 1),
        }
        if medium is SALT:
            table = np.genfromtxt(folder / "ours/surface.csv", delimiter=",", names=True)
            row["gradient"] = gradient_error(
                *(np.column_stack([table[p + a] for a in "xyz"]) for p in ("", "grad_solvent_"))
            )
        if run:
            yield row
    for sdens in (10, 200):
        for spacing in spacings:
            found, wall = apbs(folder, molecule, medium, spacing, sdens, cores)
            row = {
                "code": f"APBS, sdens {sdens}",
                "size": spacing,
                "seconds": wall,
                "energy": abs(found / energy - 1),
            }
            if medium is SALT:
                targets = RADIUS * spread_directions(3000)
                row["gradient"] = gradient_error(targets, apbs_gradient(folder, spacing, targets))
            yield row


def plot(tables, path):
    panels = [
        (name, error) for name, rows in tables.items() for error in ("energy", "gradient") if error in rows[0]
    ]
    figure = Figure(figsize=(4.4 * len(panels), 4), layout="constrained")
    for axes, (name, error) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        for code in dict.fromkeys(row["code"] for row in tables[name]):
            axes.loglog(
                *np.transpose([(r["seconds"], r[error]) for r in tables[name] if r["code"] == code]),
                "o-",
                label=code,
            )
        axes.set(xlabel="seconds from file to result", ylabel="relative error", title=f"{name}: {error}")
        axes.grid(alpha=0.3, which="both")
        axes.legend(fontsize="small")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cores", type=int, default=2, help="our ranks, and APBS's threads")
    parser.add_argument("--small", action="store_true", help="only the coarsest runs on the ball")
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        ball = jobs.write_pqr(folder / "ball.pqr", BALL), SALT, exact_energy(BALL, RADIUS, SALT)
        cases = {"ball": (*ball, (0.8,), (0.5,))}
        if not args.small:
            cases = {
                "ball": (*ball, (1.0, 0.65, 0.4), (0.5, 0.25, 0.16)),
                "1AJJ": (AJJ, WATER, AJJ_ENERGY, (1.0, 0.8, 0.65, 0.5), (0.5, 0.33, 0.25)),
            }
        tables = {name: list(compare(folder, *case, args.cores)) for name, case in cases.items()}
    for name, rows in tables.items():
        print(f"\n{name}: h or grid spacing, seconds, and relative errors of the energy and the gradient")
        for row in rows:
            errors = "".join(f"{row[error]:10.3%}" for error in ("energy", "gradient") if error in row)
            print(f"{row['code']:16}{row['size']:6}{row['seconds']:7.1f}{errors}")
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "versus_apbs.json").write_text(json.dumps(tables, indent=1))
    plot(tables, args.out / "versus_apbs.png")


BALL = charged_ball()
jobs.leader_only()
main()
