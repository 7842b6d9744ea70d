"""Missing or unsuitable libraries and launchers are named, each in a process of its own."""

from pathlib import Path

import pytest

from egr_fem.runtime.environment import THREAD_VARIABLES

ROOT = Path(__file__).parents[2]
REQUIRE = "from egr_fem.runtime.environment import require_dolfinx; require_dolfinx()"


def without(package, code):
    """Return a command that runs code in a Python that cannot import the package."""
    return "python", "-c", f"import sys; sys.modules[{package!r}] = None; {code}"


@pytest.mark.parametrize("package", ["mpi4py", "dolfinx"])
def test_a_missing_library_comes_with_the_way_to_get_it(mpirun, package):
    message = mpirun(1, *without(package, REQUIRE)).stderr.splitlines()[-1]
    assert f"InputError: cannot load {package}" in message
    assert "[wheels]" in message and "conda" in message


@pytest.mark.parametrize(
    ("package", "molecule", "remedy"),
    [("pdb2pqr", "a.pdb", "pip install pdb2pqr"), ("plotly", ROOT / "meshes/peptide.pqr", "--no-report")],
)
def test_the_command_names_a_missing_package_before_it_solves(mpirun, tmp_path, package, molecule, remedy):
    (tmp_path / "a.pdb").touch()
    command = "from egr_fem.cli import main; sys.exit(main())"
    run = mpirun(1, *without(package, command), "solve", molecule, cwd=tmp_path)
    assert run.returncode == 2
    assert remedy in run.stderr


def test_another_dolfinx_series_is_refused(mpirun, tmp_path):
    (tmp_path / "dolfinx.py").write_text('__version__ = "0.110.0"')
    run = mpirun(1, "python", "-c", REQUIRE, env={"PYTHONPATH": str(tmp_path)})
    assert "DOLFINx 0.110.0 is installed. egr-fem needs DOLFINx 0.11 " in run.stderr


def test_the_launcher_of_another_mpi_is_refused_once(mpirun):
    copies = [{"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": rank} for rank in "01"]
    first, second = (mpirun(1, "egr-fem", "solve", "a.pqr", env=variables) for variables in copies)
    assert first.returncode == 2
    assert "2 separate copies" in first.stderr and "mpirun" in first.stderr
    assert second.stderr == ""


@pytest.mark.parametrize(("given", "expected"), [([], "1 1"), (["OMP_NUM_THREADS=3"], "3 None")])
def test_one_thread_is_the_default_only(mpirun, given, expected):
    code = (
        "import os; from egr_fem.runtime.environment import limit_threads; limit_threads();"
        "print(*map(os.getenv, ['OMP_NUM_THREADS', 'OPENBLAS_NUM_THREADS']))"
    )
    unset = [f"--unset={name}" for name in THREAD_VARIABLES]
    assert mpirun(1, "env", *unset, *given, "python", "-c", code).stdout.strip() == expected


def test_one_rank_may_load_dolfinx_once_all_have_started_petsc(mpirun):
    code = (
        "from egr_fem.runtime.environment import require_dolfinx, require_mpi, require_petsc\n"
        "require_petsc()\n"
        "if require_mpi().rank == 1: require_dolfinx()\n"
        "from petsc4py import PETSc\n"
        "PETSc.Sys.Print(PETSc.Vec().createMPI(10).getOwnershipRanges().tolist())"
    )
    run = mpirun(2, "python", "-c", code, timeout=120)
    assert (run.returncode, run.stdout) == (0, "[0, 5, 10]\n")
