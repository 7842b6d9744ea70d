"""An octree to which points are added one by one, for searches among points whose spacing varies widely."""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.vectors import Vector, dot, minus, row, set_row
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel

BUCKET = 32
"""A leaf holds up to this many points, and is divided when one more arrives."""

DEEPEST = 60
"""The number of levels for which the stack of a search has space. Doubles cannot resolve any more."""


class Octree(NamedTuple):
    """A tree with space for m nodes. The eight children of a node follow one another.

    Attributes:
        centers: The centre of each node's cube and half of its edge, (m, 4), in Å.
        children: The first child (m,) of each node, or 0 for a leaf.
        counts: The number (m,) of points in each leaf.
        members: The numbers (m, BUCKET) of the points in each leaf.
        stack: Scratch space for a search.
        used: Its one entry is the number of nodes.
    """

    centers: Floats
    children: Indices
    counts: Indices
    members: Indices
    stack: Indices
    used: Indices


def empty_octree(low: Floats, high: Floats, points: int) -> Octree:
    """Return a tree over the box between two corners (3,), with space for about this many `points`."""
    nodes = points // 2 + 16 * DEEPEST
    tree = Octree(
        np.empty((nodes, 4)),
        np.zeros(nodes, np.uint32),
        np.zeros(nodes, np.uint32),
        np.empty((nodes, BUCKET), np.uint32),
        np.empty(8 * DEEPEST, np.uint32),
        np.ones(1, np.int64),
    )
    tree.centers[0] = *(low + high) / 2, (high - low).max() / 2
    return tree


@inner_kernel
def _child(tree: Octree, node: int, x: Vector) -> int:
    """Return the child of a node in whose cube x lies."""
    center = row(tree.centers, node)
    return int(tree.children[node] + (x[0] > center[0]) * 1 + (x[1] > center[1]) * 2 + (x[2] > center[2]) * 4)


@inner_kernel
def add(tree: Octree, points: Floats, p: int) -> bool:
    """Add row p of `points` to the tree, and return False if there is no space."""
    node = int(np.int64(0))
    while tree.children[node] or tree.counts[node] == BUCKET:
        if not tree.children[node]:
            first = tree.used[0]
            if first + 8 > len(tree.children):
                return False
            tree.used[0] += 8
            tree.children[node] = first
            half = tree.centers[node, 3] / 2
            x, y, z = row(tree.centers, node)
            for k in range(8):
                signs = 2 * (k & 1) - 1, (k & 2) - 1, (k & 4) // 2 - 1
                set_row(
                    tree.centers, first + k, (x + half * signs[0], y + half * signs[1], z + half * signs[2])
                )
                tree.centers[first + k, 3] = half
            for n in range(BUCKET):
                child = _child(tree, node, row(points, tree.members[node, n]))
                tree.members[child, tree.counts[child]] = tree.members[node, n]
                tree.counts[child] += 1
        node = _child(tree, node, row(points, p))
    tree.members[node, tree.counts[node]] = p
    tree.counts[node] += 1
    return True


@inner_kernel
def search(tree: Octree, points: Floats, x: Vector, radius: float, found: Indices) -> int:
    """Write the points within `radius` of x to `found`, which has space for all, and return their number."""
    count = 0
    tree.stack[0] = 0
    top = 1
    while top:
        top -= 1
        node = tree.stack[top]
        first = tree.children[node]
        if first:
            # Bit k of the mask says whether the box around the ball meets child k.
            dx, dy, dz = minus(x, row(tree.centers, node))
            mask = (dx <= radius) * 0x55 | (dx >= -radius) * 0xAA
            mask &= (dy <= radius) * 0x33 | (dy >= -radius) * 0xCC
            mask &= (dz <= radius) * 0x0F | (dz >= -radius) * 0xF0
            for k in range(8):
                tree.stack[top] = first + k
                top += mask >> k & 1
        else:
            for n in range(tree.counts[node]):
                p = tree.members[node, n]
                offset = minus(row(points, p), x)
                # Every point is written, but only a hit is counted. That avoids an unpredictable branch.
                found[count] = p
                count += dot(offset, offset) < radius * radius
    return count
