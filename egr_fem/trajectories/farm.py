"""A task farm: independent tasks are dealt to groups of ranks, whose answers reach rank 0 as they come."""

import time
from collections.abc import Callable, Sequence

from mpi4py import MPI

from egr_fem.runtime.collective import NAP, together

# These are the tags of the messages. A group sends rank 0 its answers and then says that it has finished.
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
        work: Does a task on a group's communicator, and returns the answer on its rank 0. It must not fail.
        take: Is called on rank 0 with each answer, in no fixed order, and is None on the other ranks. If it
            raises an error, each group stops after its current task, and every rank then raises that error.
    """
    color = comm.rank * groups // comm.size
    group = comm.Split(color)
    leaders = comm.Split(0 if group.rank == 0 else MPI.UNDEFINED)
    link: _Collector[A] | _Sender[A] | None = None
    if take:
        link = _Collector(leaders, take)
    elif group.rank == 0:
        link = _Sender(leaders)
    for task in tasks[color::groups]:
        if group.bcast(link and link.must_stop()):
            break
        answer = work(task, group)
        if link:
            link.deliver(answer)
    if link:
        link.finish()
        leaders.Free()
    group.Free()
    with together(comm):
        if isinstance(link, _Collector) and link.error:
            raise link.error


class _Collector[A]:
    """Rank 0's side of the farm. It passes answers to `take`, and stops all groups if that fails."""

    def __init__(self, leaders: MPI.Comm, take: Callable[[A], None]) -> None:
        self.error: Exception | None = None
        self._leaders = leaders
        self._take = take
        self._working = leaders.size - 1
        self._stops: list[MPI.Request] = []

    def must_stop(self) -> bool:
        self._receive()
        return self.error is not None

    def deliver(self, answer: A) -> None:
        if self.error:
            return
        try:
            self._take(answer)
        except Exception as problem:  # The other groups must still be heard, or they would wait for ever.
            self.error = problem
            self._send_stops()

    def finish(self) -> None:
        self._receive()
        while self._working:
            time.sleep(NAP)
            self._receive()
        if not self.error:
            self._send_stops()
        MPI.Request.Waitall(self._stops)

    def _receive(self) -> None:
        status = MPI.Status()
        while self._working and (message := self._leaders.improbe(status=status)):
            answer = message.recv()
            if status.tag == _ANSWER:
                self.deliver(answer)
            else:
                self._working -= 1

    def _send_stops(self) -> None:
        """Send each group its one message to stop, which it waits for even if all goes well."""
        self._stops = [self._leaders.isend(None, rank, _STOP) for rank in range(1, self._leaders.size)]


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

    def finish(self) -> None:
        self._sending.append(self._leaders.isend(None, 0, _FINISHED))
        while not self.must_stop() or self._sending:
            time.sleep(NAP)
