"""Messages between the ranks that a patch spans. Every call here is collective.

Nodes and values go only to the ranks that use them; all that every rank hears is one byte, whether
a message is coming.
"""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np

from egr_fem.runtime.arrays import Array

TAG = 7411


def exchange[T](comm: MPI.Comm, outgoing: dict[int, T]) -> dict[int, T]:
    """Send each rank its parcel, and return those that came, by sender in order."""
    sending, coming = np.zeros((2, comm.size), np.int8)
    sending[list(outgoing)] = 1
    comm.Alltoall(sending, coming)
    return _swap(comm, outgoing, np.flatnonzero(coming).tolist())


def _swap[T](comm: MPI.Comm, outgoing: dict[int, T], senders: Iterable[int]) -> dict[int, T]:
    requests = [comm.isend(parcel, rank, TAG) for rank, parcel in outgoing.items() if rank != comm.rank]
    incoming = {rank: outgoing[rank] if rank == comm.rank else comm.recv(None, rank, TAG) for rank in senders}
    MPI.Request.waitall(requests)
    return incoming


def global_ids(index_map: Any) -> Array:
    """Return the global numbers of the owned indices and then of the ghosts. Local."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]).astype(np.int64)


class Halo:
    """Reads chosen entries of a distributed array, each from the rank that owns it.

    Attributes:
        ghosts: The global numbers of the entries that come from other ranks.
        senders: Those ranks.
    """

    def __init__(self, comm: MPI.Comm, offsets: Array, ids: Array) -> None:
        """Plan for the sorted global `ids`; rank r owns those from offsets[r] to offsets[r + 1]."""
        parts = np.split(ids, np.searchsorted(ids, offsets[1:-1]))
        wanted = {rank: part - offsets[rank] for rank, part in enumerate(parts) if len(part)}
        self._comm = comm
        self._owners = list(wanted)
        self._asked = exchange(comm, wanted)
        self.ghosts = ids[(ids < offsets[comm.rank]) | (ids >= offsets[comm.rank + 1])]
        self.senders = set(wanted) - {comm.rank}

    def __call__(self, values: Array) -> Array:
        outgoing = {rank: values[indices] for rank, indices in self._asked.items()}
        return np.concatenate([np.empty(0), *_swap(self._comm, outgoing, self._owners).values()])


class Vertices:
    """A mesh's vertices on this rank, and which other ranks hold them too.

    Attributes:
        corners: (c, 4) vertices of the owned cells.
        ids: (v,) global numbers, ghosts included.
        shared: For each neighbouring rank, the vertices that it holds, in an order common to both.
    """

    def __init__(self, mesh: Any) -> None:
        topology = mesh.topology
        self.comm = mesh.comm
        self.corners = topology.connectivity(3, 0).array.reshape(-1, 4)[: topology.index_map(3).size_local]
        self.ids = global_ids(topology.index_map(0))
        sharing = topology.index_map(0).index_to_dest_ranks(TAG + 1)
        ranks = sharing.array
        start = sharing.offsets
        holders = np.repeat(np.arange(len(start) - 1), np.diff(start))
        order = np.argsort(self.ids[holders])
        ranks = ranks[order]
        holders = holders[order]
        self.shared = {rank: holders[ranks == rank] for rank in sorted(set(ranks.tolist()))}

    def swap[T](self, outgoing: dict[int, T]) -> dict[int, T]:
        """Trade one parcel with each neighbouring rank."""
        return _swap(self.comm, outgoing, self.shared)

    def spread(self, marks: dict[int, Array]) -> None:
        """Make each of these masks (v,) true on all holders of a vertex where it is true on one."""
        outgoing = {
            rank: {key: mask[common] for key, mask in marks.items() if mask[common].any()}
            for rank, common in self.shared.items()
        }
        for rank, parcel in self.swap(outgoing).items():
            for key, mask in parcel.items():
                marks.setdefault(key, np.zeros(len(self.ids), bool))[self.shared[rank][mask]] = True
