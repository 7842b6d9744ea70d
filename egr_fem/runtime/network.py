"""The command's settings for MPI's network layer, which avoid a hang on several hosts and a delay on one.

In MPICH 4.3 and 5.0 over UCX, a receive from MPI_ANY_SOURCE never completes if its message has already come
from another host. PETSc posts such receives whenever it sets up a matrix. conda-forge's MPICH uses UCX by
default, but also has libfabric (OFI), which is free of the fault. On one host the choice makes no difference,
except that libfabric takes longer to start.
"""

import os
import re
import sys
import warnings
from pathlib import Path

NETWORK_MODULE = "MPIR_CVAR_CH4_NETMOD"
"""The variable that tells MPICH which of its network modules to use."""

FAULTY_BUILD = re.compile(r"MPICH Version:\s*(4\.3|5\.0)\b.*Device:\s*ch4:ucx", re.DOTALL)
"""This matches the description of an affected MPICH whose default is UCX."""

NO_MEMORY_HOOKS = {"UCX_MEM_EVENTS": "no"}
"""Without this, UCX spends 40 ms of each process on hooks that only serve a network card."""

LOCAL_COUNTS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")
"""In these variables the launchers of MPICH and Open MPI give the number of ranks on this host."""


def choose_network(ranks: int) -> None:
    """Set what the user has not, for a job of this many `ranks`. Call before MPI starts.

    On one host UCX gets no hooks, and between hosts conda's MPICH uses libfabric.
    """
    if ranks == 1 or any(os.environ.get(local) == str(ranks) for local in LOCAL_COUNTS):
        for name, value in NO_MEMORY_HOOKS.items():
            os.environ.setdefault(name, value)
    builds = [path.name for path in Path(sys.prefix, "conda-meta").glob("mpich-*.json")]
    # An "external" build is only a placeholder for the site's own MPICH, which may lack libfabric.
    if _on_several_hosts() and any("external" not in build for build in builds):
        os.environ.setdefault(NETWORK_MODULE, "ofi")


def warn_of_faulty_network(description: str) -> None:
    """Warn if the job is going to hang. `description` is the text from MPI_Get_library_version."""
    if _on_several_hosts() and FAULTY_BUILD.search(description) and os.environ.get(NETWORK_MODULE) != "ofi":
        warnings.warn(
            f"over UCX, this MPICH can hang in PETSc on several hosts; set {NETWORK_MODULE}=ofi before MPI "
            "starts, or use Open MPI",
            RuntimeWarning,
            stacklevel=2,
        )


def _on_several_hosts() -> bool:
    """Return whether MPICH's launcher, or else Slurm's, has spread this job over more than one host."""
    if "MPI_LOCALNRANKS" in os.environ:
        return os.environ["MPI_LOCALNRANKS"] != os.environ.get("PMI_SIZE")
    return os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1"
