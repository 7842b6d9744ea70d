"""Isosurface extraction by marching tetrahedra, on a grid that is refined only near the surface.

Space is divided into cubes, and each cube into six tetrahedra. Those near the surface are bisected by
Maubach's rule (SIAM J. Sci. Comput. 16, 210, 1995) until they are as small as the size field asks. In each
final tetrahedron, the contour is the zero set of the linearly interpolated depth.

The resulting triangles are badly shaped, but they form a closed, oriented mesh without self-intersections.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from egr_fem.geometry.surface import Surface, foot
from egr_fem.geometry.vectors import Vector, area_normal, between, distance, dot, minus, row, set_row, step
from egr_fem.meshing.surface.sizing import SizeField, size_at
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

CUBE = 8
"""The edge of the cubes from which bisection starts, as a multiple of the grid's largest spacing."""

CLEARANCE = 0.05
"""A vertex stays this fraction of a grid edge away from its ends, so that no triangle degenerates."""

VERTICES_PER_CUBE = 600
"""The first guess of the output's size. If a block needs more, it is contoured again with larger arrays."""

DEPTH_REACH = 1.5
"""The depth at a cell's new node is measured up to this multiple of the cell's size.

That exceeds the radius of the cell, so a clipped depth still shows that the surface misses it.
"""

SIZE_MARGIN = 1.001
"""This factor keeps rounding from causing the bisection of a cell that has exactly the target size."""

_KUHN = np.array([np.vstack([np.zeros(3), np.eye(3)[list(p)].cumsum(0)]) for p in permutations(range(3))])
"""Kuhn's six tetrahedra (6, 4, 3) in the unit cube, one for each path of edges between opposite corners."""

_CACHE_SLOTS = 1 << 14
"""The size of the cache of depths at grid nodes. As a power of two, it lets a mask pick the slot."""

_MAX_LEVEL = 48
"""The largest number of bisections.

Three bisections halve a cell's size, so grid coordinates stay within the 20 binary places of `_key`.
"""

_SIZES = 2.0 ** (-np.arange(_MAX_LEVEL + 1) / 3)
"""The size of a cell after each number of bisections, as a share of the cube's edge."""


class Contour(NamedTuple):
    """The triangles of the contour in one block.

    Attributes:
        vertices: The positions (n, 3) of the vertices, in Å.
        ids: A hash (n,) of the grid edge on which each vertex lies. Neighbouring blocks give the same id to a
            vertex that they share.
        triangles: The vertices (m, 3) of each triangle, anticlockwise as seen from the solvent.
    """

    vertices: Floats
    ids: Indices
    triangles: Indices


class _Output(NamedTuple):
    """Preallocated arrays that receive the contour of a block.

    Attributes:
        vertices: The positions of the vertices, in Å.
        keys: The hash of the grid edge on which each vertex lies.
        table: A hash table with linear probing from a key to its vertex. Its length is a power of two.
        triangles: The vertices of each triangle.
        used: The numbers of vertices and of triangles that have been written.
    """

    vertices: Floats
    keys: Indices
    table: Indices
    triangles: Indices
    used: Indices


def contour_in(surface: Surface, spacing: SizeField, cubes: Floats, origin: Floats) -> Contour:
    """Return the triangles in the `cubes` (c, 3), which are counted along each axis from an `origin` in Å."""
    capacity = 1 << (VERTICES_PER_CUBE * len(cubes)).bit_length()
    while True:
        output = _Output(
            vertices=np.empty((capacity, 3)),
            keys=np.empty(capacity, np.int64),
            table=np.full(2 * capacity, -1),
            triangles=np.empty((2 * capacity + 8, 3), np.int64),
            used=np.zeros(2, np.int64),
        )
        if _march(surface, spacing, cubes, origin, _KUHN, output):
            n, m = output.used
            return Contour(output.vertices[:n].copy(), output.keys[:n].copy(), output.triangles[:m].copy())
        capacity *= 4


@kernel
def _march(
    surface: Surface, spacing: SizeField, cubes: Floats, origin: Floats, kuhn: Floats, output: _Output
) -> bool:
    """Write the contour in the `cubes` to `output`, and return False if its arrays are too short.

    The tetrahedra are bisected depth first. A cell on the stack has a row for each of its four nodes, with
    the node's grid coordinates and its depth. Grid coordinates are in units of a cube, so they are binary
    fractions and have no rounding error.
    """
    cache = np.full((_CACHE_SLOTS, 4), np.nan)
    stack = np.empty((_MAX_LEVEL + 2, 4, 4))
    return _descend(
        surface, spacing, cubes, origin, kuhn, output, stack, np.empty(len(stack), np.int64), cache
    )


@inner_kernel
def _descend(
    surface: Surface,
    spacing: SizeField,
    cubes: Floats,
    origin: Floats,
    kuhn: Floats,
    output: _Output,
    stack: Floats,
    levels: Indices,
    cache: Floats,
) -> bool:
    """Do the work of `_march`, with a `stack` of cells, their `levels`, and a `cache` of depths."""
    cube = CUBE * spacing.ceiling
    start = (origin[0], origin[1], origin[2])
    for b in range(len(cubes)):
        for cell in kuhn:
            for k in range(4):
                node = step(row(cubes, b), 1.0, row(cell, k))
                set_row(stack[0], k, node)
                stack[0, k, 3] = _cached_depth(surface, cache, node, step(start, cube, node), cube)
            top = 0
            levels[0] = 0
            while top >= 0:
                here = stack[top]
                level = levels[top]
                far = 3 - level % 3
                node = between(row(here, 0), row(here, far), 0.5)
                x = step(start, cube, node)
                size = cube * _SIZES[level]
                # Testing against the ceiling first saves the coarse cells a search in the size field.
                below_ceiling = size < SIZE_MARGIN * spacing.ceiling
                if below_ceiling and (level == _MAX_LEVEL or size < SIZE_MARGIN * size_at(spacing, x)):
                    # A cell adds at most four vertices and two triangles.
                    if max(output.used[0], output.used[1] // 2) + 4 > len(output.keys):
                        return False
                    _triangulate_cell(here, start, cube, output)
                    top = top - 1
                    continue
                radius = cube * max(distance(node, row(here, 0)), distance(node, row(here, 3)))
                depth = _cached_depth(surface, cache, node, x, DEPTH_REACH * size)
                # The depth is a distance, so the surface cannot pass through a cell that is this far from it.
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
def _cached_depth(surface: Surface, cache: Floats, node: Vector, x: Vector, reach: float) -> float:
    """Return the depth at a grid node. It is cached, since the cells around a node are visited in turn."""
    slot = _key(node) & (_CACHE_SLOTS - 1)
    if row(cache, slot) != node:
        set_row(cache, slot, node)
        cache[slot, 3] = foot(surface, x, reach).depth
    return cache[slot, 3]


@inner_kernel
def _bisect(cell: Floats, other: Floats, far: int, node: Vector, depth: float) -> None:
    """Bisect the edge from vertex 0 to vertex `far` at `node`; write the halves to `cell` and `other`."""
    for k in range(4):
        for column in range(4):
            other[k, column] = cell[k + 1 if k < far else k, column]
    for half in (cell, other):
        set_row(half, far, node)
        half[far, 3] = depth


@inner_kernel
def _triangulate_cell(cell: Floats, start: Vector, cube: float, output: _Output) -> None:
    """Add the triangles, at most two, on which the linear interpolant of the cell's depths is zero."""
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
        _add_triangle(cell, ((0, 2), (0, 3), (1, 3)), start, cube, output)
        edges = ((0, 2), (1, 3), (1, 2))
    _add_triangle(cell, edges, start, cube, output)


@inner_kernel
def _add_triangle(
    cell: Floats,
    edges: tuple[tuple[int, int], tuple[int, int], tuple[int, int]],
    start: Vector,
    cube: float,
    output: _Output,
) -> None:
    """Add an outward-facing triangle with a corner on each of the cell's `edges`, reusing vertices."""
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
            fraction = cell[inner, 3] / (cell[inner, 3] - cell[outer, 3])
            fraction = min(max(fraction, CLEARANCE), 1 - CLEARANCE)
            corner = between(row(cell, inner), row(cell, outer), fraction)
            set_row(output.vertices, output.used[0], step(start, cube, corner))
            output.keys[output.used[0]] = key
            output.table[slot] = output.used[0]
            output.used[0] += 1
        output.triangles[output.used[1], k if outward else 2 - k] = output.table[slot]
    output.used[1] += 1
