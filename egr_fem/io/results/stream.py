"""Formatting a file on all ranks, and streaming its text to rank 0, which alone writes it.

The content of a file is an iterator of chunks that every rank runs to its end, and only rank 0's chunks are
kept. Wherever the file has rows from all ranks, `in_rank_order` brings their chunks to rank 0.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from pathlib import Path

from mpi4py import MPI

from egr_fem.io.results.folder import Files, write_folder
from egr_fem.runtime.collective import together

type Part = bytes | Iterable[bytes]
"""A stretch of a file: either text that appears once, or this rank's chunks, which follow the rank before."""


def own_rows(count: int, comm: MPI.Comm) -> slice:
    """Return the rows that this rank formats, among `count` rows that every rank holds."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def rows_before(count: int, comm: MPI.Comm) -> int:
    """Return the number of rows on the ranks before this one, given this rank's `count`. Collective."""
    return sum(comm.allgather(count)[: comm.rank])


def in_rank_order(parts: Iterable[Part], comm: MPI.Comm) -> Iterator[bytes]:
    """Yield the chunks of a file's `parts` to rank 0, which holds one chunk of another rank at a time.

    Collective. All ranks make their chunks at the same time, and an error in that is raised on every rank.
    """
    if comm.size == 1:
        for part in parts:
            yield from [part] if isinstance(part, bytes) else part
        return
    with together(comm):
        formatted = [part if isinstance(part, bytes) else list(part) for part in parts]
    private = comm.Dup()  # The caller's own messages on `comm` must not be taken for chunks.
    for part in formatted:
        if isinstance(part, bytes):
            yield part
        elif comm.rank == 0:
            yield from part
            for rank in range(1, comm.size):
                while (chunk := private.recv(source=rank)) is not None:
                    yield chunk
        else:
            for chunk in [*part, None]:
                private.send(chunk, dest=0)
    private.Free()


def write_together(folder: Path, files: Files, comm: MPI.Comm) -> None:
    """Run through `files` on every rank, while rank 0 replaces the results in `folder` by them. Collective.

    Every file needs at least one chunk. An error in writing is raised on every rank.
    """
    stream = ((name, chunk) for name, chunks in files for chunk in chunks)
    with together(comm):
        try:
            if comm.rank == 0:
                by_name = groupby(stream, key=itemgetter(0))
                write_folder(folder, ((name, map(itemgetter(1), pairs)) for name, pairs in by_name))
        except Exception:
            if comm.size > 1:  # The other ranks are still waiting to send their chunks.
                _discard(stream)
            raise
        _discard(stream)


def _discard(stream: Iterator[object]) -> None:
    for _ in stream:
        pass
