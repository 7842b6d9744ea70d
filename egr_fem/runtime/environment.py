"""Starting and checking what egr_fem runs on: MPI and its launcher, PETSc, DOLFINx, and the threads."""

from __future__ import annotations

import ctypes
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from egr_fem.runtime.errors import InputError
from egr_fem.runtime.network import warn_of_faulty_network
from egr_fem.runtime.releases import DOLFINX_SERIES, require_release, warn_of_newer_dolfinx

if TYPE_CHECKING:
    from mpi4py import MPI

HOW_TO_INSTALL = (
    f"egr-fem needs DOLFINx {DOLFINX_SERIES[0]} to {DOLFINX_SERIES[-1]} with petsc4py, built for real "
    "numbers. In egr-fem's source folder, `make install` installs conda-forge's build; without conda, "
    "`pip install '.[wheels]'` works on x86-64 Linux"
)

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")

# Slurm comes last, since an mpirun inside a job step knows better how many ranks it started.
LAUNCHER_VARIABLES = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "MV2_COMM_WORLD_SIZE": "MV2_COMM_WORLD_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}
"""For each launcher: the variable that holds the number of ranks, and the one that holds the rank."""

MALLOC_BYTES = {-1: 128 * 2**20, -2: 16 * 2**20, -3: 32 * 2**20}
"""The values for glibc's `mallopt` of M_TRIM_THRESHOLD (−1), M_TOP_PAD (−2) and M_MMAP_THRESHOLD (−3)."""

INDEPENDENT = "EGR_FEM_INDEPENDENT"
"""If this variable is 1, each process that a launcher starts is a job of its own."""


def limit_threads() -> None:
    """Give one thread to each numerical library that loads from now on, unless the user set a count."""
    if not any(name in os.environ for name in THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def keep_freed_memory() -> None:
    """Let glibc reuse the memory of medium-sized arrays, instead of returning it to the system each time.

    This holds for the whole process, so only the command calls it.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for parameter, size in MALLOC_BYTES.items():
            mallopt(parameter, size)


def launched_as() -> tuple[int, int]:
    """Return this process's rank and the number of ranks as the launcher set them, without starting MPI."""
    if os.environ.get(INDEPENDENT) == "1":
        return 0, 1
    for size_name, rank_name in LAUNCHER_VARIABLES.items():
        size = os.environ.get(size_name, "")
        rank = os.environ.get(rank_name, "")
        if not size.isdecimal() or (size_name.startswith("SLURM") and _in_slurms_shell()):
            continue
        if not rank.isdecimal():
            return 0, int(size)
        return int(rank), int(size)
    return 0, 1


def _in_slurms_shell() -> bool:
    """Return whether this process was started from the shell of `srun --pty`, and not by srun itself.

    That shell is task 0 of its job step, and passes the step's variables on to each command typed into it.
    """
    is_the_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    return "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_PROCID", "0") == "0" and not is_the_task


def require_mpi() -> MPI.Intracomm:
    """Start MPI and return this job's ranks; refuse a launcher that started unconnected copies."""
    mpi = _started_mpi()
    world: MPI.Intracomm = mpi.COMM_SELF if os.environ.get(INDEPENDENT) == "1" else mpi.COMM_WORLD
    if world.size == 1 and (copies := launched_as()[1]) > 1:
        own = os.path.join(os.path.dirname(sys.executable), "mpirun")
        remedy = own if os.path.exists(own) else "the launcher of the MPI that mpi4py was built with"
        raise InputError(
            f"the launcher belongs to another MPI, and started {copies} separate copies instead of {copies} "
            f"ranks; use {remedy}. If each task is meant to run on its own, set {INDEPENDENT}=1"
        )
    return world


def _started_mpi() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "suspicious MPI execution environment")  # `require_mpi` says more.
        return _load("mpi4py.MPI")


def started_comm(comm: MPI.Comm | None) -> MPI.Comm:
    """Return `comm`, or all ranks if it is None, and start PETSc unless the calling program has done so.

    Collective over the returned communicator only.
    """
    mpi = _started_mpi()
    comm = require_mpi() if comm is None else comm
    if mpi.COMM_WORLD.size > 1:
        limit_threads()
    if comm.size > 1 and comm.rank == 0:
        warn_of_faulty_network(mpi.Get_library_version())
    if "petsc4py.PETSc" not in sys.modules:
        # Starting PETSc is collective over its world, so that is COMM_WORLD only if every rank calls us.
        world = mpi.COMM_WORLD if comm.size == mpi.COMM_WORLD.size else mpi.COMM_SELF
        with _loading("petsc4py"):
            import_module("petsc4py").init(["egr-fem", "-no_signal_handler"], comm=world)
    _require_real_doubles("PETSc", _load("petsc4py.PETSc").ScalarType)
    return comm


@cache
def require_dolfinx() -> None:
    """Load DOLFINx, or raise an error that says how to install it. Collective, unless PETSc has started."""
    if "petsc4py.PETSc" not in sys.modules:
        started_comm(None)
    require_dolfinx_series()


@cache
def require_dolfinx_series() -> None:
    """Refuse a DOLFINx that is too old or is built for other scalars, and warn once of an untested one."""
    dolfinx = _load("dolfinx")
    require_release("DOLFINx", dolfinx.__version__)
    _require_real_doubles("DOLFINx", dolfinx.default_scalar_type)
    if launched_as()[0] == 0:
        warn_of_newer_dolfinx(dolfinx.__version__)


def _require_real_doubles(library: str, scalar: type) -> None:
    if scalar.__name__ != "float64":
        kind = "complex" if scalar.__name__.startswith("complex") else "single-precision"
        raise InputError(f"this is a {kind} build of {library} ({scalar.__name__}). {HOW_TO_INSTALL}")


def admit_h5py() -> None:
    """Import h5py safely in a program that has imported `dolfinx.fem.petsc`.

    That module makes the symbols of PETSc's HDF5 global. The h5py from PyPI brings another HDF5, and fails
    to import unless it is told to prefer its own symbols.
    """
    if "dolfinx.fem.petsc" not in sys.modules or not hasattr(os, "RTLD_DEEPBIND"):
        return
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def versions() -> dict[str, str]:
    """Load DOLFINx, PETSc and MPI, and return their versions."""
    require_dolfinx()
    vendor, release = _load("mpi4py.MPI").get_vendor()
    return {
        "DOLFINx": _load("dolfinx").__version__,
        "PETSc": ".".join(map(str, _load("petsc4py.PETSc").Sys.getVersion())),
        "MPI": f"{vendor} {'.'.join(map(str, release))}",
    }


def _load(name: str) -> ModuleType:
    with _loading(name):
        return import_module(name)


@contextmanager
def _loading(name: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, RuntimeError) as problem:  # mpi4py raises the latter when it finds no MPI library
        cause = str(problem).partition("\n")[0]
        raise InputError(f"cannot load {name} ({cause}). {HOW_TO_INSTALL}") from problem
