"""Cutting a whole mesh into compact shares of equal work, by recursive coordinate bisection."""

import numpy as np

from egr_fem.model.mesh import SOLUTE, Tetrahedra
from egr_fem.runtime.arrays import Floats, Indices

FACET_WORK = 3.0
"""A facet's fit, Coulomb sums and output take as long as this many cells' assembly and solve."""

SAMPLED_CELLS = 4096
"""At most this many cells choose the direction of a cut, which needs no more precision."""


def partition(mesh: Tetrahedra, parts: int) -> list[Tetrahedra]:
    """Cut `mesh` for `parts` ranks; each gets its cells, and a consecutive block of the renumbered nodes."""
    if parts == 1:
        return [mesh]
    corners = mesh.cells[:, :4]
    solute = mesh.regions == SOLUTE
    touches_solvent = np.bincount(corners[~solute].ravel(), minlength=len(mesh.nodes)) > 0
    # Three corners on the surface are taken for a facet on it, which spares building the facets.
    has_facet = solute & (touches_solvent[corners].sum(axis=1) >= 3)
    work = np.where(has_facet, 1 + FACET_WORK, 1.0)
    shares = _bisect(mesh.nodes[corners].mean(axis=1), work, np.arange(len(work)), parts)
    owner = np.full(len(mesh.nodes), 0, np.int32)
    for rank, cells in enumerate(shares):
        owner[mesh.cells[cells]] = rank
    order = np.argsort(owner, kind="stable")
    numbers = np.empty_like(order)
    numbers[order] = np.arange(len(order))
    blocks = np.split(mesh.nodes[order], np.bincount(owner, minlength=parts).cumsum()[:-1])
    return [
        Tetrahedra(nodes, numbers[mesh.cells[share]], mesh.regions[share])
        for nodes, share in zip(blocks, shares, strict=True)
    ]


def _bisect(centers: Floats, work: Floats, cells: Indices, parts: int) -> list[Indices]:
    if parts == 1 or not len(cells):
        return [np.sort(cells)] * parts
    # Quartiles, since a few far cells would otherwise decide the direction.
    sample = cells[:: 1 + len(cells) // SAMPLED_CELLS]
    low, high = np.percentile(centers[sample], [25, 75], axis=0)
    axis = np.argmax(high - low)
    cells = cells[np.argsort(centers[cells, axis])]
    done = work[cells].cumsum()
    half = parts // 2
    cut = np.searchsorted(done, done[-1] * half / parts)
    return _bisect(centers, work, cells[:cut], half) + _bisect(centers, work, cells[cut:], parts - half)
