"""Partitioning of a whole mesh into compact parts of equal work, one for each rank.

Within a part, cells and vertices are ordered along Morton's space-filling curve, so that neighbours in space
are close in memory.
"""

from dataclasses import dataclass

import numpy as np

from egr_fem.model.mesh import SOLUTE, Tetrahedra
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

FACET_WORK = 3.0
"""The recovery, Coulomb sums and output of one surface facet cost as much as this many cells."""

SAMPLED_CELLS = 4096
"""The direction of a cut is chosen from a sample of at most this many cells, which is enough."""

BITS = 21
"""The number of bits of each coordinate in a Morton code. The three together fit into 64 bits."""


@dataclass(frozen=True, eq=False)
class Share:
    """One rank's part of the mesh.

    A rank owns those of its vertices that no lower rank has. In the global numbering, they follow the
    vertices of the lower ranks.

    Attributes:
        vertices: The positions (v, 3) in Å, first of the owned vertices and then of the ghosts.
        ghosts: The global numbers (g,) of the ghost vertices.
        cells: The corners (m, 4) of each cell, as rows of `vertices`.
        regions: The tag (m,) of each cell.
        middles: The positions (m, 6, 3) in Å of the nodes on each cell's edges, or None for flat cells.
    """

    vertices: Floats
    ghosts: Indices
    cells: Indices
    regions: Indices
    middles: Floats | None


def partition(mesh: Tetrahedra, parts: int) -> list[Share]:
    """Divide `mesh` among `parts` ranks by recursive coordinate bisection, and return each one's part."""
    nodes = np.ascontiguousarray(mesh.nodes)
    corners = np.ascontiguousarray(mesh.cells[:, :4], np.int64)
    centers, morton_codes, work = _cell_properties(nodes, corners, mesh.regions.astype(np.int32, copy=False))
    along_curve = np.argsort(morton_codes)
    numbers = np.full(len(nodes), -1)
    count = 0
    shares = []
    for chosen in _bisect(centers, work, along_curve, parts):
        cells, vertices, owned = _renumber(corners, chosen, numbers, count)
        count += owned
        middles = nodes[mesh.cells[chosen, 4:]] if mesh.cells.shape[1] > 4 else None
        shares.append(Share(nodes[vertices], numbers[vertices[owned:]], cells, mesh.regions[chosen], middles))
    return shares


def _bisect(centers: Floats, work: Floats, cells: Indices, parts: int) -> list[Indices]:
    """Return the cells of each part, in the order that they have in `cells`."""
    if parts == 1 or not len(cells):
        return [cells] * parts
    # Cut across the widest interquartile range. With the full range, a few far cells would decide.
    sample = np.sort(centers[cells[:: 1 + len(cells) // SAMPLED_CELLS]], axis=0)
    axis = np.argmax(sample[3 * len(sample) // 4] - sample[len(sample) // 4])
    order = np.argsort(centers[cells, axis])
    cumulative = work[cells[order]].cumsum()
    half = parts // 2
    is_low = np.zeros(len(cells), bool)
    is_low[order[: np.searchsorted(cumulative, cumulative[-1] * half / parts)]] = True
    return _bisect(centers, work, cells[is_low], half) + _bisect(centers, work, cells[~is_low], parts - half)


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
def _renumber(cells: Indices, chosen: Indices, numbers: Indices, first: int) -> tuple[Indices, Indices, int]:
    """Number the vertices of the `chosen` cells, both globally and for their rank.

    A vertex whose global number in `numbers` is still −1 belongs to this rank, and gets the next number from
    `first` on. The others are ghosts.

    Returns:
        The cells in the rank's local numbering, the original index of each local vertex, and the number of
        owned vertices.
    """
    owned = 0
    for c in chosen:
        for k in range(4):
            if numbers[cells[c, k]] < 0:
                numbers[cells[c, k]] = first + owned
                owned += 1
    vertices = np.empty(4 * len(chosen), np.int64)
    local = np.empty((len(chosen), 4), np.int32)
    ghost_rows = np.full(first, -1, np.int32)
    count = owned
    for n in range(len(chosen)):
        for k in range(4):
            number = numbers[cells[chosen[n], k]]
            if number < first and ghost_rows[number] < 0:
                ghost_rows[number] = count
                count += 1
            local[n, k] = ghost_rows[number] if number < first else number - first
            vertices[local[n, k]] = cells[chosen[n], k]
    return local, vertices[:count], owned
