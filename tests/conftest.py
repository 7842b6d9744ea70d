"""Fixtures for tests that run on several ranks, or that start programs of their own."""

import gc
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import h5py  # noqa: F401  PyPI's build cannot load after dolfinx.fem.petsc, which some tests import.
import pytest
from hypothesis import settings

from egr_fem.runtime.environment import limit_threads

limit_threads()
# The tests start more ranks than there are cores, so Open MPI must allow that and share the cores out.
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "true")
# Its ranks share one host here, and it would complain of a machine whose network leads nowhere.
os.environ.setdefault("OMPI_MCA_btl", "self,sm")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

WORLD = MPI.COMM_WORLD

LAUNCHERS_NOTICE = re.compile(r"^-{70,}\nprterun detected .*?^-{70,}\n", re.DOTALL | re.MULTILINE)
"""Open MPI adds this to the error stream of a job whose exit code is not zero."""


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """End the job at a failure on any rank, since the others may be waiting for that rank."""
    report = yield
    if report.failed and WORLD.size > 1:
        text = f"\nFAILED on rank {WORLD.rank} of {WORLD.size}: {item.nodeid}\n{report.longreprtext}\n"
        with item.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(text, file=sys.stderr, flush=True)
            WORLD.Abort(1)
    return report


def pytest_collection_finish():
    """Hide the libraries' objects from the garbage collector, which would scan them after every test."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _in_step(request):
    """Free PETSc and MPI objects on all ranks at once, since freeing them is collective."""
    yield
    if WORLD.size > 1 and request.node.get_closest_marker("parallel"):
        gc.collect()
        WORLD.Barrier()


@pytest.fixture
def shared_path():
    """Give an empty folder that is the same on every rank."""
    folder = Path(WORLD.bcast(tempfile.mkdtemp(prefix="egr-fem-test-") if WORLD.rank == 0 else None))
    yield folder
    WORLD.Barrier()
    if WORLD.rank == 0:
        shutil.rmtree(folder)


@pytest.fixture(scope="session")
def md_program():
    """Give `find(name)`, which returns the path of an AmberTools or GROMACS program such as tleap or gmx.

    It looks in the environment that `make test` installs, then in $AMBERHOME/bin, then on the path. A test
    is skipped if the program is absent, except under `make test`, where it fails.
    """
    folders = [Path(sys.prefix, "md", "bin")]
    if "AMBERHOME" in os.environ:
        folders.append(Path(os.environ["AMBERHOME"], "bin"))
    path = os.pathsep.join([*map(str, folders), os.environ["PATH"]])

    def find(name):
        program = shutil.which(name, path=path)
        if program is None:
            give_up = pytest.fail if os.environ.get("EGR_FEM_TEST_TOOLS") == "required" else pytest.skip
            give_up(f"{name} is not installed; `make install-dev` installs AmberTools and GROMACS")
        return Path(program)

    return find


@pytest.fixture(scope="session")
def mpirun():
    """Give `run(ranks, *command, timeout=300, cwd=None, env=None)`, which returns a CompletedProcess.

    `python` and `egr-fem` are this environment's. One rank runs without the launcher, `env` adds to
    the variables, and the output is text. For serial tests only: MPI jobs do not nest.
    """

    def run(ranks, *command, timeout=300, cwd=None, env=None):
        words = [str(word) for word in (*(("mpirun", "-n", ranks) if ranks > 1 else ()), *command)]
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        # Ranks that wait sleep, since other tests run beside them.
        variables = os.environ | {"PATH": path, "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"} | (env or {})
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(words, cwd=cwd, env=variables, text=True, process_group=0, **pipes) as job:
            try:
                out, err = job.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                pytest.fail(f"no end after {timeout} s: {' '.join(words)}")
            finally:
                if job.poll() is None:
                    os.killpg(job.pid, signal.SIGTERM)
        return subprocess.CompletedProcess(words, job.returncode, out, LAUNCHERS_NOTICE.sub("", err))

    return run
