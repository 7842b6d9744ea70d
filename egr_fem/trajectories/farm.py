"""A task farm: independent tasks are dealt to groups of ranks, whose answers reach rank 0 as they come."""

import time
from collections.abc import Callable, Sequence

from mpi4py import MPI

from egr_fem.runtime.collective import NAP, together

# These are the tags of the messages. A group sends rank 0 its answers, and last whether its work has failed.
_ANSWER = 0
_FINISHED = 1
_STOP = 2


def farm[T, A](
    comm: MPI.Comm,
    tasks: Sequence[T],
    groups: int,
    work: Callable[[T, MPI.Comm], A],
    take: Callable[[A], None] | None,
) -> None:
    """Deal the tasks in turn to groups of ranks. Collective.

    Args:
        comm: The ranks.
        tasks: The tasks, which must be the same on every rank.
        groups: The number of groups, which is at most the number of ranks.
        work: A function that does a task on a group's communicator, and returns the answer on its rank 0.
            If it fails in a group of one rank, the farm ends as it does for `take`. In a larger group the
            error passes straight through, since the group's other ranks may be inside a collective call.
        take: A function that rank 0 calls with each answer, in no fixed order, and None on the other ranks.
            If it raises an error, each group stops after its current task, and all ranks raise that error.
    """
    color = comm.rank * groups // comm.size
    group = comm.Split(color)
    leaders = comm.Split(0 if group.rank == 0 else MPI.UNDEFINED)
    link: _Collector[A] | _Sender[A] | None = None
    if take:
        link = _Collector(leaders, take)
    elif group.rank == 0:
        link = _Sender(leaders)
    failure = None
    for task in tasks[color::groups]:
        if group.bcast(link and link.must_stop()):
            break
        try:
            answer = work(task, group)
        except Exception as problem:
            if group.size > 1:
                raise
            failure = problem
            break
        if link:
            link.deliver(answer)
    if link:
        link.finish(failed=failure is not None)
        leaders.Free()
    group.Free()
    with together(comm):
        if failure:
            raise failure
        if isinstance(link, _Collector) and link.error:
            raise link.error


class _Collector[A]:
    """Rank 0's side of the farm. It passes answers to `take`, and stops all groups at any failure."""

    def __init__(self, leaders: MPI.Comm, take: Callable[[A], None]) -> None:
        self.error: Exception | None = None
        self._leaders = leaders
        self._take = take
        self._working = leaders.size - 1
        self._stops: list[MPI.Request] | None = None

    def must_stop(self) -> bool:
        self._receive()
        return self._stops is not None

    def deliver(self, answer: A) -> None:
        if self.error:
            return
        try:
            self._take(answer)
        except Exception as problem:  # The other groups must still be heard, or they would wait for ever.
            self.error = problem
            self._send_stops()

    def finish(self, *, failed: bool) -> None:
        if failed:
            self._send_stops()
        self._receive()
        while self._working:
            time.sleep(NAP)
            self._receive()
        MPI.Request.Waitall(self._send_stops())

    def _receive(self) -> None:
        status = MPI.Status()
        while self._working and (message := self._leaders.improbe(status=status)):
            answer = message.recv()
            if status.tag == _ANSWER:
                self.deliver(answer)
            else:
                self._working -= 1
                if answer:
                    self._send_stops()

    def _send_stops(self) -> list[MPI.Request]:
        """Send each group its one message to stop, which it waits for even if all goes well."""
        if self._stops is None:
            self._stops = [self._leaders.isend(None, rank, _STOP) for rank in range(1, self._leaders.size)]
        return self._stops


class _Sender[A]:
    """The side of any other group's first rank. It never waits for rank 0 until its tasks are done."""

    def __init__(self, leaders: MPI.Comm) -> None:
        self._leaders = leaders
        self._stop = leaders.irecv(source=0, tag=_STOP)
        self._sending: list[MPI.Request] = []

    def must_stop(self) -> bool:
        self._sending = [request for request in self._sending if not request.Test()]
        return self._stop.Test()

    def deliver(self, answer: A) -> None:
        self._sending.append(self._leaders.isend(answer, 0, _ANSWER))

    def finish(self, *, failed: bool) -> None:
        self._sending.append(self._leaders.isend(failed, 0, _FINISHED))
        while not self.must_stop() or self._sending:
            time.sleep(NAP)
