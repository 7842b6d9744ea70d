"""Messages between the ranks that a patch spans. Every call here is collective.

Nodes and values go only to the ranks that use them; all that every rank hears is one byte, whether
a message is coming.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from egr_fem.model.mesh import global_indices
from egr_fem.runtime.arrays import Floats, Indices, Mask

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

TAG = 7411


def exchange[T](comm: MPI.Comm, outgoing: dict[int, T]) -> dict[int, T]:
    """Send each rank of `comm` its parcel in `outgoing`, and return those that came, by sender in order."""
    sending = np.zeros(comm.size, np.int8)
    coming = np.zeros(comm.size, np.int8)
    sending[list(outgoing)] = 1
    comm.Alltoall(sending, coming)
    return _swap(comm, outgoing, np.flatnonzero(coming).tolist())


def _swap[T](comm: MPI.Comm, outgoing: dict[int, T], senders: Iterable[int]) -> dict[int, T]:
    requests = [comm.isend(parcel, rank, TAG) for rank, parcel in outgoing.items() if rank != comm.rank]
    incoming = {}
    for rank in senders:
        if rank == comm.rank:
            incoming[rank] = outgoing[rank]
        else:
            incoming[rank] = comm.recv(None, rank, TAG)
    MPI.Request.waitall(requests)
    return incoming


class Halo:
    """Reads chosen entries of a distributed array, each from the rank that owns it.

    Attributes:
        ghosts: The global numbers of the entries that come from other ranks.
        senders: Those ranks.
    """

    def __init__(self, comm: MPI.Comm, offsets: Indices, ids: Indices) -> None:
        """Plan for the sorted global `ids`; rank r owns those from offsets[r] to offsets[r + 1]."""
        parts = np.split(ids, np.searchsorted(ids, offsets[1:-1]))
        wanted = {rank: part - offsets[rank] for rank, part in enumerate(parts) if len(part)}
        self._comm = comm
        self._owners = list(wanted)
        self._asked = exchange(comm, wanted)
        self.ghosts = ids[(ids < offsets[comm.rank]) | (ids >= offsets[comm.rank + 1])]
        self.senders = set(wanted) - {comm.rank}

    def __call__(self, values: Floats) -> Floats:
        """Return the planned entries in the order of their ids, from each rank's owned `values`."""
        outgoing = {rank: values[indices] for rank, indices in self._asked.items()}
        incoming = _swap(self._comm, outgoing, self._owners)
        # The empty array serves a rank that reads nothing.
        return np.concatenate([np.empty(0), *incoming.values()])


class Vertices:
    """A mesh's vertices on this rank, and which other ranks hold them too.

    Attributes:
        corners: (c, 4) vertices of the owned cells.
        ids: (v,) global numbers, ghosts included.
        shared: For each neighbouring rank, the vertices that it holds, in an order common to both.
    """

    def __init__(self, mesh: Mesh) -> None:
        topology = mesh.topology
        self.comm = mesh.comm
        owned_cells = topology.index_map(3).size_local
        self.corners = topology.connectivity(3, 0).array.reshape(-1, 4)[:owned_cells]
        self.ids = global_indices(topology.index_map(0))
        sharing = topology.index_map(0).index_to_dest_ranks(TAG + 1)
        ranks = sharing.array
        start = sharing.offsets
        vertices = np.repeat(np.arange(len(start) - 1), np.diff(start))
        # Ranks number their vertices differently, but agree on the order of the global numbers.
        order = np.argsort(self.ids[vertices])
        ranks = ranks[order]
        vertices = vertices[order]
        self.shared = {rank: vertices[ranks == rank] for rank in sorted(set(ranks.tolist()))}

    def swap[T](self, outgoing: dict[int, T]) -> dict[int, T]:
        """Trade one parcel of `outgoing` with each neighbouring rank."""
        return _swap(self.comm, outgoing, self.shared)

    def summed(self, chosen: Indices, shares: Floats) -> Floats:
        """Add the other ranks' rows to `shares` (m, k), which has one for each of m sorted vertices."""
        outgoing = {}
        for rank, common in self.shared.items():
            places = np.flatnonzero(np.isin(common, chosen))
            outgoing[rank] = places, shares[np.searchsorted(chosen, common[places])]
        sums = shares.copy()
        for rank, (places, rows) in self.swap(outgoing).items():
            theirs = self.shared[rank][places]
            held = np.isin(theirs, chosen)
            sums[np.searchsorted(chosen, theirs[held])] += rows[held]
        return sums

    def spread(self, marks: dict[int, Mask]) -> None:
        """Make each mask (v,) in `marks` true on all holders of a vertex where it is true on one."""
        outgoing = {}
        for rank, common in self.shared.items():
            outgoing[rank] = {key: mask[common] for key, mask in marks.items() if mask[common].any()}
        for rank, parcel in self.swap(outgoing).items():
            for key, mask in parcel.items():
                marked = marks.setdefault(key, np.zeros(len(self.ids), bool))
                marked[self.shared[rank][mask]] = True
