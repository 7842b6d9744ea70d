import pytest

WITH_GMSH = """
import sys
import numpy as np
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.runtime.stopwatch import peak_memory_gb

cell = {"nodes": np.vstack([np.zeros(3), np.eye(3)]), "cells": np.arange(4)[None], "regions": np.array([1])}
with Gmsh() as gmsh:
    gmsh.run("write", cell | {"names": {1: "solute"}, "path": sys.argv[1]}, 60)
    for process in ("self", gmsh.process.pid):
        print(*(line.split()[1] for line in open(f"/proc/{process}/status") if line.startswith("VmHWM")))
print(peak_memory_gb())
"""

CPU_OF_GMSH = """
import resource, sys, time
from mpi4py import MPI
import numpy as np
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.runtime.stopwatch import Stopwatch

cell = {"nodes": np.vstack([np.zeros(3), np.eye(3)]), "cells": np.arange(4)[None], "regions": np.array([1])}
watch = Stopwatch(MPI.COMM_SELF, None)
before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
start = time.process_time()
with Gmsh() as gmsh:
    for _ in range(3):
        gmsh.run("write", cell | {"names": {1: "solute"}, "path": sys.argv[1]}, 60)
    print(watch.read()["cpu_seconds"]["total"] - (time.process_time() - start))
print(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
"""

LARGE_PARENT = """
import subprocess, sys
held = b"x" * 400_000_000
child = "from egr_fem.runtime.stopwatch import peak_memory_gb; print(peak_memory_gb())"
subprocess.run([sys.executable, "-c", child])
"""


def test_the_peak_memory_leaves_out_the_parent_process(mpirun):
    assert 0.01 < float(mpirun(1, "python", "-c", LARGE_PARENT).stdout) < 0.3


def test_the_peak_memory_includes_gmshs_process(mpirun, tmp_path):
    run = mpirun(1, "python", "-c", WITH_GMSH, tmp_path / "cell.msh")
    own_kib, child_kib, peak_gb = map(float, run.stdout.split())
    assert abs(peak_gb * 1e9 / 1024 - own_kib - child_kib) < 0.2 * child_kib


def test_the_cpu_time_includes_a_gmsh_that_is_still_running_once(mpirun, tmp_path):
    counted, whole = map(float, mpirun(1, "python", "-c", CPU_OF_GMSH, tmp_path / "cell.msh").stdout.split())
    assert counted == pytest.approx(whole, rel=0.4)
