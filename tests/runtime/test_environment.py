"""Missing or unsuitable libraries and launchers are named, each in a process of its own."""

import os
from pathlib import Path

import pytest

import egr_fem
from egr_fem.runtime.environment import THREAD_VARIABLES, launched_as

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


@pytest.mark.parametrize(
    ("version", "code", "message"),
    [
        ("0.8.0", 1, "InputError: DOLFINx 0.8.0 is installed, and egr-fem needs 0.9 or later"),
        (
            "0.12.0.dev0",
            0,
            "Warning: egr-fem has been tested with DOLFINx 0.9, 0.10, 0.11, but not with 0.12",
        ),
    ],
)
def test_an_older_dolfinx_is_refused_and_a_newer_one_is_warned_of(mpirun, version, code, message):
    claim = f"from mpi4py import MPI; import dolfinx; dolfinx.__version__ = {version!r}"
    run = mpirun(1, "python", "-c", f"{claim}; {REQUIRE}")
    assert (run.returncode, run.stderr.count(message)) == (code, 1)


@pytest.mark.parametrize(
    ("variables", "launched"),
    [
        ({}, (0, 4)),
        ({"SLURM_PTY_PORT": "40000"}, (0, 1)),
        ({"SLURM_PTY_PORT": "40000", "SLURM_PROCID": "2"}, (2, 4)),
        ({"SLURM_PTY_PORT": "40000", "SLURM_TASK_PID": "own"}, (0, 4)),
        ({"SLURM_PTY_PORT": "40000", "OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}, (1, 2)),
    ],
    ids=["srun", "typed into its shell", "another task", "the task itself", "mpirun in its shell"],
)
def test_a_command_in_the_shell_of_srun_pty_is_a_job_of_its_own(monkeypatch, variables, launched):
    step = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_TASK_PID": str(os.getppid())}
    for name, value in (step | variables).items():
        monkeypatch.setenv(name, str(os.getpid()) if value == "own" else value)
    assert launched_as() == launched


@pytest.mark.parametrize("rank", "01")
def test_each_unconnected_copy_says_why_it_stops(mpirun, rank):
    variables = {"MV2_COMM_WORLD_SIZE": "2", "MV2_COMM_WORLD_RANK": rank}
    copy = mpirun(1, "egr-fem", "solve", "a.pqr", env=variables)
    assert copy.returncode == 2
    assert all(words in copy.stderr for words in ("2 separate copies", "mpirun", "EGR_FEM_INDEPENDENT=1"))
    mistyped = mpirun(1, "egr-fem", "solve", "a.pqr", "--slat", env=variables)
    assert (mistyped.returncode, "--slat" in mistyped.stderr) == (2, True)


def test_the_tasks_of_a_farm_each_solve_their_own_molecule(mpirun, tmp_path):
    for charge in (1, 2, 3):
        (tmp_path / f"{charge}.pqr").write_text(f"ATOM 1 X X 1 0.0 0.0 0.0 {charge}.0 2.0\n")
    task = "n=$((${PMI_RANK:-${OMPI_COMM_WORLD_RANK:-$SLURM_PROCID}} + 1)); "
    task += "egr-fem solve $n.pqr --h 1.3 --no-report --out $n"
    farm = {"EGR_FEM_INDEPENDENT": "1"}
    assert mpirun(2, "sh", "-c", task, cwd=tmp_path, env=farm).returncode == 0
    slurm = farm | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "2"}
    assert mpirun(1, "sh", "-c", task, cwd=tmp_path, env=slurm).returncode == 0
    energies = [egr_fem.load(tmp_path / name).solvation_energy for name in "123"]
    assert energies == pytest.approx([energies[0] * n**2 for n in (1, 2, 3)], rel=1e-3)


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
        "from egr_fem.runtime.environment import require_dolfinx, require_mpi, started_comm\n"
        "started_comm(None)\n"
        "if require_mpi().rank == 1: require_dolfinx()\n"
        "from petsc4py import PETSc\n"
        "PETSc.Sys.Print(PETSc.Vec().createMPI(10).getOwnershipRanges().tolist())"
    )
    run = mpirun(2, "python", "-c", code, timeout=120)
    assert (run.returncode, run.stdout) == (0, "[0, 5, 10]\n")
