"""Distribution of independent jobs over the MPI ranks.

A job's result depends on its input alone, and results are combined in the order of the jobs. Whatever is
built from them is therefore the same on any number of ranks.
"""

import heapq
from collections.abc import Callable, Iterable, Sequence

from mpi4py import MPI
from mpi4py.util import pkl5

from egr_fem.runtime.collective import together


class Jobs:
    """A set of jobs, numbered from 0, and their assignment to the ranks. All calls are collective.

    Args:
        comm: The ranks that share the jobs.
        costs: The estimated cost of each job, in any unit.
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

    def each[T](self, work: Callable[[int], T]) -> dict[int, T]:
        """Call `work` for each job on its rank, and return this rank's results. Errors reach every rank."""
        with together(self._comm):
            return {job: work(job) for job in self.mine}

    def run[T](self, work: Callable[[int], T]) -> list[T]:
        """Like `each`, but every rank gets the results of all jobs."""
        results = self.each(work)
        if self._comm.size > 1:
            for others in _with_large_messages(self._comm).allgather(results):
                results |= others
        return [results[job] for job in range(len(results))]

    def deliver[T](self, inputs: Iterable[tuple[int, T]]) -> dict[int, list[T]]:
        """Send each of these (job, input) pairs to its job's rank; return the inputs of this rank's jobs."""
        outgoing: list[list[tuple[int, T]]] = [[] for _ in range(self._comm.size)]
        with together(self._comm):
            for job, item in inputs:
                outgoing[self.owners[job]].append((job, item))
        arrived, outgoing[self._comm.rank] = outgoing[self._comm.rank], []
        if self._comm.size > 1:
            for others in _with_large_messages(self._comm).alltoall(outgoing):
                arrived += others
        received: dict[int, list[T]] = {job: [] for job in self.mine}
        for job, item in arrived:
            received[job].append(item)
        return received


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
