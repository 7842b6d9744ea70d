"""Improvement of the slivers at the walls, whose vertices no block can move by itself.

Such cells are few. Rank 0 gathers the cells around their vertices, and hands them to `without_slivers`.
"""

from mpi4py import MPI

import numpy as np

from egr_fem.meshing.volume.slivers import POOR, cells_below, without_slivers
from egr_fem.model.mesh import Piece, joined
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import from_root


def improve_seams(comm: MPI.Comm, blocks: dict[int, Piece], movable: dict[int, Indices]) -> None:
    """Move vertices of the walls to improve the worst cells at them, in place. Collective.

    Args:
        comm: The ranks that have the blocks.
        blocks: This rank's blocks, by their numbers.
        movable: For each of those blocks, the nodes that may move.
    """
    own: set[int] = set()
    for number, block in blocks.items():
        is_poor = np.zeros(len(block.nodes), bool)
        is_poor[block.cells[cells_below(block.nodes, block.cells, POOR)]] = True
        own.update(block.keys[movable[number][is_poor[movable[number]]]].tolist())
    keys = np.array(sorted(own.union(*comm.allgather(own))), np.int64)
    if not len(keys):
        return
    chosen = {number: np.isin(block.keys, keys) for number, block in blocks.items()}
    stars = comm.gather(
        {number: block.subset(chosen[number][block.cells].any(axis=1)) for number, block in blocks.items()}
    )
    positions = from_root(comm, lambda: _improved(stars or [], keys))
    for number, block in blocks.items():
        block.nodes[chosen[number]] = positions[np.searchsorted(keys, block.keys[chosen[number]])]


def _improved(stars: list[dict[int, Piece]], keys: Indices) -> Floats:
    """Return better positions (k, 3) for the vertices with these rising `keys`, given all cells at them."""
    by_block = {number: piece for pieces in stars for number, piece in pieces.items()}
    cells = joined([by_block[number] for number in sorted(by_block)])
    chosen = np.isin(cells.keys, keys)
    return without_slivers(cells, ~chosen).nodes[chosen]
