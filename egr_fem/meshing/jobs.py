"""Distribution of independent jobs over the MPI ranks.

A job's result depends on its input alone, and the results are returned in the order of the jobs. Whatever is
built from them is therefore the same on any number of ranks.

Only rank 0 holds the whole surface. It hands each job the triangles that it needs, and joins the results.
"""

import heapq
from collections.abc import Callable, Sequence
from typing import cast

from mpi4py import MPI
from mpi4py.util import pkl5

from egr_fem.runtime.collective import together


class Jobs:
    """A set of jobs, numbered from 0, and their assignment to the ranks. All calls are collective.

    Args:
        comm: The ranks that share the jobs.
        costs: The estimated cost of each job, in any unit. Only rank 0's list is used.
        fixed: For each job, the rank that must run it, or None. By default any rank may run any job.

    Attributes:
        owners: The rank of each job.
        mine: The numbers of this rank's jobs, in rising order.
    """

    def __init__(self, comm: MPI.Comm, costs: Sequence[float], fixed: Sequence[int | None] = ()) -> None:
        self._comm = comm
        # Rank 0 decides, since ranks on different processors might round a cost differently.
        self.owners: list[int] = comm.bcast(deal(costs, comm.size, fixed) if comm.rank == 0 else None)
        self.mine = [job for job, owner in enumerate(self.owners) if owner == comm.rank]

    def run[T](self, work: Callable[[int], T]) -> list[T]:
        """Call `work` for each job on its rank. Every rank gets all results, or raises if any job fails."""
        with together(self._comm):
            results = {job: work(job) for job in self.mine}
        if self._comm.size == 1:
            return _in_order([results])
        return _in_order(_with_large_messages(self._comm).allgather(results))

    def collect[T](self, work: Callable[[int], T]) -> list[T]:
        """Like `run`, but only rank 0 gets the results. The other ranks get an empty list."""
        with together(self._comm):
            results = {job: work(job) for job in self.mine}
        if self._comm.size == 1:
            return _in_order([results])
        return _in_order(_with_large_messages(self._comm).gather(results) or [])

    def hand_out[T](self, make: Callable[[int], T]) -> dict[int, T]:
        """Call `make` on rank 0 for the input of each job, and return the inputs of this rank's jobs."""
        parts: list[dict[int, T]] = [{} for _ in range(self._comm.size)]
        with together(self._comm):
            for job, owner in enumerate(self.owners if self._comm.rank == 0 else []):
                parts[owner][job] = make(job)
        if self._comm.size == 1:
            return parts[0]
        own: dict[int, T] = _with_large_messages(self._comm).scatter(parts)
        return own


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Call `work` on rank 0 alone, and raise its error on every rank. Collective.

    The other ranks get None, which they may pass on but never use.
    """
    with together(comm):
        result = work() if comm.rank == 0 else None
    return cast(T, result)


def deal(costs: Sequence[float], ranks: int, fixed: Sequence[int | None] = ()) -> list[int]:
    """Return each job's rank. Of those that are not `fixed`, the costliest goes to the least loaded rank."""
    given = {job: rank for job, rank in enumerate(fixed) if rank is not None}
    totals = [0.0] * ranks
    for job, rank in given.items():
        totals[rank] += costs[job]
    loads = sorted(zip(totals, range(ranks), strict=True))
    owners = [given.get(job, 0) for job in range(len(costs))]
    for job in sorted((job for job in range(len(costs)) if job not in given), key=lambda job: -costs[job]):
        load, rank = loads[0]
        owners[job] = rank
        heapq.heapreplace(loads, (load + costs[job], rank))
    return owners


def _with_large_messages(comm: MPI.Comm) -> pkl5.Intracomm:
    """Return the same communicator, wrapped so that messages may be longer than 2 GiB."""
    return pkl5.Intracomm(comm)


def _in_order[T](parts: list[dict[int, T]]) -> list[T]:
    """Merge the ranks' results into one list, in the order of the jobs."""
    results = {job: result for part in parts for job, result in part.items()}
    return [results[job] for job in range(len(results))]
