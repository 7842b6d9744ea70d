"""Independent tasks dealt to groups of ranks, whose answers reach rank 0 as they come."""

import time
from collections.abc import Callable, Sequence

from mpi4py import MPI

from egr_fem.runtime.collective import NAP, together


def farm[T, A](
    comm: MPI.Comm,
    tasks: Sequence[T],
    groups: int,
    work: Callable[[T, MPI.Comm], A],
    take: Callable[[A], None] | None,
) -> None:
    """Deal the tasks in turn to so many groups. Collective.

    Args:
        work: Collective over a group; its rank 0 has the answer. It must not fail.
        take: Called on rank 0 of `comm` with each answer, in no fixed order; None on the others.
            Its error is raised at the end.
    """
    color = comm.rank * groups // comm.size
    group = comm.Split(color)
    post = comm.Dup()
    errors: list[Exception] = []
    sending: list[MPI.Request] = []
    awaited = len(tasks) if comm.rank == 0 else 0

    def hand_over(answer: A) -> None:
        nonlocal awaited
        awaited -= 1
        assert take
        try:
            take(answer)
        except Exception as problem:  # The others must still be heard, or they would wait for ever.
            errors.append(problem)

    def keep_up() -> None:
        sending[:] = [request for request in sending if not request.Test()]
        while awaited and (message := post.improbe()):
            hand_over(message.recv())

    for task in tasks[color::groups]:
        answer = work(task, group)
        if comm.rank == 0:
            hand_over(answer)
        elif group.rank == 0:
            sending.append(post.isend(answer, 0))
        keep_up()
    while awaited or sending:
        time.sleep(NAP)
        keep_up()
    group.Free()
    post.Free()
    with together(comm):
        if errors:
            raise errors[0]
