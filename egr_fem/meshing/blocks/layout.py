"""The axis-aligned planes that divide space into blocks.

There are two kinds. The planes of a box around the molecule divide that box into a grid, and exist only to
share out the work. A level is a plane z = const that runs out to the outer boundary, and that the final mesh
follows exactly, so that it can separate two materials.

The levels divide the space outside the box into slabs. The slabs, from below, are the first blocks, and the
cells of the grid follow. With neither a box nor a level, all space is block 0.
"""

import math
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from egr_fem.runtime.arrays import Floats, Indices, Mask

WIDTH = 32.0
"""The distance between the planes of the box, as a multiple of h. Narrower blocks need more unknowns."""

LEAST_TRIANGLES = 25_000
"""A surface with fewer triangles gets no box, since the cut would cost more than a second rank gains."""

STEPS = 4
"""The faces of the box lie on a lattice of WIDTH / STEPS. No two planes are nearer than one such step."""

_PHASES = np.sqrt([7.0, 11.0, 13.0])
"""These irrational shifts keep the planes off the round coordinates that atoms may have."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The planes between the blocks. Lengths are in Å.

    Attributes:
        grid: For x, y and z, the rising coordinates of the box's planes. The first and the last are its
            faces, which must lie outside all surfaces. Those for z include the levels that pass through the
            box. All three are empty if there is no box.
        levels: The rising heights of the levels.
    """

    grid: tuple[Floats, ...]
    levels: Floats

    @property
    def has_box(self) -> bool:
        return len(self.grid[0]) > 0

    @property
    def count(self) -> int:
        """The number of blocks."""
        return len(self.levels) + 1 + math.prod(max(len(planes) - 1, 0) for planes in self.grid)

    def places(self) -> list[object]:
        """Return a name for each block: the number of a slab, or the bounds of a cell along the axes."""
        return [*range(len(self.levels) + 1), *product(*(pairwise(planes.tolist()) for planes in self.grid))]

    def offsets(self, axis: int) -> Floats:
        """Return the rising coordinates of all planes across an axis."""
        return np.union1d(self.grid[axis], self.levels) if axis == 2 else self.grid[axis]

    def corner_numbers(self, corners: Floats) -> Indices:
        """Return the number (n,) of each of the `corners` (n, 3), in which three planes of the box meet."""
        steps = [np.searchsorted(planes, corners[:, axis]) for axis, planes in enumerate(self.grid)]
        return np.asarray(np.ravel_multi_index(steps, [len(planes) for planes in self.grid]))

    def inside_box(self, points: Floats) -> Mask:
        """Return which of the `points` (n, 3) lie strictly inside the box."""
        if not self.has_box:
            return np.zeros(len(points), bool)
        low, high = np.array([planes[[0, -1]] for planes in self.grid]).T
        return np.all((low < points) & (points < high), axis=1)

    def blocks_at(self, points: Floats) -> Indices:
        """Return the block (n,) of each of the `points` (n, 3), which must not lie on a wall."""
        blocks = np.searchsorted(self.levels, points[:, 2])
        if self.has_box:
            inside = self.inside_box(points)
            cells = [np.searchsorted(self.grid[axis], points[inside, axis]) - 1 for axis in range(3)]
            shape = [len(planes) - 1 for planes in self.grid]
            blocks[inside] = len(self.levels) + 1 + np.ravel_multi_index(cells, shape)
        return blocks


def slabs(levels: Floats) -> Layout:
    """Return the layout that has these levels and no box."""
    return Layout((np.empty(0),) * 3, levels)


def boxed(vertices: Floats, width: float, levels: Floats, attempt: int) -> Layout:
    """Return a layout whose box encloses the `vertices` (n, 3), with blocks that are about `width` Å wide.

    The planes are fixed in space, so that two molecules get the same blocks where their surfaces agree. Each
    `attempt` shifts them differently.
    """
    step = width / STEPS
    grid = []
    for axis, origin in enumerate(width * (_PHASES * (attempt + 1) % 1)):
        given = levels if axis == 2 else np.empty(0)
        low = (vertices[:, axis].min() - origin) / step
        high = (vertices[:, axis].max() - origin) / step
        lattice = np.arange(math.floor(low) - 1 - 2 * len(given), math.ceil(high) + 2 + 2 * len(given))
        lattice = lattice[np.all(np.abs(origin + step * lattice[:, None] - given) >= step, axis=1)]
        first = lattice[lattice <= low - 1].max()
        last = lattice[lattice >= high + 1].min()
        # A plane that only trims the molecule would make a block with hardly any work in it.
        inner = lattice[(lattice % STEPS == 0) & (lattice > low + 1) & (lattice < high - 1)]
        planes = origin + step * np.r_[first, inner, last]
        grid.append(np.sort(np.r_[planes, given[(planes[0] < given) & (given < planes[-1])]]))
    return Layout(tuple(grid), levels)
