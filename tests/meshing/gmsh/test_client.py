import os
import signal
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from egr_fem import InputError, NumericalError
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.runtime.environment import require_dolfinx


def writes_one_cell(gmsh, path, **more):
    cell = {
        "nodes": np.vstack([np.zeros(3), np.eye(3)]),
        "cells": np.arange(4)[None],
        "regions": np.array([1]),
    }
    gmsh.run("write", more | cell | {"names": {1: "solute"}, "path": str(path)}, 60)
    return path.exists()


def test_a_crash_becomes_an_error_and_the_next_job_runs(tmp_path):
    require_dolfinx()  # With PETSc started, writing to a dead child's pipe would end this process.
    with Gmsh() as gmsh:
        os.kill(gmsh.process.pid, signal.SIGSEGV)
        with pytest.raises(NumericalError, match="gmsh crashed"):
            writes_one_cell(gmsh, tmp_path / "a.msh")
        assert writes_one_cell(gmsh, tmp_path / "b.msh")
    assert gmsh.process.returncode is not None


def test_a_job_without_end_becomes_an_error(tmp_path):
    os.mkfifo(never_written := tmp_path / "pipe.msh")
    with Gmsh() as gmsh, pytest.raises(NumericalError, match="did not finish in 1 s"):
        gmsh.run("read", {"path": str(never_written)}, 1)


def test_the_child_ends_when_its_parent_is_gone():
    with Gmsh() as gmsh:
        gmsh.signal_writer.close()
        assert gmsh.process.wait(60) == 0


def test_a_job_may_be_longer_than_2_gib(tmp_path):
    with Gmsh(early=False) as gmsh:
        assert writes_one_cell(gmsh, tmp_path / "a.msh", ballast=bytes(2**31))


def test_a_gmsh_that_is_too_old_is_refused(tmp_path, monkeypatch):
    """The child gets the real gmsh, under the number of the release that makes wrong meshes."""
    real = find_spec("gmsh").origin
    (tmp_path / "gmsh.py").write_text(
        f"__file__ = {real!r}\nexec(open(__file__).read())\n__version__ = '4.13.0'\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "gmsh", raising=False)
    with Gmsh() as gmsh, pytest.raises(InputError, match="gmsh 4.13.0 is installed.* needs 4.13.1 or later"):
        writes_one_cell(gmsh, tmp_path / "a.msh")
