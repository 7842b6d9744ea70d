"""The connected components of a closed triangulation, called shells, and how they are nested."""

from dataclasses import dataclass

import numpy as np

from egr_fem.geometry.bins import sort_into_bins, within
from egr_fem.geometry.vectors import area_normal, dot, minus, row
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

_SHEAR = np.array([[1.0, 0, 0], [0, 1, 0], [0.01371, 0.02957, 1]])
"""Tilts the vertical rays slightly, so that those from a symmetric molecule's atoms hit no edge."""

REACH_MARGIN = 1.001
"""This factor widens the search, so that rounding cannot lose a triangle that is hit at a corner."""

LEAST_HEIGHT = 1e-9
"""A ray ignores hits nearer than this, in Å, so one from a vertex misses its own triangles."""


@dataclass(frozen=True, eq=False)
class Shells:
    """A triangulation that consists of s closed surfaces, which do not intersect.

    Attributes:
        vertices: The positions (n, 3) of the vertices, in Å.
        triangles: The vertices (m, 3) of each triangle.
        labels: The shell (m,) to which each triangle belongs.
        volumes: The volume (s,) that each shell encloses, in Å³. It is negative if the shell's normals point
            inward, as those of a cavity do.
        parents: The shell (s,) that directly encloses each shell, or −1. A parent comes before its children.
    """

    vertices: Floats
    triangles: Indices
    labels: Indices
    volumes: Floats
    parents: Indices

    @classmethod
    def of(cls, vertices: Floats, triangles: Indices) -> "Shells":
        """Find the shells of the closed and oriented mesh of `vertices` (n, 3) and `triangles` (m, 3)."""
        roots = connected_sets(triangles, len(vertices))
        highest, cones = _tops_and_volumes(vertices, triangles, roots)
        # Shells are numbered from the top down, so a ray from the top of one can only hit an earlier one.
        tops = np.sort(highest[highest >= 0])
        tops = tops[np.argsort(-vertices[tops, 2], kind="stable")]
        numbers = np.zeros(len(vertices), np.int64)
        numbers[roots[tops]] = np.arange(len(tops))
        labels = numbers.take(roots).take(triangles[:, 0])
        volumes = cones[roots[tops]]
        shells = cls(vertices, triangles, labels, volumes, np.full(len(tops), -1))
        above, inside = shells._above(vertices[tops])
        for shell, other in enumerate(above):
            if inside[shell] or other < 0:
                shells.parents[shell] = other
            else:
                # The ray hit the other shell from outside, so the two have the same parent.
                shells.parents[shell] = shells.parents[other]
        return shells

    def around(self, points: Floats) -> Indices:
        """Return the innermost shell (p,) that encloses each of the `points` (p, 3), or −1."""
        above, inside = self._above(points)
        return np.where(inside | (above < 0), above, self.parents[above])

    def outside_of(self, unwanted: Mask) -> Mask:
        """Return which triangles (m,) remain if the `unwanted` (s,) shells and their contents go."""
        removed = unwanted.copy()
        for shell, parent in enumerate(self.parents):
            if parent >= 0 and removed[parent]:
                removed[shell] = True
        return ~removed[self.labels]

    def _above(self, points: Floats) -> tuple[Indices, Mask]:
        """Return the first shell above each point, or −1, and whether the point lies inside that shell."""
        hit, upward = first_above(self.vertices, self.triangles, points)
        shell = self.labels[hit]
        faces_outward = self.volumes[shell] > 0
        inside = upward == faces_outward
        return np.where(hit < 0, -1, shell), inside


@kernel
def _tops_and_volumes(vertices: Floats, triangles: Indices, roots: Indices) -> tuple[Indices, Floats]:
    """Return each shell's highest vertex and its volume, at its entry in `roots`. Other tops are −1."""
    tops = np.full(len(vertices), -1)
    volumes = np.zeros(len(vertices))
    for t in range(len(triangles)):
        root = roots[triangles[t, 0]]
        for k in range(3):
            v = triangles[t, k]
            if tops[root] < 0 or (vertices[v, 2], -v) > (vertices[tops[root], 2], -tops[root]):
                tops[root] = v
        a = row(vertices, triangles[t, 0])
        normal = area_normal(a, row(vertices, triangles[t, 1]), row(vertices, triangles[t, 2]))
        volumes[root] += dot(normal, minus(a, row(vertices, root))) / 6
    return tops, volumes


def compact(vertices: Floats, cells: Indices) -> tuple[Floats, Indices]:
    """Return the `vertices` (n, 3) that some cell uses, and the `cells` with the new vertex numbers."""
    used = np.bincount(cells.ravel(), minlength=len(vertices)) > 0
    numbers = np.cumsum(used) - 1
    return vertices[used], numbers[cells]


def first_above(vertices: Floats, triangles: Indices, points: Floats) -> tuple[Indices, Mask]:
    """Cast a ray upward from each point, and find the first triangle that it hits.

    Args:
        vertices: The positions (n, 3) of the vertices, in Å.
        triangles: The vertices (m, 3) of each triangle.
        points: The origins (p, 3) of the rays, in Å.

    Returns:
        The triangle (p,) that each ray hits, or −1, and whether (p,) that triangle's normal points upward.
    """
    return _cast_rays(vertices @ _SHEAR, triangles, points @ _SHEAR)


@kernel
def _cast_rays(vertices: Floats, triangles: Indices, points: Floats) -> tuple[Indices, Mask]:
    """Do the work of `first_above` for rays along z, with a cell list of the triangles in the xy plane."""
    projections = np.zeros((len(triangles), 3))
    reach = 0.0
    for t in range(len(triangles)):
        a = row(vertices, triangles[t, 0])
        b = row(vertices, triangles[t, 1])
        c = row(vertices, triangles[t, 2])
        square = 0.0
        for axis in range(2):
            low = min(a[axis], b[axis], c[axis])
            high = max(a[axis], b[axis], c[axis])
            projections[t, axis] = (low + high) / 2
            square += (high - low) ** 2
        reach = max(reach, REACH_MARGIN * np.sqrt(square) / 2)
    bins = sort_into_bins(projections, reach)
    found = np.empty(len(triangles), np.int64)
    hits = np.full(len(points), -1)
    upward = np.zeros(len(points), np.bool_)
    for p in range(len(points)):
        x = row(points, p)
        lowest = np.inf
        candidates = within(bins, x[0], x[1], 0.0, reach, found)
        for t in found[:candidates]:
            a = minus(row(vertices, triangles[t, 0]), x)
            b = minus(row(vertices, triangles[t, 1]), x)
            c = minus(row(vertices, triangles[t, 2]), x)
            # These are the ray's barycentric coordinates in the projected triangle, up to a common factor.
            u = b[0] * c[1] - b[1] * c[0]
            v = c[0] * a[1] - c[1] * a[0]
            w = a[0] * b[1] - a[1] * b[0]
            if min(u, v, w) >= 0 or max(u, v, w) <= 0:
                height = (u * a[2] + v * b[2] + w * c[2]) / (u + v + w)
                if height > LEAST_HEIGHT and (height, t) < (lowest, hits[p]):
                    lowest = height
                    hits[p] = t
                    upward[p] = area_normal(a, b, c)[2] > 0
    return hits, upward


@kernel
def connected_sets(triangles: Indices, count: int) -> Indices:
    """Label each of `count` vertices with the lowest vertex of its connected component, by union-find."""
    parent = np.arange(count)
    for t in range(len(triangles)):
        for k in range(1, 3):
            a = _root(parent, triangles[t, 0])
            b = _root(parent, triangles[t, k])
            parent[max(a, b)] = min(a, b)
    for v in range(count):
        parent[v] = _root(parent, v)
    return parent


@inner_kernel
def _root(parent: Indices, v: int) -> int:
    """Return the representative of v's set, and halve the path to it."""
    while parent[v] != v:
        parent[v] = parent[parent[v]]
        v = parent[v]
    return v
