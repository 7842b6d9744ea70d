"""Collective error handling: an error on one rank is raised on all, so that none is left waiting."""

import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from egr_fem.runtime.errors import InputError, NumericalError

NAP = 0.0005
"""A rank that waits for serial work sleeps this many seconds between polls, to leave its core free."""

SPIN = 0.005
"""Before that, it polls without a pause for this many seconds, since most waits are shorter."""


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run a block without collective calls, then raise the lowest failing rank's error on every rank.

    Collective over `comm`. An `InputError`, a `NumericalError` or a `MemoryError` has the same type on every
    rank. Any other exception is a bug: its own rank raises it unchanged, and the other ranks raise a
    `RuntimeError` that holds its traceback.
    """
    own: Exception | None = None
    try:
        yield
    except Exception as problem:
        own = problem
    arrived = comm.Ibarrier()
    patient = time.perf_counter() + SPIN
    while not arrived.Test():
        time.sleep(NAP if time.perf_counter() > patient else 0)
    # Only the type and the message are sent, since an exception need not survive pickling.
    report = None if own is None else _report(own, comm.rank)
    for rank, failure in enumerate(comm.allgather(report)):
        if failure is None:
            continue
        if own is not None and rank == comm.rank:
            raise own
        kind, message = failure
        raise kind(message) from own


def from_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Call `work` on rank 0 of `comm` alone, and give its result or its error to every rank. Collective."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    shared: T = comm.bcast(result)
    return shared


def _report(problem: Exception, rank: int) -> tuple[type[Exception], str]:
    for kind in (InputError, NumericalError, MemoryError):
        if isinstance(problem, kind):
            return kind, str(problem)
    return RuntimeError, f"rank {rank} failed:\n{''.join(traceback.format_exception(problem))}"
