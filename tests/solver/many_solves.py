"""A program that solves again and again, and prints what it holds early and at the end, as JSON.

python many_solves.py FOLDER
"""

import json
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import egr_fem

WORLD = MPI.COMM_WORLD
MEDIA = [egr_fem.Medium(salt=0.5), egr_fem.Medium(4, 60, salt=1.0), egr_fem.Medium(salt=0.5, nonlinear=True)]

MOST_COMMUNICATORS = 2100
"""Just above what MPICH can have at once."""


def spare_communicators():
    copies = []
    with suppress(MPI.Exception):
        while len(copies) < MOST_COMMUNICATORS:
            copies.append(MPI.COMM_SELF.Dup())
    for copy in copies:
        copy.Free()
    return len(copies)


def petsc_objects():
    """Return how many of them live, from the table of creations and destructions in PETSc's log."""
    path = Path(sys.argv[1], "petsc.log")
    viewer = PETSc.Viewer().createASCII(str(path))
    PETSc.Log.view(viewer)
    viewer.destroy()
    WORLD.Barrier()
    table = path.read_text().partition("Creations")[2].partition("=====")[0]
    WORLD.Barrier()
    counts = re.findall(r"(\d+) +(\d+)$", table, re.MULTILINE)
    assert counts, "PETSc's log has no table of objects"
    return sum(int(made) - int(freed) for made, freed in counts)


def holdings():
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return {
        "petsc": petsc_objects(),
        "communicators": -WORLD.allreduce(spare_communicators(), MPI.MIN),
        "megabytes": WORLD.allreduce(pages * resource.getpagesize() / 1e6, MPI.MAX),
    }


def growth(solve, warming, count):
    """Return the growth of the holdings over `count` calls after the first few, and their meshes' origins."""
    for step in range(warming):
        solve(step)
    before = holdings()
    origins = {solve(warming + step).effort.mesh for step in range(count)}
    after = holdings()
    return {name: after[name] - before[name] for name in before} | {"meshes": sorted(origins)}


def other_charges(step):
    ion = egr_fem.Atoms([[0, 0, 0]], [1 - step % 5 / 10], [2])
    return solver.solve(ion, MEDIA[step // 4 % 3])


def other_radii(step):
    ion = egr_fem.Atoms([[0, 0, 0]], [1], [2.1 + step / 1000])
    if step % 2:
        return egr_fem.solve(ion, MEDIA[step % 3], **options)
    return solver.solve(ion, MEDIA[step % 3])


PETSc.Log.begin()
options = {"h": 1.6, "regularization": "harmonic", "forces": True}
with egr_fem.Solver(**options) as solver:
    found = {"kept": growth(other_charges, 12, 204), "made": growth(other_radii, 6, 24)}
if WORLD.rank == 0:
    print(json.dumps(found))
