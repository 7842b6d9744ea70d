"""A first triangulation of the surface: marching tetrahedra on a grid that is bisected only near it.

The triangles are badly shaped, but they are closed, oriented and free of crossings by construction.
The bisection is Maubach's (SIAM J. Sci. Comput. 16, 210, 1995).
"""

from itertools import permutations

import numpy as np

from egr_fem.geometry.surface import Surface, foot
from egr_fem.geometry.vectors import Vector, area_normal, between, distance, dot, minus, row, set_row, step
from egr_fem.meshing.surface.sizing import Cones, size_at
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.compiled import inner_kernel, kernel

BLOCK = 8
"""Spacings along the edge of the cubes where bisection starts."""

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


def contour(surface: Surface, spacing: Cones, attempt: int) -> tuple[Floats, Indices]:
    """Return vertices (n, 3) in Å and triangles (m, 3), anticlockwise from the solvent.

    Each attempt shifts the grid. It is otherwise fixed in space, so that a complex and its parts
    get nearly the same triangles where their surfaces agree.

    Args:
        surface: The exact surface.
        spacing: The grid's spacing at each place, Å.
        attempt: From 0 up.
    """
    block = BLOCK * spacing.ceiling
    # Irrational shifts keep the grid's planes off the round coordinates that atoms may have.
    origin = block * (np.sqrt([2.0, 3.0, 5.0]) * (attempt + 1) % 1)
    blocks = _blocks_near(surface, origin, block)
    room = 1000 * len(blocks)  # Pages that stay unused cost no memory.
    while True:
        corners = np.empty((3 * room, 3))
        keys = np.empty(3 * room, np.int64)
        count = _march(surface, spacing, blocks, origin, _KUHN, corners, keys)
        if count <= room:
            break
        room = count
    # Corners on the same grid edge are one vertex. Numbering by first use keeps neighbours near in memory.
    _, first, inverse = np.unique(keys[: 3 * count], return_index=True, return_inverse=True)
    order = np.argsort(first)
    return corners[first[order]], np.argsort(order)[inverse].reshape(-1, 3)


def _blocks_near(surface: Surface, origin: Floats, block: float) -> Floats:
    """Return the integer corners of the cubes that meet the bounding box of a ball, in sorted order."""
    low = np.floor((surface.centers - surface.radii[:, None] - origin) / block).astype(np.int64)
    high = np.floor((surface.centers + surface.radii[:, None] - origin) / block).astype(np.int64)
    spans = high - low + 1
    counts = spans.prod(axis=1)
    ball = np.repeat(np.arange(len(low)), counts)
    index = np.arange(len(ball)) - (counts.cumsum() - counts)[ball]
    _, ny, nz = spans[ball].T
    cubes = low[ball] + np.column_stack([index // (ny * nz), index // nz % ny, index % nz])
    cubes = cubes[np.lexsort(cubes.T)]
    distinct = np.r_[True, np.diff(cubes, axis=0).any(axis=1)]
    return cubes[distinct].astype(float)


@kernel
def _march(
    surface: Surface,
    spacing: Cones,
    blocks: Floats,
    origin: Floats,
    kuhn: Floats,
    corners: Floats,
    keys: Indices,
) -> int:
    """Write each triangle's corners and their grid edges' keys, as far as there is room; count them.

    A cell on the stack is four rows of grid coordinates, which are exact in binary, and the depth there.
    """
    stack = np.empty((_DEEPEST + 2, 4, 4))
    levels = np.empty(_DEEPEST + 2, np.int64)
    memo = np.full((_MEMO, 4), np.nan)
    block = BLOCK * spacing.ceiling
    start = (origin[0], origin[1], origin[2])
    count = 0
    for b in range(len(blocks)):
        for cell in kuhn:
            for k in range(4):
                node = step(row(blocks, b), 1.0, row(cell, k))
                set_row(stack[0], k, node)
                stack[0, k, 3] = _depth(surface, memo, node, step(start, block, node), block)
            top = 0
            levels[0] = 0
            while top >= 0:
                here = stack[top]
                level = levels[top]
                far = 3 - level % 3
                node = between(row(here, 0), row(here, far), 0.5)
                x = step(start, block, node)
                size = block * 2.0 ** (-level / 3)
                # The ceiling comes first, since it spares the coarse cells a search for the local size.
                below_ceiling = size < SIZE_MARGIN * spacing.ceiling
                if below_ceiling and (level == _DEEPEST or size < SIZE_MARGIN * size_at(spacing, x)):
                    count = _cut(here, start, block, corners, keys, count)
                    top = top - 1
                    continue
                radius = block * max(distance(node, row(here, 0)), distance(node, row(here, 3)))
                depth = _depth(surface, memo, node, x, 1.5 * size)
                # The depth changes no faster than the position, so the surface then misses the cell.
                if abs(depth) > radius:
                    top -= 1
                    continue
                _bisect(here, stack[top + 1], far, node, depth)
                levels[top] = levels[top + 1] = level + 1
                top += 1
    return count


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
def _cut(cell: Floats, start: Vector, block: float, corners: Floats, keys: Indices, count: int) -> int:
    """Add the one or two triangles on which the cell's linear depth is zero."""
    # Put the vertices in the solute first, so that their number alone says which edges are cut.
    inside = 0
    for k in range(4):
        if cell[k, 3] > 0:
            for column in range(4):
                cell[k, column], cell[inside, column] = cell[inside, column], cell[k, column]
            inside += 1
    if inside == 0 or inside == 4:
        return count
    edges = ((0, 1), (0, 2), (0, 3)) if inside == 1 else ((0, 3), (1, 3), (2, 3))
    if inside == 2:
        _emit(cell, ((0, 2), (0, 3), (1, 3)), start, block, corners, keys, count)
        edges = ((0, 2), (1, 3), (1, 2))
        count = count + 1
    _emit(cell, edges, start, block, corners, keys, count)
    return count + 1


@inner_kernel
def _emit(
    cell: Floats,
    edges: tuple[tuple[int, int], tuple[int, int], tuple[int, int]],
    start: Vector,
    block: float,
    corners: Floats,
    keys: Indices,
    index: int,
) -> None:
    """Write triangle `index`, with a corner on each of the `edges`, if there is room for it."""
    if 3 * index >= len(keys):
        return
    a = between(row(cell, edges[0][0]), row(cell, edges[0][1]), 0.5)
    b = between(row(cell, edges[1][0]), row(cell, edges[1][1]), 0.5)
    c = between(row(cell, edges[2][0]), row(cell, edges[2][1]), 0.5)
    outward = dot(area_normal(a, b, c), minus(row(cell, edges[0][1]), a)) > 0
    for k, (inner, outer) in enumerate(edges):
        slot = 3 * index + (k if outward else 2 - k)
        share = cell[inner, 3] / (cell[inner, 3] - cell[outer, 3])
        share = min(max(share, CLEARANCE), 1 - CLEARANCE)
        corner = between(row(cell, inner), row(cell, outer), share)
        set_row(corners, slot, step(start, block, corner))
        keys[slot] = _key(between(row(cell, inner), row(cell, outer), 0.5))
