"""Cutting a whole mesh into compact shares of equal work, by recursive coordinate bisection."""

import numpy as np

from egr_fem.model.mesh import SOLUTE, Tetrahedra
from egr_fem.runtime.arrays import Array

FACET_WORK = 3.0
"""A facet's fit, Coulomb sums and output take as long as this many cells' assembly and solve."""


def partition(mesh: Tetrahedra, parts: int) -> list[Tetrahedra]:
    """Return each rank's cells, with a consecutive block of the renumbered nodes."""
    if parts == 1:
        return [mesh]
    corners = mesh.cells[:, :4]
    solute = mesh.regions == SOLUTE
    wet = np.bincount(corners[~solute].ravel(), minlength=len(mesh.nodes)) > 0
    work = 1 + FACET_WORK * (solute & (wet[corners].sum(axis=1) >= 3))
    shares = _bisect(mesh.nodes[corners].mean(axis=1), work, np.arange(len(work)), parts)
    owner = np.full(len(mesh.nodes), 0, np.int32)
    for rank, cells in enumerate(shares):
        owner[mesh.cells[cells]] = rank
    order = np.argsort(owner, kind="stable")
    numbers = np.empty_like(order)
    numbers[order] = np.arange(len(order))
    blocks = np.split(mesh.nodes[order], np.bincount(owner, minlength=parts).cumsum()[:-1])
    return [
        Tetrahedra(nodes, numbers[mesh.cells[c]], mesh.regions[c])
        for nodes, c in zip(blocks, shares, strict=True)
    ]


def _bisect(centers: Array, work: Array, cells: Array, parts: int) -> list[Array]:
    if parts == 1 or not len(cells):
        return [np.sort(cells)] * parts
    # Quartiles, since a few far cells would otherwise decide the direction.
    low, high = np.percentile(centers[cells[:: 1 + len(cells) // 4096]], [25, 75], axis=0)
    cells = cells[np.argsort(centers[cells, np.argmax(high - low)])]
    done = work[cells].cumsum()
    half = parts // 2
    cut = np.searchsorted(done, done[-1] * half / parts)
    return _bisect(centers, work, cells[:cut], half) + _bisect(centers, work, cells[cut:], parts - half)
