"""Strong and weak scaling over any numbers of ranks, on meshes that the ranks refine together.

python demos/benchmarks/scaling.py --ranks 1 2 4 8

Strong scaling solves one problem. Weak scaling keeps the cells of a rank about the same: it takes a copy of
the molecule for each rank, and one more refinement in place of every eight copies. So the mesh that is made
before refinement stays small on any number of ranks. This script starts the MPI jobs itself. With
`--refine 0` and few ranks the study includes meshing, whose work the ranks share as well.

The second table gives each stage's CPU time on its busiest rank. It stays meaningful when there are more
ranks than cores, and is then what the stage would take on real cores if communication cost nothing.
"""

import argparse
import json
import math
import operator
import os
from functools import reduce
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from study import jobs

import egr_fem

MESHES = Path(__file__).parents[2] / "meshes"
STAGES = ("mesh", "solve", "recover", "forces")
PER_RANK = ("facets_per_rank", "halo_per_rank", "neighbors_per_rank", "memory_gb_per_rank")
KEPT = ("ranks", "atoms", "dofs", "solvation_energy", "iterations", "memory_gb", *PER_RANK)
GAP = 6.0
"""The gap between the copies in Å. It is wide enough that no probe touches two of them."""


def copies(atoms, count):
    """Return copies of a molecule on a cubic lattice."""
    side = math.ceil(count ** (1 / 3) - 1e-9)
    cell = np.ptp(atoms.positions, axis=0) + 2 * atoms.radii.max() + GAP
    shifts = cell * np.indices((side,) * 3).reshape(3, -1).T[:count]
    return reduce(
        operator.add, (egr_fem.Atoms(atoms.positions + s, atoms.charges, atoms.radii) for s in shifts)
    )


def weak_problem(ranks):
    """Return the copies and the further refinements that make about `ranks` times the cells of one."""
    refinements = (ranks.bit_length() - 1) // 3
    return round(ranks / 8**refinements), refinements


def measure(args, ranks, count, refinements):
    """Return the figures of the fastest of the repeated solves of `count` copies."""
    count *= args.copies
    atoms = copies(egr_fem.read_pqr(args.molecule), count)
    molecule = jobs.write_pqr(args.out / f"{args.molecule.stem}-x{count}.pqr", atoms)
    refine = args.refine + refinements
    flags = ("--h", args.h, "--refine", refine, "--salt", 0.15, "--forces", "--no-report")
    runs = [jobs.solved(molecule, *flags, ranks=ranks, launcher=args.launcher) for _ in range(args.repeats)]
    # Memory is taken from the last run, since the first may also compile kernels.
    row = {name: runs[-1][name] for name in KEPT}
    times = {
        kind: {stage: min(run[kind][stage] for run in runs) for stage in STAGES}
        for kind in ("seconds", "cpu_seconds")
    }
    return row | {"refine": refine} | times


def work_figures(row, first):
    """Return the CPU seconds on the busiest rank, and the speed-up per DOF over the first row."""
    cpu = row["cpu_seconds"]
    speed = row["dofs"] / sum(cpu.values()) / (first["dofs"] / sum(first["cpu_seconds"].values()))
    stages = {stage: f"{cpu[stage]:.2f}" for stage in STAGES}
    return {"ranks": row["ranks"], **stages, "sum": f"{sum(cpu.values()):.2f}", "speed-up": f"{speed:.1f}"}


def print_table(title, table):
    print(f"\n{title}", "  ".join(f"{column:>7}" for column in table[0]), sep="\n")
    for row in table:
        print("  ".join(f"{value:>{max(7, len(column))}}" for column, value in row.items()))


def figures(row, first):
    """Return a row of the table. Efficiency is (DOFs per rank and second) / (the same in the first row)."""
    facets = row["facets_per_rank"]
    work = row["dofs"] / row["ranks"] / (first["dofs"] / first["ranks"])
    efficiency = {s: f"{work * first['seconds'][s] / row['seconds'][s]:.0%}" for s in ("solve", "recover")}
    return {
        "ranks": row["ranks"],
        "atoms": row["atoms"],
        "refine": row["refine"],
        "DOFs": row["dofs"],
        **{f"{stage} s": f"{row['seconds'][stage]:.2f}" for stage in STAGES},
        **{f"{stage} eff.": text for stage, text in efficiency.items()},
        "GB": f"{max(row['memory_gb'].values()):.2f}",
        "iterations": row["iterations"],
        "imbalance": f"{max(facets) / np.mean(facets):.2f}",
        "largest halo": max(row["halo_per_rank"]),
        "neighbours": max(row["neighbors_per_rank"]),
    }


def plot(studies, path):
    panels = {
        "seconds": lambda row: row["seconds"],
        "CPU s, busiest rank": lambda row: row["cpu_seconds"],
        "peak GB of a rank": lambda row: {
            "rank 0": row["memory_gb_per_rank"][0],
            "most": max(row["memory_gb_per_rank"]),
            "least": min(row["memory_gb_per_rank"]),
        },
        "iterations": lambda row: {"CG": row["iterations"]},
        "on the busiest rank": lambda row: {
            "facets": max(row["facets_per_rank"]),
            "halo": max(row["halo_per_rank"]),
        },
    }
    figure = Figure(figsize=(17, 3.6 * len(studies)), layout="constrained")
    for line, (name, rows) in zip(
        figure.subplots(len(studies), len(panels), squeeze=False), studies.items(), strict=True
    ):
        ranks = [row["ranks"] for row in rows]
        for axes, (label, curves) in zip(line, panels.items(), strict=True):
            for curve in curves(rows[0]):
                axes.plot(ranks, [curves(row)[curve] for row in rows], "o-", label=curve)
            axes.set(xscale="log", xlabel="ranks", title=f"{name}: {label}", ylim=(0, None))
            axes.set_xticks(ranks, ranks)
            axes.minorticks_off()
            axes.legend(fontsize="small")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--study", nargs="+", choices=["strong", "weak"], default=["strong", "weak"])
    parser.add_argument("--molecule", type=Path, default=MESHES / "peptide.pqr")
    parser.add_argument("--h", type=float, default=1.0, help="edge length before refinement, Å")
    parser.add_argument("--refine", type=int, default=1, help="refinements of the smallest problem")
    parser.add_argument("--repeats", type=int, default=2, help="runs of each solve; the first may compile")
    parser.add_argument("--launcher", default=jobs.MPIRUN, help="the command before the number of ranks")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument(
        "--copies", type=int, default=1, help="copies of the molecule in the smallest problem"
    )
    parser.add_argument("--small", action="store_true", help="a small run, to try the demo")
    if parser.parse_args().small:
        parser.set_defaults(molecule=MESHES / "amino_acids/ASP.pqr", h=1.4, repeats=1)
    args = parser.parse_args()
    # MPICH's and Open MPI's ranks then give up their core while they wait, instead of spinning.
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
    args.out.mkdir(parents=True, exist_ok=True)
    studies = {
        name: [measure(args, n, *weak_problem(n if name == "weak" else 1)) for n in args.ranks]
        for name in args.study
    }
    for name, rows in studies.items():
        print_table(f"{name} scaling", [figures(row, rows[0]) for row in rows])
        print_table("CPU seconds on the busiest rank", [work_figures(row, rows[0]) for row in rows])
        for row in rows:
            print(
                f"peak GB of each of {row['ranks']} ranks:",
                *(f"{gb:.2f}" for gb in row["memory_gb_per_rank"]),
            )
    (args.out / "scaling.json").write_text(json.dumps(studies, indent=1))
    plot(studies, args.out / "scaling.png")


jobs.leader_only()
main()
