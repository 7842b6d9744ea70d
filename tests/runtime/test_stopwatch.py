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


def test_the_peak_memory_includes_gmshs_process(mpirun, tmp_path):
    # The shell forks for the program, so that it does not inherit the peak of the tests.
    run = mpirun(1, "sh", "-c", 'python -c "$0" "$1"; true', WITH_GMSH, tmp_path / "cell.msh")
    own_kib, child_kib, peak_gb = map(float, run.stdout.split())
    assert abs(peak_gb * 1e9 / 1024 - own_kib - child_kib) < 0.2 * child_kib
