"""Avoiding a fault of MPICH that makes PETSc hang on more than one host.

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


def choose_network() -> None:
    """Make conda's MPICH use libfabric between hosts, unless the user has chosen. Call before MPI starts."""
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
