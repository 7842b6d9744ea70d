"""Independent jobs, dealt out to the ranks.

A job's result depends on its input alone, and results come back in the jobs' order. So what is made of
them is the same on any number of ranks.
"""

import heapq
from collections.abc import Callable, Sequence

from mpi4py import MPI
from mpi4py.util import pkl5

from egr_fem.runtime.collective import together


class Jobs:
    """Jobs numbered from 0, of which each rank has a share. All calls are collective.

    Args:
        comm: The ranks.
        costs: Of each job, in any unit.

    Attributes:
        mine: This rank's jobs, in rising order.
    """

    def __init__(self, comm: MPI.Comm, costs: Sequence[float]) -> None:
        self._comm = comm
        # Rank 0 decides, since ranks on unlike processors might round a cost differently.
        owners = comm.bcast(deal(costs, comm.size) if comm.rank == 0 else None)
        self.mine = [job for job, owner in enumerate(owners) if owner == comm.rank]

    def run[T](self, work: Callable[[int], T]) -> list[T]:
        """Call `work` for each job on its rank, and give all results, or an error, to every rank."""
        with together(self._comm):
            results = {job: work(job) for job in self.mine}
        if self._comm.size == 1:
            return _in_order([results])
        return _in_order(_unlimited(self._comm).allgather(results))

    def collect[T](self, results: dict[int, T]) -> list[T] | None:
        """Bring the `results` of this rank's jobs to rank 0, and return all of them there."""
        # Those of rank 0 are in place already.
        shares = _unlimited(self._comm).gather(results if self._comm.rank else {})
        return _in_order([results, *shares]) if shares else None


def deal(costs: Sequence[float], ranks: int) -> list[int]:
    """Return each job's rank: the dearest job that is left goes to the rank with the least to do."""
    loads = [(0.0, rank) for rank in range(ranks)]
    owners = [0] * len(costs)
    for job in sorted(range(len(costs)), key=lambda job: -costs[job]):
        load, rank = loads[0]
        owners[job] = rank
        heapq.heapreplace(loads, (load + costs[job], rank))
    return owners


def _unlimited(comm: MPI.Comm) -> pkl5.Intracomm:
    """Return the same ranks, with messages that may be longer than 2 GiB."""
    return pkl5.Intracomm(comm)


def _in_order[T](shares: list[dict[int, T]]) -> list[T]:
    results = {job: result for share in shares for job, result in share.items()}
    return [results[job] for job in range(len(results))]
