"""The division of the contouring grid into blocks, each of which is one parallel job."""

import numpy as np

from egr_fem.geometry.surface import Surface
from egr_fem.meshing.surface.contour import CUBE, Contour, contour_in
from egr_fem.meshing.surface.sizing import SizeField
from egr_fem.runtime.arrays import Floats, Indices

BLOCK = 3
"""The number of cubes along the edge of a block. Each block is one parallel job.

Wider blocks would have fewer seams between them, but would give fewer jobs to share among the ranks, and
fewer that a partner can take from its complex.
"""

CUBE_COST = 3
"""In the estimate of a block's cost, each of its cubes counts as much as this many pieces of arcs."""


class BlockGrid:
    """The b blocks of the contouring grid through which the surface may pass.

    The grid is fixed in space and not tied to the molecule. A complex and its separate partners therefore get
    nearly the same triangles where their surfaces agree.

    Args:
        surface: The exact surface.
        spacing: The size field of the grid's spacing.
        attempt: The number of earlier attempts that failed. Each attempt shifts the grid differently.

    Attributes:
        spacing: The size field of the grid's spacing.
        origin: The position (3,) of a corner of one block, in Å.
        width: The edge length of a block, in Å.
        costs: An estimate (b,) of the work in each block, for balancing the ranks' loads.
    """

    def __init__(self, surface: Surface, spacing: SizeField, attempt: int) -> None:
        self._surface = surface
        self.spacing = spacing
        cube = CUBE * spacing.ceiling
        # Irrational shifts keep the grid's planes off the round coordinates that atoms may have.
        self.origin = cube * (np.sqrt([2.0, 3.0, 5.0]) * (attempt + 1) % 1)
        self.width = BLOCK * cube
        cubes = _cubes_near(surface, self.origin, cube)
        arcs = np.floor((surface.arc_bins.sorted_points - self.origin) / self.width).astype(np.int64)
        lowest = cubes.min(axis=0) // BLOCK
        shape = cubes.max(axis=0) // BLOCK - lowest + 1
        block_numbers = np.ravel_multi_index(tuple((cubes // BLOCK - lowest).T), shape)
        blocks, counts = np.unique(block_numbers, return_counts=True)
        self._cubes = np.split(
            cubes[np.argsort(block_numbers, kind="stable")].astype(float), counts.cumsum()[:-1]
        )
        arc_blocks = np.sort(np.ravel_multi_index(tuple((arcs - lowest).T), shape, mode="clip"))
        arc_counts = np.searchsorted(arc_blocks, blocks, "right") - np.searchsorted(arc_blocks, blocks)
        self.costs = arc_counts + CUBE_COST * counts

    def box(self, block: int) -> Floats:
        """Return the lowest and the highest corner (2, 3) of a block, in Å."""
        return self.origin + (self._cubes[block][0] // BLOCK + np.array([[0], [1]])) * self.width

    def meets(self, block: int, points: Floats, reach: float) -> bool:
        """Return whether any of the `points` (n, 3) lies in the block, enlarged by `reach` on all sides."""
        center = self.box(block).mean(axis=0)
        return bool((np.abs(points - center) <= self.width / 2 + reach).all(axis=1).any())

    def contour(self, block: int) -> Contour:
        """Return the triangles in a block."""
        return contour_in(self._surface, self.spacing, self._cubes[block], self.origin)


def _cubes_near(surface: Surface, origin: Floats, cube: float) -> Indices:
    """Return the sorted integer coordinates (c, 3) of the cubes that meet the bounding box of any ball."""
    low = np.floor((surface.centers - surface.radii[:, None] - origin) / cube).astype(np.int64)
    high = np.floor((surface.centers + surface.radii[:, None] - origin) / cube).astype(np.int64)
    spans = high - low + 1
    counts = spans.prod(axis=1)
    ball = np.repeat(np.arange(len(low)), counts)
    index = np.arange(len(ball)) - (counts.cumsum() - counts)[ball]
    _, ny, nz = spans[ball].T
    cubes = low[ball] + np.column_stack([index // (ny * nz), index // nz % ny, index % nz])
    cubes = cubes[np.lexsort(cubes.T)]
    distinct = np.r_[True, np.diff(cubes, axis=0).any(axis=1)]
    return cubes[distinct]
