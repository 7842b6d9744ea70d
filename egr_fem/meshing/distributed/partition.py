"""Partitioning of a mesh into compact parts of equal work, one for each rank.

The cells may start on any ranks, and no rank needs to see all of them. Within a part, cells and vertices are
ordered along Morton's space-filling curve, so that neighbours in space are close in memory.
"""

from dataclasses import dataclass

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from egr_fem.model.mesh import SOLUTE, Piece, joined
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

FACET_WORK = 3.0
"""The recovery, Coulomb sums and output of one surface facet cost as much as this many cells."""

SAMPLES_PER_RANK = 8192
"""The cuts are placed in a sample of about this many cells for each rank, which balances them within 1 %."""

SAMPLED_CELLS = 4096
"""The direction of a cut is chosen from at most this many cells of that sample, which is enough."""

SKEW = 1e-6 * np.sqrt([[0, 2, 3], [5, 0, 7], [11, 13, 0]]) + np.eye(3)
"""The normals of the cuts. They lean slightly off the axes, so that a cut can divide a layer of a lattice."""

BITS = 21
"""The number of bits of each coordinate in a Morton code. The three together fit into 64 bits."""


@dataclass(frozen=True, eq=False)
class Share:
    """One rank's part of the mesh.

    A rank owns those of its vertices that no lower rank has. In the global numbering, they follow the
    vertices of the lower ranks.

    Attributes:
        vertices: The positions (v, 3) in Å, first of the owned vertices and then of the ghosts.
        keys: The key (v,) that each vertex had in its `Piece`.
        ghosts: The global numbers (g,) of the ghost vertices.
        cells: The corners (m, 4) of each cell, as rows of `vertices`.
        regions: The tag (m,) of each cell.
        middles: The positions (m, 6, 3) in Å of the nodes on each cell's edges, or None for flat cells.
    """

    vertices: Floats
    keys: Indices
    ghosts: Indices
    cells: Indices
    regions: Indices
    middles: Floats | None


def partition(comm: MPI.Comm, piece: Piece) -> Share:
    """Share out all pieces by recursive coordinate bisection; return this rank's part. Collective."""
    if comm.size > 1:
        piece = _exchanged(comm, piece)
    corners, _, morton_codes, _ = _properties(piece)
    along_curve = np.argsort(morton_codes)
    corners = corners[along_curve]
    vertices = _in_order_of_use(corners, len(piece.nodes))
    ghosts: Indices = np.empty(0, np.int64)
    if comm.size > 1:
        numbers, is_ghost = _global_numbers(comm, piece.keys[vertices])
        vertices = np.r_[vertices[~is_ghost], vertices[is_ghost]]
        ghosts = numbers[is_ghost]
    rows = np.empty(len(piece.nodes), np.int32)
    rows[vertices] = np.arange(len(vertices))
    # A rank without cells cannot tell whether the mesh is curved.
    curved = comm.allreduce(piece.cells.shape[1] > 4, MPI.LOR)
    middles = piece.nodes[piece.cells[along_curve, 4:]].reshape(-1, 6, 3) if curved else None
    regions = piece.regions[along_curve]
    return Share(piece.nodes[vertices], piece.keys[vertices], ghosts, rows[corners], regions, middles)


def _properties(piece: Piece) -> tuple[Indices, Floats, Indices, Floats]:
    """Return the cells' corners (m, 4), and their `_cell_properties`."""
    corners = np.ascontiguousarray(piece.cells[:, :4], np.int64)
    nodes = np.ascontiguousarray(piece.nodes)
    return corners, *_cell_properties(nodes, corners, piece.regions.astype(np.int32, copy=False))


def _exchanged(comm: MPI.Comm, piece: Piece) -> Piece:
    """Send each cell to the rank whose part it lies in, and return the cells that arrive."""
    _, centers, morton_codes, work = _properties(piece)
    centers = centers @ SKEW.T
    stride = 1 + comm.allreduce(len(work)) // (SAMPLES_PER_RANK * comm.size)
    # Each sampled cell stands for a run of neighbours along the curve, and carries their work.
    along_curve = np.argsort(morton_codes)
    runs = np.arange(len(work)) // stride
    samples = comm.gather(
        np.column_stack([centers[along_curve[::stride]], np.bincount(runs, work[along_curve])])
    )
    cuts = comm.bcast(_cuts(np.vstack(samples), comm.size) if samples else None)
    ranks = _parts_of(centers, np.array(cuts), comm.size)
    outgoing = [
        piece.subset(ranks == rank) if count else None
        for rank, count in enumerate(np.bincount(ranks, minlength=comm.size))
    ]
    # Unlike a plain exchange, this one can exceed 2 GiB.
    return joined([part for part in pkl5.Intracomm(comm).alltoall(outgoing) if part])


def _cuts(sample: Floats, parts: int) -> list[tuple[float, float]]:
    """Return the cuts that divide a `sample` of rows (x, y, z, work) into parts of equal work.

    Entry k holds the axis and the position of the cut between the parts k and k + 1.
    """
    if parts == 1 or not len(sample):
        return [(0.0, 0.0)] * (parts - 1)
    # Cut across the widest interquartile range. With the full range, a few far cells would decide.
    few = np.sort(sample[:: 1 + len(sample) // SAMPLED_CELLS, :3], axis=0)
    axis = int(np.argmax(few[3 * len(few) // 4] - few[len(few) // 4]))
    sample = sample[np.argsort(sample[:, axis])]
    cumulative = sample[:, 3].cumsum()
    half = parts // 2
    count = np.searchsorted(cumulative, cumulative[-1] * half / parts)
    return [*_cuts(sample[:count], half), (axis, sample[count, axis]), *_cuts(sample[count:], parts - half)]


def _parts_of(centers: Floats, cuts: Floats, parts: int) -> Indices:
    """Return the part (m,) in which each of the `centers` (m, 3) lies, given the rows from `_cuts`."""
    found = np.zeros(len(centers), np.int64)
    if parts > 1:
        half = parts // 2
        low = centers[:, int(cuts[half - 1, 0])] < cuts[half - 1, 1]
        found[low] = _parts_of(centers[low], cuts[: half - 1], half)
        found[~low] = half + _parts_of(centers[~low], cuts[half:], parts - half)
    return found


def _global_numbers(comm: MPI.Comm, keys: Indices) -> tuple[Indices, Mask]:
    """Number the vertices with these `keys` across the ranks; return the numbers, and which are ghosts.

    The ranks that have a key meet at the rank (key mod size), which passes on the lowest one's value.
    """
    order = np.argsort(keys % comm.size, kind="stable")
    splits = np.bincount(keys % comm.size, minlength=comm.size).cumsum()[:-1]
    received = comm.alltoall(np.split(keys[order], splits))
    _, first, copies = np.unique(np.concatenate(received), return_index=True, return_inverse=True)
    replies = np.cumsum([len(part) for part in received])[:-1]

    def from_lowest_rank(values: Indices) -> Indices:
        offered = np.concatenate(comm.alltoall(np.split(values[order], splits)))
        chosen = np.empty_like(values)
        chosen[order] = np.concatenate(comm.alltoall(np.split(offered[first[copies]], replies)))
        return chosen

    is_ghost = from_lowest_rank(np.full(len(keys), comm.rank)) != comm.rank
    earlier = sum(comm.allgather(int(np.sum(~is_ghost)))[: comm.rank])
    return from_lowest_rank(earlier + np.cumsum(~is_ghost) - 1), is_ghost


@kernel
def _cell_properties(nodes: Floats, cells: Indices, regions: Indices) -> tuple[Floats, Indices, Floats]:
    """Return each cell's centre (m, 3), its Morton code (m,), and an estimate (m,) of its work."""
    touches_solvent = np.zeros(len(nodes), np.bool_)
    for c in range(len(cells)):
        if regions[c] != SOLUTE:
            for k in range(4):
                touches_solvent[cells[c, k]] = True
    low = np.full(3, np.inf)
    high = np.full(3, -np.inf)
    for n in range(len(nodes)):
        for axis in range(3):
            low[axis] = min(low[axis], nodes[n, axis])
            high[axis] = max(high[axis], nodes[n, axis])
    scale = (2**BITS - 1) / max(high[0] - low[0], high[1] - low[1], high[2] - low[2])
    centers = np.zeros((len(cells), 3))
    morton_codes = np.zeros(len(cells), np.int64)
    work = np.ones(len(cells))
    for c in range(len(cells)):
        on_interface = 0
        for k in range(4):
            on_interface += touches_solvent[cells[c, k]]
            for axis in range(3):
                centers[c, axis] += nodes[cells[c, k], axis] / 4
        for axis in range(3):
            morton_codes[c] |= _spread_bits(int((centers[c, axis] - low[axis]) * scale)) << axis
        # Three corners on the surface count as a facet on it. That estimate avoids building the facets.
        if regions[c] == SOLUTE and on_interface >= 3:
            work[c] += FACET_WORK
    return centers, morton_codes, work


@inner_kernel
def _spread_bits(bits: int) -> int:
    """Insert two zero bits after each of a number's 21 bits, so that three numbers can interleave."""
    bits = (bits | bits << 32) & 0x001F00000000FFFF
    bits = (bits | bits << 16) & 0x001F0000FF0000FF
    bits = (bits | bits << 8) & 0x100F00F00F00F00F
    bits = (bits | bits << 4) & 0x10C30C30C30C30C3
    return (bits | bits << 2) & 0x1249249249249249


@kernel
def _in_order_of_use(cells: Indices, count: int) -> Indices:
    """Return those of `count` vertices that the `cells` use, in the order in which they first appear."""
    seen = np.zeros(count, np.bool_)
    vertices = np.empty(count, np.int64)
    found = 0
    for vertex in cells.ravel():
        if not seen[vertex]:
            seen[vertex] = True
            vertices[found] = vertex
            found += 1
    return vertices[:found]
