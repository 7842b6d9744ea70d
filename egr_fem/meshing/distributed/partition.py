"""Cutting a whole mesh into compact shares of equal work, with cells and vertices in a cache's order."""

from dataclasses import dataclass

import numpy as np

from egr_fem.model.mesh import SOLUTE, Tetrahedra
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

FACET_WORK = 3.0
"""A facet's fit, Coulomb sums and output take as long as this many cells' assembly and solve."""

SAMPLED_CELLS = 4096
"""At most this many cells choose the direction of a cut, which needs no more precision."""

BITS = 21
"""Of each coordinate in a place on the space-filling curve, which then fits in 64."""


@dataclass(frozen=True, eq=False)
class Share:
    """A rank's cells. It owns the vertices that no lower rank has, and they come next in the whole mesh.

    Attributes:
        vertices: (v, 3), Å: the owned ones, and then the ghosts.
        ghosts: (g,), the ghosts' numbers in the whole mesh.
        cells: (m, 4), rows of `vertices`.
        regions: (m,), the tag of each cell.
        middles: (m, 6, 3), Å, the nodes on each cell's edges; None if the cells are flat.
    """

    vertices: Floats
    ghosts: Indices
    cells: Indices
    regions: Indices
    middles: Floats | None


def partition(mesh: Tetrahedra, parts: int) -> list[Share]:
    """Cut `mesh` for `parts` ranks, by recursive coordinate bisection."""
    nodes = np.ascontiguousarray(mesh.nodes)
    corners = np.ascontiguousarray(mesh.cells[:, :4], np.int64)
    centers, places, work = _survey(nodes, corners, mesh.regions.astype(np.int32, copy=False))
    along_curve = np.argsort(places)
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
    # Quartiles, since a few far cells would otherwise decide the direction.
    sample = np.sort(centers[cells[:: 1 + len(cells) // SAMPLED_CELLS]], axis=0)
    axis = np.argmax(sample[3 * len(sample) // 4] - sample[len(sample) // 4])
    order = np.argsort(centers[cells, axis])
    done = work[cells[order]].cumsum()
    half = parts // 2
    is_low = np.zeros(len(cells), bool)
    is_low[order[: np.searchsorted(done, done[-1] * half / parts)]] = True
    return _bisect(centers, work, cells[is_low], half) + _bisect(centers, work, cells[~is_low], parts - half)


@kernel
def _survey(nodes: Floats, cells: Indices, regions: Indices) -> tuple[Floats, Indices, Floats]:
    """Return each cell's centre, its place on Morton's space-filling curve, and its work."""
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
    places = np.zeros(len(cells), np.int64)
    work = np.ones(len(cells))
    for c in range(len(cells)):
        wet = 0
        for k in range(4):
            wet += touches_solvent[cells[c, k]]
            for axis in range(3):
                centers[c, axis] += nodes[cells[c, k], axis] / 4
        for axis in range(3):
            places[c] |= _spread(int((centers[c, axis] - low[axis]) * scale)) << axis
        # Three corners on the surface are taken for a facet on it, which spares building the facets.
        if regions[c] == SOLUTE and wet >= 3:
            work[c] += FACET_WORK
    return centers, places, work


@inner_kernel
def _spread(bits: int) -> int:
    """Put two zeros between each two of a number's 21 bits, by halving the runs of bits in turn."""
    bits = (bits | bits << 32) & 0x001F00000000FFFF
    bits = (bits | bits << 16) & 0x001F0000FF0000FF
    bits = (bits | bits << 8) & 0x100F00F00F00F00F
    bits = (bits | bits << 4) & 0x10C30C30C30C30C3
    return (bits | bits << 2) & 0x1249249249249249


@kernel
def _renumber(cells: Indices, chosen: Indices, numbers: Indices, first: int) -> tuple[Indices, Indices, int]:
    """Return the chosen cells as rows of their vertices, those vertices, and how many of them are new.

    A vertex is new if its entry of `numbers` is −1, and then gets the next number from `first` on.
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
