"""Fitting a rank's other work in where it holds up gmsh least.

Rank 0 has the longest job. Unless there are cores to spare, work beside that job would delay every rank.
So it waits for the other jobs to end, and then takes a core that they have left.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from egr_fem.runtime.collective import NAP, together

type Beside = Callable[[Callable[[], bool]], None]
"""Called while a job runs, with a function that tells whether it still does."""


@contextmanager
def in_spare_time(comm: MPI.Comm, work: Callable[[], None]) -> Iterator[Beside]:
    """Run a rank's jobs as `together` does, and call `work`, which may be repeated, beside or after them.

    Collective.
    """
    others_done = comm.Ibarrier() if comm.rank == 0 else MPI.Request()

    def beside(is_running: Callable[[], bool]) -> None:
        if _cores() > comm.size:
            work()
        elif comm.rank == 0:
            while is_running() and not others_done.Test():
                time.sleep(NAP)
            work()

    try:
        with together(comm):
            try:
                yield beside
            finally:
                if comm.rank > 0:
                    others_done = comm.Ibarrier()
            work()
    finally:
        others_done.Test()  # This frees the request, and unlike `Wait` cannot hold up an interrupt.


def _cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
