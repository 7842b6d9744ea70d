"""Tests for triangles that intersect each other, or that fold onto a neighbour."""

import numpy as np

from egr_fem.geometry.bins import sort_into_bins, within
from egr_fem.geometry.vectors import (
    Vector,
    area_normal,
    between,
    distance,
    dot,
    minus,
    row,
    set_row,
    step,
    unit,
)
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

type Corners = tuple[int, int, int]
"""The three vertex numbers of a triangle."""

FOLDED = -0.985
"""Two neighbours count as folded if the cosine of their normals is below this: a wedge of under 10°."""


@inner_kernel
def corners(triangles: Indices, t: int) -> Corners:
    """Return row t of `triangles` as a tuple."""
    return triangles[t, 0], triangles[t, 1], triangles[t, 2]


@inner_kernel
def normal_of(vertices: Floats, t: Corners) -> Vector:
    """Return the normal of the triangle t, with a length of twice its area."""
    return area_normal(row(vertices, t[0]), row(vertices, t[1]), row(vertices, t[2]))


@inner_kernel
def collide(vertices: Floats, s: Corners, t: Corners, margin: float) -> bool:
    """Return whether two triangles intersect anywhere but in shared corners, or are folded at a shared edge.

    Args:
        vertices: The positions (n, 3) of the vertices.
        s: The corners of the first triangle.
        t: The corners of the second.
        margin: The fraction by which the triangles are enlarged, so that a near miss counts too.
    """
    for axis in range(3):
        s0 = vertices[s[0], axis]
        s1 = vertices[s[1], axis]
        s2 = vertices[s[2], axis]
        t0 = vertices[t[0], axis]
        t1 = vertices[t[1], axis]
        t2 = vertices[t[2], axis]
        if min(s0, s1, s2) > max(t0, t1, t2) or min(t0, t1, t2) > max(s0, s1, s2):
            return False
    shared = _has(t, s[0]) + _has(t, s[1]) + _has(t, s[2])
    if shared >= 2:
        return dot(unit(normal_of(vertices, s)), unit(normal_of(vertices, t))) < FOLDED
    return _edges_pierce(vertices, s, t, margin) or _edges_pierce(vertices, t, s, margin)


@inner_kernel
def _has(t: Corners, vertex: int) -> int:
    """Return 1 if `vertex` is a corner of t, and otherwise 0."""
    return int(vertex == t[0] or vertex == t[1] or vertex == t[2])  # noqa: SIM109


@inner_kernel
def _edges_pierce(vertices: Floats, s: Corners, t: Corners, margin: float) -> bool:
    """Return whether an edge of s that has no end in t passes through t, both enlarged by `margin`."""
    a = row(vertices, t[0])
    b = row(vertices, t[1])
    c = row(vertices, t[2])
    normal = area_normal(a, b, c)
    for k in range(3):
        if _has(t, s[k]) or _has(t, s[(k + 1) % 3]):
            continue
        p = row(vertices, s[k])
        q = row(vertices, s[(k + 1) % 3])
        above_p = dot(minus(p, a), normal)
        above_q = dot(minus(q, a), normal)
        if above_p == above_q:
            continue
        fraction = above_p / (above_p - above_q)
        if not -margin <= fraction <= 1 + margin:
            continue
        # The edge meets t's plane at x, whose barycentric coordinates are u and v over `whole`.
        x = between(p, q, fraction)
        u = dot(area_normal(x, b, c), normal)
        v = dot(area_normal(a, x, c), normal)
        whole = dot(normal, normal)
        if min(u, v, whole - u - v) >= -margin * whole:
            return True
    return False


@kernel
def crossings(vertices: Floats, triangles: Indices) -> Mask:
    """Return a mask (m,) of the triangles that intersect another one, or fold onto a neighbour.

    Args:
        vertices: The positions (n, 3) of the vertices.
        triangles: The vertices (m, 3) of each triangle.
    """
    centers = np.empty((len(triangles), 3))
    radii = np.empty(len(triangles))
    total = 0.0
    for t in range(len(triangles)):
        a = row(vertices, triangles[t, 0])
        b = row(vertices, triangles[t, 1])
        c = row(vertices, triangles[t, 2])
        center = step(between(a, b, 1 / 3), 1 / 3, minus(c, a))
        set_row(centers, t, center)
        radii[t] = max(distance(center, a), distance(center, b), distance(center, c))
        total += radii[t]
    bins = sort_into_bins(centers, 3 * total / len(triangles))
    found = np.empty(len(triangles), np.int64)
    mask = np.zeros(len(triangles), np.bool_)
    for s in range(len(triangles)):
        # Each pair is tested from its larger triangle, so a search within twice that one's radius suffices.
        hits = within(bins, centers[s, 0], centers[s, 1], centers[s, 2], 2 * radii[s], found)
        for t in found[:hits]:
            smaller = t != s and radii[t] <= radii[s]
            if smaller and collide(vertices, corners(triangles, s), corners(triangles, t), 0.0):
                mask[s] = mask[t] = True
    return mask
