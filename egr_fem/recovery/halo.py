"""Messages between the ranks that a patch spans. Every call here is collective.

Nodes and values go only to the ranks that use them. The only all-to-all message is one byte, which says
whether a rank will send anything.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from egr_fem.model.mesh import global_indices
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compat import sharing_ranks

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

TAG = 7411
"""The MPI tag of these messages. It only has to differ from those of other libraries."""


def exchange[T](comm: MPI.Comm, outgoing: dict[int, T]) -> dict[int, T]:
    """Send each rank its message in `outgoing`, and return the messages received, in the senders' order."""
    sending = np.zeros(comm.size, np.int8)
    coming = np.zeros(comm.size, np.int8)
    sending[list(outgoing)] = 1
    comm.Alltoall(sending, coming)
    return _swap(comm, outgoing, np.flatnonzero(coming).tolist())


def _swap[T](comm: MPI.Comm, outgoing: dict[int, T], senders: Iterable[int]) -> dict[int, T]:
    """Do what `exchange` does, when the `senders` are already known."""
    requests = [comm.isend(message, rank, TAG) for rank, message in outgoing.items() if rank != comm.rank]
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
        senders: The ranks that own them.
    """

    def __init__(self, comm: MPI.Comm, offsets: Indices, ids: Indices) -> None:
        """Prepare to read the sorted global `ids`. Rank r owns those from offsets[r] to offsets[r + 1]."""
        parts = np.split(ids, np.searchsorted(ids, offsets[1:-1]))
        wanted = {rank: part - offsets[rank] for rank, part in enumerate(parts) if len(part)}
        self._comm = comm
        self._owners = list(wanted)
        self._asked = exchange(comm, wanted)
        self.ghosts = ids[(ids < offsets[comm.rank]) | (ids >= offsets[comm.rank + 1])]
        self.senders = set(wanted) - {comm.rank}

    def __call__(self, values: Floats) -> Floats:
        """Return the chosen entries in the order of their ids, given this rank's local `values`."""
        outgoing = {rank: values[indices] for rank, indices in self._asked.items()}
        incoming = _swap(self._comm, outgoing, self._owners)
        # The empty array serves a rank that reads nothing.
        return np.concatenate([np.empty(0), *incoming.values()])


def marked_corners(marked: Mask, corners: Indices) -> Indices:
    """Return how many of each cell's four `corners` (c, 4) are `marked` (v,)."""
    # NumPy sums slowly along a short axis, so the four columns are added one by one.
    flags = marked.take(corners).view(np.uint8)
    return flags[:, 0] + flags[:, 1] + flags[:, 2] + flags[:, 3]


class Vertices:
    """A mesh's vertices on this rank, and which other ranks hold them too.

    Attributes:
        corners: The vertices of the cells that this rank owns, (c, 4).
        ids: The global number of each vertex, (v,), ghosts included.
        shared: For each neighbouring rank, the vertices that it holds, in an order common to both.
    """

    def __init__(self, mesh: Mesh) -> None:
        topology = mesh.topology
        self.comm = mesh.comm
        owned_cells = topology.index_map(3).size_local
        self.corners = topology.connectivity(3, 0).array.reshape(-1, 4)[:owned_cells]
        self.ids = global_indices(topology.index_map(0))
        ranks, start = sharing_ranks(topology.index_map(0))
        vertices = np.repeat(np.arange(len(start) - 1), np.diff(start))
        # Ranks number their vertices differently, but agree on the order of the global numbers.
        order = np.argsort(self.ids[vertices])
        ranks = ranks[order]
        vertices = vertices[order]
        self.shared = {rank: vertices[ranks == rank] for rank in sorted(set(ranks.tolist()))}

    def swap[T](self, outgoing: dict[int, T]) -> dict[int, T]:
        """Send one message to each neighbouring rank, and return the one that each of them sent."""
        return _swap(self.comm, outgoing, self.shared)

    def summed(self, chosen: Indices, shares: Floats) -> Floats:
        """Return the sums over all ranks of `shares` (m, k), which are given at m sorted vertices."""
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
        """Update the masks (v,) in `marks`, so that a vertex marked on one rank is marked on all."""
        outgoing = {}
        for rank, common in self.shared.items():
            outgoing[rank] = {key: mask[common] for key, mask in marks.items() if mask[common].any()}
        for rank, message in self.swap(outgoing).items():
            for key, mask in message.items():
                marked = marks.setdefault(key, np.zeros(len(self.ids), bool))
                marked[self.shared[rank][mask]] = True
