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
