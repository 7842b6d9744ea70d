"""A first triangulation of the surface: marching tetrahedra on a grid that is bisected only near it.

The triangles are badly shaped, but they are closed, oriented and free of crossings by construction.
The bisection is Maubach's (SIAM J. Sci. Comput. 16, 210, 1995).
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from egr_fem.geometry.surface import Surface, foot
from egr_fem.geometry.vectors import Vector, area_normal, between, distance, dot, minus, row, set_row, step
from egr_fem.meshing.surface.sizing import Cones, size_at
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

CUBE = 8
"""Spacings along the edge of the cubes where bisection starts."""

BLOCK = 4
"""Cubes along the edge of a block, which is one job. Wider ones have fewer seams, but make fewer jobs."""

EMPTY_CUBE = 3
"""The work on a cube without arcs, as a number of pieces of arcs."""

CLEARANCE = 0.05
"""Share of a grid edge that a vertex keeps from its ends, so that no triangle degenerates."""

SIZE_MARGIN = 1.001
"""A cell of exactly the wanted size is not to be halved because of rounding."""

_KUHN = np.array([np.vstack([np.zeros(3), np.eye(3)[list(p)].cumsum(0)]) for p in permutations(range(3))])
"""(6, 4, 3): the tetrahedra of the unit cube, one for each path along its edges to the opposite corner."""

_MEMO = 1 << 14
"""Slots for the depths at recent nodes; a power of two, so that a mask picks the slot."""

_DEEPEST = 48
"""Most bisections. Three of them halve a cell, so coordinates stay within the 20 binary places of `_key`."""


class Contour(NamedTuple):
    """The triangles in one block.

    Attributes:
        vertices: (n, 3), Å.
        names: (n,) of the grid's edges that they lie on; the same in every block.
        triangles: (m, 3), anticlockwise from the solvent.
    """

    vertices: Floats
    names: Indices
    triangles: Indices


class Lattice:
    """The blocks of a grid that the surface may pass through.

    Each attempt shifts the grid. It is otherwise fixed in space, so that a complex and its parts
    get nearly the same triangles where their surfaces agree.

    Args:
        surface: The exact surface.
        spacing: The grid's spacing at each place, Å.
        attempt: From 0 up.

    Attributes:
        origin: (3,) a corner of some block, Å.
        width: Of the blocks, Å.
        costs: (b,) an estimate of the work on each block.
    """

    def __init__(self, surface: Surface, spacing: Cones, attempt: int) -> None:
        self._surface = surface
        self._spacing = spacing
        cube = CUBE * spacing.ceiling
        # Irrational shifts keep the grid's planes off the round coordinates that atoms may have.
        self.origin = cube * (np.sqrt([2.0, 3.0, 5.0]) * (attempt + 1) % 1)
        self.width = BLOCK * cube
        cubes = _cubes_near(surface, self.origin, cube)
        arcs = np.floor((surface.arc_bins.sorted_points - self.origin) / self.width).astype(np.int64)
        lowest = cubes.min(axis=0) // BLOCK
        shape = cubes.max(axis=0) // BLOCK - lowest + 1
        homes = np.ravel_multi_index(tuple((cubes // BLOCK - lowest).T), shape)
        blocks, counts = np.unique(homes, return_counts=True)
        self._cubes = np.split(cubes[np.argsort(homes, kind="stable")].astype(float), counts.cumsum()[:-1])
        arc_homes = np.sort(np.ravel_multi_index(tuple((arcs - lowest).T), shape, mode="clip"))
        arc_counts = np.searchsorted(arc_homes, blocks, "right") - np.searchsorted(arc_homes, blocks)
        self.costs = arc_counts + EMPTY_CUBE * counts

    def meets(self, block: int, points: Floats, reach: float) -> bool:
        """Whether any of `points` (n, 3) lies within `reach` of a block along all axes."""
        center = self.origin + (self._cubes[block][0] // BLOCK + 0.5) * self.width
        return bool((np.abs(points - center) <= self.width / 2 + reach).all(axis=1).any())

    def contour(self, block: int) -> Contour:
        """Return the triangles in a block."""
        cubes = self._cubes[block]
        room = 1 << (500 * len(cubes)).bit_length()
        while True:
            output = _Output(
                vertices=np.empty((room, 3)),
                keys=np.empty(room, np.int64),
                table=np.full(2 * room, -1),
                triangles=np.empty((room, 3), np.int64),
                used=np.zeros(2, np.int64),
            )
            if _march(self._surface, self._spacing, cubes, self.origin, _KUHN, output):
                n, m = output.used
                return Contour(
                    output.vertices[:n].copy(), output.keys[:n].copy(), output.triangles[:m].copy()
                )
            room *= 4


class _Output(NamedTuple):
    """Room for triangles.

    Attributes:
        keys: Of the grid edge that each vertex lies on.
        table: A hash table of the vertices by their keys; its length is a power of two.
        used: How many vertices, and how many triangles, there are.
    """

    vertices: Floats
    keys: Indices
    table: Indices
    triangles: Indices
    used: Indices


def _cubes_near(surface: Surface, origin: Floats, cube: float) -> Indices:
    """Return the integer corners of the cubes that meet the bounding box of a ball, in sorted order."""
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


@kernel
def _march(
    surface: Surface, spacing: Cones, cubes: Floats, origin: Floats, kuhn: Floats, output: _Output
) -> bool:
    """Write the triangles in the cubes, and return whether there was room for all.

    A cell on the stack is four rows of grid coordinates, which are exact in binary, and the depth there.
    """
    stack = np.empty((_DEEPEST + 2, 4, 4))
    levels = np.empty(_DEEPEST + 2, np.int64)
    memo = np.full((_MEMO, 4), np.nan)
    cube = CUBE * spacing.ceiling
    start = (origin[0], origin[1], origin[2])
    for b in range(len(cubes)):
        for cell in kuhn:
            for k in range(4):
                node = step(row(cubes, b), 1.0, row(cell, k))
                set_row(stack[0], k, node)
                stack[0, k, 3] = _depth(surface, memo, node, step(start, cube, node), cube)
            top = 0
            levels[0] = 0
            while top >= 0:
                here = stack[top]
                level = levels[top]
                far = 3 - level % 3
                node = between(row(here, 0), row(here, far), 0.5)
                x = step(start, cube, node)
                size = cube * 2.0 ** (-level / 3)
                # The ceiling comes first, since it spares the coarse cells a search for the local size.
                below_ceiling = size < SIZE_MARGIN * spacing.ceiling
                if below_ceiling and (level == _DEEPEST or size < SIZE_MARGIN * size_at(spacing, x)):
                    # A cell adds at most four vertices, and fewer triangles.
                    if max(output.used[0], output.used[1]) + 4 > len(output.keys):
                        return False
                    _cut(here, start, cube, output)
                    top = top - 1
                    continue
                radius = cube * max(distance(node, row(here, 0)), distance(node, row(here, 3)))
                depth = _depth(surface, memo, node, x, 1.5 * size)
                # The depth changes no faster than the position, so the surface then misses the cell.
                if abs(depth) > radius:
                    top -= 1
                    continue
                _bisect(here, stack[top + 1], far, node, depth)
                levels[top] = levels[top + 1] = level + 1
                top += 1
    return True


@inner_kernel
def _key(node: Vector) -> int:
    """Hash grid coordinates into 64 bits."""
    x = int(node[0] * 2.0**20)
    y = int(node[1] * 2.0**20)
    z = int(node[2] * 2.0**20)
    key = x * 0x1E3779B97F4A7C15
    key = ((key ^ (key >> 29)) + y) * 0x3F58476D1CE4E5B9
    key = ((key ^ (key >> 31)) + z) * 0x14D049BB133111EB
    return key ^ (key >> 37)


@inner_kernel
def _depth(surface: Surface, memo: Floats, node: Vector, x: Vector, reach: float) -> float:
    """Return the depth at a node of the grid, which the cells around it ask for in quick succession."""
    slot = _key(node) & (_MEMO - 1)
    if row(memo, slot) != node:
        set_row(memo, slot, node)
        memo[slot, 3] = foot(surface, x, reach).depth
    return memo[slot, 3]


@inner_kernel
def _bisect(cell: Floats, other: Floats, far: int, node: Vector, depth: float) -> None:
    """Halve the edge from vertex 0 to vertex `far`; one half replaces the cell."""
    for k in range(4):
        for column in range(4):
            other[k, column] = cell[k + 1 if k < far else k, column]
    for half in (cell, other):
        set_row(half, far, node)
        half[far, 3] = depth


@inner_kernel
def _cut(cell: Floats, start: Vector, cube: float, output: _Output) -> None:
    """Add the one or two triangles on which the cell's linear depth is zero."""
    # Put the vertices in the solute first, so that their number alone says which edges are cut.
    inside = 0
    for k in range(4):
        if cell[k, 3] > 0:
            for column in range(4):
                cell[k, column], cell[inside, column] = cell[inside, column], cell[k, column]
            inside += 1
    if inside == 0 or inside == 4:
        return
    edges = ((0, 1), (0, 2), (0, 3)) if inside == 1 else ((0, 3), (1, 3), (2, 3))
    if inside == 2:
        _emit(cell, ((0, 2), (0, 3), (1, 3)), start, cube, output)
        edges = ((0, 2), (1, 3), (1, 2))
    _emit(cell, edges, start, cube, output)


@inner_kernel
def _emit(
    cell: Floats,
    edges: tuple[tuple[int, int], tuple[int, int], tuple[int, int]],
    start: Vector,
    cube: float,
    output: _Output,
) -> None:
    """Add a triangle with a corner on each of the `edges`."""
    a = between(row(cell, edges[0][0]), row(cell, edges[0][1]), 0.5)
    b = between(row(cell, edges[1][0]), row(cell, edges[1][1]), 0.5)
    c = between(row(cell, edges[2][0]), row(cell, edges[2][1]), 0.5)
    outward = dot(area_normal(a, b, c), minus(row(cell, edges[0][1]), a)) > 0
    for k, (inner, outer) in enumerate(edges):
        key = _key(between(row(cell, inner), row(cell, outer), 0.5))
        slot = key & (len(output.table) - 1)
        while output.table[slot] >= 0 and output.keys[output.table[slot]] != key:
            slot = (slot + 1) & (len(output.table) - 1)
        if output.table[slot] < 0:
            share = cell[inner, 3] / (cell[inner, 3] - cell[outer, 3])
            share = min(max(share, CLEARANCE), 1 - CLEARANCE)
            corner = between(row(cell, inner), row(cell, outer), share)
            set_row(output.vertices, output.used[0], step(start, cube, corner))
            output.keys[output.used[0]] = key
            output.table[slot] = output.used[0]
            output.used[0] += 1
        output.triangles[output.used[1], k if outward else 2 - k] = output.table[slot]
    output.used[1] += 1
