"""What egr_fem needs around it: MPI with its own launcher, DOLFINx, and a core for each rank."""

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

if TYPE_CHECKING:
    from mpi4py import MPI

DOLFINX_SERIES = "0.11"

HOW_TO_INSTALL = (
    f"egr-fem needs DOLFINx {DOLFINX_SERIES} with petsc4py, built for real numbers. On x86-64 Linux, run "
    "`pip install '.[wheels]'` in egr-fem's source folder; elsewhere, install egr-fem into an environment "
    f"made by `conda install -c conda-forge fenics-dolfinx={DOLFINX_SERIES} mpich`"
)

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")

# Slurm comes last, since an mpirun inside a job step knows better how many ranks it started.
LAUNCHER_VARIABLES = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "MV2_COMM_WORLD_SIZE": "MV2_COMM_WORLD_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}

MALLOC_BYTES = {-1: 128 * 2**20, -2: 16 * 2**20, -3: 32 * 2**20}
"""By glibc's numbers: what may lie free atop the heap, the heap's step, and the largest block within it."""

INDEPENDENT = "EGR_FEM_INDEPENDENT"
"""If this variable is 1, each process that a launcher starts is a job of its own."""


def limit_threads() -> None:
    """Give one thread to each numerical library that loads from now on, unless the user set a count."""
    if not any(name in os.environ for name in THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def keep_freed_memory() -> None:
    """Let glibc reuse the memory of middling arrays, and not fetch it from the system anew for each.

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
        if not size.isdecimal():
            continue
        if not rank.isdecimal():
            return 0, int(size)
        return int(rank), int(size)
    return 0, 1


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
    """Return `comm` or all ranks, having started PETSc if the host has not. Collective over those alone."""
    mpi = _started_mpi()
    comm = require_mpi() if comm is None else comm
    if mpi.COMM_WORLD.size > 1:
        limit_threads()
    if "petsc4py.PETSc" not in sys.modules:
        # PETSc starts on its world together, so that can be MPI's only if all ranks are sure to come.
        world = mpi.COMM_WORLD if comm.size == mpi.COMM_WORLD.size else mpi.COMM_SELF
        with _loading("petsc4py"):
            import_module("petsc4py").init(["egr-fem", "-no_signal_handler"], comm=world)
    scalar = _load("petsc4py.PETSc").ScalarType.__name__
    if scalar != "float64":
        raise InputError(f"PETSc is built for {scalar}. {HOW_TO_INSTALL}")
    return comm


@cache
def require_dolfinx() -> None:
    """Load DOLFINx, and say how to get it if it will not do. Collective, unless PETSc has started."""
    if "petsc4py.PETSc" not in sys.modules:
        started_comm(None)
    require_dolfinx_series()


def require_dolfinx_series() -> None:
    """Refuse a DOLFINx whose interface is not the one that we are written for."""
    version = _load("dolfinx").__version__
    # The dots keep a series such as 0.1 from matching 0.11.
    if not f"{version}.".startswith(f"{DOLFINX_SERIES}."):
        raise InputError(f"DOLFINx {version} is installed. {HOW_TO_INSTALL}")


def admit_h5py() -> None:
    """Load h5py so that it keeps to its own HDF5, if dolfinx.fem.petsc has made PETSc's visible to all."""
    if "dolfinx.fem.petsc" not in sys.modules or not hasattr(os, "RTLD_DEEPBIND"):
        return
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def versions() -> dict[str, str]:
    """Return the versions of DOLFINx, PETSc and MPI, which this loads."""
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
