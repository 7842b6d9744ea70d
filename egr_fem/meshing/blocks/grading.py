"""The edge length on the walls between blocks, which grows with the distance from the surfaces.

It is the function that `inner_nodes` applies inside the blocks, so the cells do not change in size at a wall.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import Bins, group, sort_into_bins, within
from egr_fem.geometry.vectors import Vector, between, distance, row, set_row
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

SEARCH_GROWTH = 1.4
"""The search for the nearest triangle widens by this factor until it finds one."""

STEPS_PER_EDGE = 3
"""A line is divided by integrating 1/length along it, with this many steps for each edge."""


class Slopes(NamedTuple):
    """How the edge length grows with the distance d from the nearest triangle of a surface.

    With s = (that triangle's mean edge) + near · d, the length is s + (far / near − 1) · max(0, s − knee).

    Attributes:
        near: The slope near the surfaces.
        knee: The length at which the slope changes, in Å.
        far: The slope where the length exceeds `knee`.
    """

    near: float
    knee: float
    far: float


class Grading(NamedTuple):
    """The m triangles of the surfaces, arranged for queries from the walls.

    Attributes:
        slopes: The growth of the edge length.
        bins: The cell list of the triangles' centroids.
        centroids: The centroids (m, 3), in Å.
        edges: The mean edge (m,) of each triangle, in Å.
        triangles: The vertices (m, 3) of each triangle.
        start: The offset in `corners` at which each vertex's entries begin.
        corners: The positions in the flattened `triangles` at which each vertex appears, vertex by vertex.
        found: Scratch space for searches in `bins`.
    """

    slopes: Slopes
    bins: Bins
    centroids: Floats
    edges: Floats
    triangles: Indices
    start: Indices
    corners: Indices
    found: Indices


@kernel
def grading_of(vertices: Floats, triangles: Indices, slopes: Slopes) -> Grading:
    """Return the grading around the surfaces that have these `vertices` (n, 3) and `triangles` (m, 3)."""
    centroids = np.empty((len(triangles), 3))
    edges = np.empty(len(triangles))
    for t in range(len(triangles)):
        a = row(vertices, triangles[t, 0])
        b = row(vertices, triangles[t, 1])
        c = row(vertices, triangles[t, 2])
        set_row(centroids, t, between(between(a, b, 0.5), c, 1 / 3))
        edges[t] = (distance(a, b) + distance(b, c) + distance(c, a)) / 3
    start, corners = group(triangles.ravel(), len(vertices))
    bins = sort_into_bins(centroids, slopes.knee)
    return Grading(slopes, bins, centroids, edges, triangles, start, corners, np.empty(len(edges), np.int64))


@inner_kernel
def length_at(grading: Grading, x: Vector) -> float:
    """Return the edge length at x in Å."""
    near, knee, far = grading.slopes
    radius = knee / SEARCH_GROWTH
    count = 0
    while count == 0:
        count = within(grading.bins, x[0], x[1], x[2], radius, grading.found)
        radius *= SEARCH_GROWTH
    nearest = -1
    least = np.inf
    for n in range(count):
        gap = distance(x, row(grading.centroids, grading.found[n]))
        if gap < least:
            least = gap
            nearest = grading.found[n]
    linear = grading.edges[nearest] + near * least
    return linear + (far / near - 1) * max(0.0, linear - knee)


@inner_kernel
def share_neighbour(grading: Grading, a: int, b: int) -> bool:
    """Return whether a and b are vertices of a surface that are joined to a common third vertex."""
    if max(a, b) + 1 >= len(grading.start):
        return False
    for i in grading.corners[grading.start[a] : grading.start[a + 1]]:
        for j in grading.corners[grading.start[b] : grading.start[b + 1]]:
            if grading.triangles[i // 3, (i + 1) % 3] == grading.triangles[j // 3, (j + 1) % 3]:
                return True
    return False


@kernel
def divided(grading: Grading, ends: Floats, a: int, b: int, scale: float) -> Floats:
    """Return the inner points (n, 3) that divide a segment into edges of `scale` times the graded length.

    `ends` (2, 3) are the positions of the segment's vertices a and b. If those share a neighbour on a
    surface, there is at least one point, for the reason that `planar.triangulate_face` gives.
    """
    first = row(ends, 0)
    last = row(ends, 1)
    whole = distance(first, last)
    fractions = [0.0]
    edges = [0.0]
    length = scale * length_at(grading, first)
    while fractions[-1] < 1:
        stride = min(length / STEPS_PER_EDGE / whole, 1 - fractions[-1])
        length = scale * length_at(grading, between(first, last, fractions[-1] + stride / 2))
        fractions.append(1.0 if stride == 1 - fractions[-1] else fractions[-1] + stride)
        edges.append(edges[-1] + stride * whole / length)
    count = max(int(edges[-1] + 0.5), 2 if share_neighbour(grading, a, b) else 1)
    points = np.empty((count - 1, 3))
    k = 0
    for n in range(1, count):
        wanted = edges[-1] * n / count
        while edges[k + 1] < wanted:
            k += 1
        share = (wanted - edges[k]) / (edges[k + 1] - edges[k])
        set_row(points, n - 1, between(first, last, fractions[k] + share * (fractions[k + 1] - fractions[k])))
    return points
