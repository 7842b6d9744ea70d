"""The connected pieces of closed triangulated surfaces, and what lies inside which."""

from dataclasses import dataclass

import numpy as np

from egr_fem.geometry.bins import sort_into_bins, within
from egr_fem.geometry.vectors import area_normal, distance, minus, row
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

_SHEAR = np.array([[1.0, 0, 0], [0, 1, 0], [0.01371, 0.02957, 1]])
"""Tilts the rays, so that those from the atoms of a symmetric molecule graze no edge."""

REACH_MARGIN = 1.001
"""Widens the search for triangles, so that rounding does not lose one that a ray meets at a corner."""

LEAST_HEIGHT = 1e-9
"""Å. A ray that starts at a vertex is not to meet that vertex's own triangles."""


@dataclass(frozen=True, eq=False)
class Shells:
    """Closed surfaces that do not cross.

    Attributes:
        vertices: (n, 3), Å.
        triangles: (m, 3).
        labels: (m,), the shell of each triangle.
        volumes: (s,), Å³ enclosed by each shell; negative if its triangles face inward, as a cavity's do.
        parents: (s,), the shell directly around each shell, or −1. A parent comes before its children.
    """

    vertices: Floats
    triangles: Indices
    labels: Indices
    volumes: Floats
    parents: Indices

    @classmethod
    def of(cls, vertices: Floats, triangles: Indices) -> "Shells":
        """Split the closed, oriented `triangles` (m, 3) on `vertices` (n, 3)."""
        roots = connected_sets(triangles, len(vertices))
        used = np.flatnonzero(np.bincount(triangles.ravel(), minlength=len(vertices)))
        downward = used[np.argsort(-vertices[used, 2], kind="stable")]
        # Shells are numbered by their highest vertex, so whatever lies above one has come before it.
        _, firsts = np.unique(roots[downward], return_index=True)
        tops = downward[np.sort(firsts)]
        numbers = np.zeros(len(vertices), np.int64)
        numbers[roots[tops]] = np.arange(len(tops))
        labels = numbers[roots[triangles[:, 0]]]
        a, b, c = (vertices[corner] - vertices[tops[labels]] for corner in triangles.T)
        volumes = np.bincount(labels, np.einsum("fx,fx->f", a, np.cross(b, c))) / 6
        shells = cls(vertices, triangles, labels, volumes, np.full(len(tops), -1))
        above, inside = shells._above(vertices[tops])
        for shell, other in enumerate(above):
            if inside[shell] or other < 0:
                shells.parents[shell] = other
            else:
                # A shell that is met from outside is a sibling.
                shells.parents[shell] = shells.parents[other]
        return shells

    def around(self, points: Floats) -> Indices:
        """Return the innermost shell around each of `points` (p, 3), or −1."""
        above, inside = self._above(points)
        return np.where(inside | (above < 0), above, self.parents[above])

    def outside_of(self, unwanted: Mask) -> Mask:
        """Return which triangles are left without the `unwanted` (s,) shells and all inside them."""
        gone = unwanted.copy()
        for shell, parent in enumerate(self.parents):
            if parent >= 0 and gone[parent]:
                gone[shell] = True
        return ~gone[self.labels]

    def _above(self, points: Floats) -> tuple[Indices, Mask]:
        """Return the first shell above each point or −1, and whether the point is inside it."""
        hit, upward = first_above(self.vertices, self.triangles, points)
        shell = self.labels[hit]
        faces_outward = self.volumes[shell] > 0
        inside = upward == faces_outward
        return np.where(hit < 0, -1, shell), inside


def compact(vertices: Floats, cells: Indices) -> tuple[Floats, Indices]:
    """Drop the `vertices` (n, 3) that none of the `cells` uses, and renumber those."""
    used = np.bincount(cells.ravel(), minlength=len(vertices)) > 0
    numbers = np.cumsum(used) - 1
    return vertices[used], numbers[cells]


def first_above(vertices: Floats, triangles: Indices, points: Floats) -> tuple[Indices, Mask]:
    """Return the triangle that a ray upward from each point meets first or −1, and whether it faces up.

    `vertices` (n, 3) and `points` (p, 3) are in Å, and `triangles` is (m, 3).
    """
    return _cast(vertices @ _SHEAR, triangles, points @ _SHEAR)


@kernel
def _cast(vertices: Floats, triangles: Indices, points: Floats) -> tuple[Indices, Mask]:
    shadows = np.zeros((len(triangles), 3))
    reach = 0.0
    for t in range(len(triangles)):
        a = row(vertices, triangles[t, 0])
        b = row(vertices, triangles[t, 1])
        c = row(vertices, triangles[t, 2])
        shadows[t, 0] = a[0]
        shadows[t, 1] = a[1]
        reach = max(reach, REACH_MARGIN * distance(a, b), REACH_MARGIN * distance(a, c))
    bins = sort_into_bins(shadows, reach)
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
            # Barycentric coordinates in the triangle's shadow, up to a factor of either sign.
            u = b[0] * c[1] - b[1] * c[0]
            v = c[0] * a[1] - c[1] * a[0]
            w = a[0] * b[1] - a[1] * b[0]
            if min(u, v, w) >= 0 or max(u, v, w) <= 0:
                height = (u * a[2] + v * b[2] + w * c[2]) / (u + v + w)
                if LEAST_HEIGHT < height < lowest:
                    lowest = height
                    hits[p] = t
                    upward[p] = area_normal(a, b, c)[2] > 0
    return hits, upward


@kernel
def connected_sets(triangles: Indices, count: int) -> Indices:
    """Return one vertex for each connected set of vertices, by union-find."""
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
    while parent[v] != v:
        parent[v] = parent[parent[v]]
        v = parent[v]
    return v
