"""Failing together: what goes wrong on one rank is raised on all, so that none is left waiting."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from egr_fem.runtime.errors import InputError, NumericalError

NAP = 0.002
"""Seconds between polls of a rank that waits for serial work; spinning would take a core from it."""


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run a block without collective calls, then raise the lowest failing rank's error on every rank.

    Collective over `comm`. An error that is not an `InputError` becomes a `NumericalError`.
    """
    own: Exception | None = None
    try:
        yield
    except Exception as problem:
        own = problem
    arrived = comm.Ibarrier()
    while not arrived.Test():
        time.sleep(NAP)
    # Only the kind and the text travel, since an exception need not survive pickling.
    report = None if own is None else (isinstance(own, InputError), _message(own))
    for rank, failure in enumerate(comm.allgather(report)):
        if failure is None:
            continue
        if rank == comm.rank and isinstance(own, InputError | NumericalError):
            raise own
        bad_input, message = failure
        kind = InputError if bad_input else NumericalError
        raise kind(message) from own


def from_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Call `work` on rank 0 of `comm` alone, and give its result or its error to every rank. Collective."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    shared: T = comm.bcast(result)
    return shared


def _message(problem: Exception) -> str:
    ours = isinstance(problem, InputError | NumericalError)
    return str(problem) if ours else f"{type(problem).__name__}: {problem}"
