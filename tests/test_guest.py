"""The library inside another program, and on a machine that lacks things."""

from dataclasses import asdict, replace

from mpi4py import MPI

import numpy as np
import pytest

import egr_fem
from egr_fem import Atoms, InputError, Medium

WORLD = MPI.COMM_WORLD
START = "import egr_fem; ion = egr_fem.Atoms([[0, 0, 0]], [1], [2])\n"
NONLINEAR = f"""{START}medium = egr_fem.Medium(salt=0.1, nonlinear=True)
print(egr_fem.solve(ion, medium, h=1.3, degree=1).solvation_energy < 0)"""


def test_the_host_keeps_its_signals(mpirun):
    code = """
import os, signal
signal.signal(signal.SIGTERM, lambda *_: print("terminated"))
egr_fem.solve(ion, h=1.3)
signal.raise_signal(signal.SIGTERM)
reader, writer = os.pipe()
os.close(reader)
try:
    os.write(writer, b"x")
except BrokenPipeError:
    print("broken")
"""
    assert mpirun(1, "python", "-c", START + code).stdout.split() == ["terminated", "broken"]


def test_some_ranks_may_solve_without_the_others_and_then_all_together(mpirun):
    code = """
from mpi4py import MPI
world = MPI.COMM_WORLD
some = world.Split(world.rank > 0)
first = egr_fem.solve(ion, h=1.3, comm=some).solvation_energy if world.rank else 0.0
first = world.allreduce(first) / 2
some.Free()
second = egr_fem.solve(ion, h=1.3, comm=MPI.COMM_SELF).solvation_energy
third = egr_fem.solve(ion, h=1.3).solvation_energy
world.rank or print(abs(first / third - 1) < 1e-6, abs(second / third - 1) < 1e-6)
"""
    done = mpirun(3, "python", "-c", START + code, timeout=120)
    assert (done.returncode, done.stdout) == (0, "True True\n"), done.stderr


@pytest.mark.parallel
def test_a_field_that_every_rank_holds_whole_counts_once():
    atoms = Atoms([[0, 0, 0], [2, 0, 0]], [1, -0.5], [2, 1.5])
    alone = egr_fem.solve(atoms, h=1.2, forces=True, comm=MPI.COMM_SELF)
    np.testing.assert_allclose(
        egr_fem.atom_forces(alone.field, atoms, Medium()).total, alone.forces.total, atol=1e-9
    )
    twice = replace(alone.field, areas=2 * alone.field.areas * (WORLD.rank == 0))
    with pytest.raises(InputError, match="2 times"):
        egr_fem.atom_forces(twice, atoms, Medium())


def test_a_medium_can_be_replaced_in_any_part():
    medium = Medium(kappa=0.1)
    assert replace(medium, eps_solute=4) == Medium(4, kappa=0.1)
    assert replace(medium, salt=0.3) == Medium(salt=0.3)
    assert replace(medium, kappa=0.2) == Medium(kappa=0.2)
    assert replace(medium, ions=[(2, 0.1), (-1, 0.2)]) == Medium(ions=[(2, 0.1), (-1, 0.2)])
    assert replace(medium, eps_solvent=20) == Medium(2, 20, ions=medium.ions)
    assert replace(Medium(), kappa=0.1) == medium
    assert replace(medium, kappa=0.0) == Medium()
    assert not any(name.startswith("_") for name in asdict(medium))
    with pytest.raises(InputError, match="conflict"):
        replace(medium, salt=0.3, kappa=0.2)


def test_the_nonlinear_equation_needs_no_c_compiler(mpirun, tmp_path):
    assert mpirun(1, "python", "-c", NONLINEAR, env={"CC": "absent"}).stdout == "True\n"


@pytest.mark.parametrize(
    "before",
    [NONLINEAR, START + "from mpi4py import MPI; import dolfinx.fem.petsc; egr_fem.read(pqr, select='all')"],
    ids=["after our forms", "after the host's"],
)
def test_h5py_loads_beside_petscs_own_hdf5(mpirun, tmp_path, before):
    (tmp_path / "ion.pqr").write_text("ATOM 1 X X 1 0.0 0.0 0.0 1.0 2.0\n")
    code = f"pqr = 'ion.pqr'\n{before}\nimport h5py\n"
    code += "print(h5py.File('a.h5', 'w').create_dataset('a', data=[7])[0])"
    done = mpirun(1, "python", "-c", code, cwd=tmp_path)
    assert done.stdout.split()[-1:] == ["7"], done.stderr
