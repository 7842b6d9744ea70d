"""Running and timing whole commands, start-up included, for demos that start their own MPI jobs."""

import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BIN = Path(sys.executable).parent
EXAMPLES = Path("/usr/share/apbs/examples")
"""The folder of the example molecules in Debian's package apbs-data."""

MPIRUN = f"{shlex.quote(str(BIN / 'mpirun')) if (BIN / 'mpirun').exists() else 'mpirun'} -n"

RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")
"""Launchers put a process's rank in these variables. Asking MPI would start it, and jobs do not nest."""

JOB_VARIABLES = re.compile(r"PMI_|HYDRA_|PRTE_LAUNCHED|(OMPI|PMIX)_(?!MCA_|ALLOW_)")
"""This matches the variables that tie a process to its MPI job, but not a user's settings for Open MPI."""


def leader_only():
    """End all ranks but the first, if the demo itself was started under mpirun."""
    if any(os.environ.get(name, "0") != "0" for name in RANK_VARIABLES):
        sys.exit()
    if "OMPI_COMM_WORLD_RANK" in os.environ and hasattr(os, "sched_setaffinity"):
        # Open MPI binds each rank to one core, and the jobs that this process starts would inherit that.
        os.sched_setaffinity(0, os.sched_getaffinity(os.getppid()))


def timed(command, *, cwd=None, threads=1, timeout=3600):
    """Run a command as a job of its own; return the finished process and its wall time."""
    variables = {name: value for name, value in os.environ.items() if not JOB_VARIABLES.match(name)}
    start = time.perf_counter()
    process = subprocess.run(
        ["timeout", str(timeout), *map(str, command)],
        cwd=cwd,
        env=variables | {"OMP_NUM_THREADS": str(threads)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    return process, time.perf_counter() - start


def egr_fem_command(*words, ranks=2, launcher=MPIRUN):
    """Run egr-fem; return the finished process and its wall time."""
    return timed([*shlex.split(launcher), ranks, BIN / "egr-fem", *words])


def solved(molecule, *flags, out=None, **launch):
    """Return the summary of a solve, with its wall time as "wall"."""
    with tempfile.TemporaryDirectory(dir=".", prefix=".solve-") as scratch:
        folder = Path(out or scratch)
        process, wall = egr_fem_command("solve", molecule, "--out", folder, *flags, **launch)
        if process.returncode:
            sys.exit(process.stderr)
        return json.loads((folder / "summary.json").read_text()) | {"wall": wall}


def write_pqr(path, atoms):
    """Write atoms without their names, and return the path."""
    rows = enumerate(zip(atoms.positions, atoms.charges, atoms.radii, strict=True), 1)
    path.write_text(
        "".join(
            f"ATOM {n} X MOL 1 {x:.6f} {y:.6f} {z:.6f} {q:.6f} {r:.6f}\n" for n, ((x, y, z), q, r) in rows
        )
    )
    return path
