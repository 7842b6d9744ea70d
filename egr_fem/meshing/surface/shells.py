"""The connected pieces of closed triangulated surfaces, and what lies inside which."""

from dataclasses import dataclass

import numpy as np

from egr_fem.geometry.bins import sort_into_bins, within
from egr_fem.geometry.vectors import area_normal, distance, minus, row
from egr_fem.runtime.arrays import Array
from egr_fem.runtime.compiled import inner_kernel, kernel

_SHEAR = np.array([[1.0, 0, 0], [0, 1, 0], [0.01371, 0.02957, 1]])
"""Tilts the rays, so that those from the atoms of a symmetric molecule graze no edge."""


@dataclass(frozen=True, eq=False)
class Shells:
    """Closed surfaces that do not cross.

    Attributes:
        vertices: (n, 3).
        triangles: (m, 3).
        labels: (m,), the shell of each triangle.
        volumes: Enclosed by each shell; negative if its triangles face inward, as a cavity's do.
        parents: The shell directly around each shell, or −1. A parent comes before its children.
    """

    vertices: Array
    triangles: Array
    labels: Array
    volumes: Array
    parents: Array

    @classmethod
    def of(cls, vertices: Array, triangles: Array) -> "Shells":
        """Split a closed, oriented triangulation."""
        roots = _roots(triangles, len(vertices))
        used = np.flatnonzero(np.bincount(triangles.ravel(), minlength=len(vertices)))
        downward = used[np.argsort(-vertices[used, 2], kind="stable")]
        tops = downward[np.sort(np.unique(roots[downward], return_index=True)[1])]
        numbers = np.zeros(len(vertices), np.int64)
        numbers[roots[tops]] = np.arange(len(tops))
        labels = numbers[roots[triangles[:, 0]]]
        a, b, c = (vertices[corner] - vertices[tops[labels]] for corner in triangles.T)
        volumes = np.bincount(labels, np.einsum("fx,fx->f", a, np.cross(b, c))) / 6
        shells = cls(vertices, triangles, labels, volumes, np.full(len(tops), -1))
        for shell, (above, inside) in enumerate(zip(*shells._above(vertices[tops]), strict=True)):
            shells.parents[shell] = above if inside or above < 0 else shells.parents[above]
        return shells

    def around(self, points: Array) -> Array:
        """Return the innermost shell around each point, or −1."""
        above, inside = self._above(points)
        return np.where(inside | (above < 0), above, self.parents[above])

    def without(self, unwanted: Array) -> tuple[Array, Array]:
        """Return the vertices and triangles that remain when some shells and all inside them are gone."""
        gone = unwanted.copy()
        for shell, parent in enumerate(self.parents):
            gone[shell] |= parent >= 0 and gone[parent]
        return compact(self.vertices, self.triangles[~gone[self.labels]])

    def _above(self, points: Array) -> tuple[Array, Array]:
        """Return the first shell above each point or −1, and whether the point is inside it."""
        hit, upward = first_above(self.vertices, self.triangles, points)
        shell = self.labels[hit]
        return np.where(hit < 0, -1, shell), upward == (self.volumes[shell] > 0)


def compact(vertices: Array, cells: Array) -> tuple[Array, Array]:
    """Drop the vertices that no cell uses."""
    used = np.bincount(cells.ravel(), minlength=len(vertices)) > 0
    return vertices[used], (np.cumsum(used) - 1)[cells]


def first_above(vertices: Array, triangles: Array, points: Array) -> tuple[Array, Array]:
    """Return the triangle that a ray upward from each point meets first or −1, and whether it faces up."""
    return _cast(vertices @ _SHEAR, triangles, points @ _SHEAR)


@kernel
def _cast(vertices: Array, triangles: Array, points: Array) -> tuple[Array, Array]:
    shadows = np.zeros((len(triangles), 3))
    reach = 0.0
    for t in range(len(triangles)):
        a = row(vertices, triangles[t, 0])
        b = row(vertices, triangles[t, 1])
        c = row(vertices, triangles[t, 2])
        shadows[t, 0] = a[0]
        shadows[t, 1] = a[1]
        reach = max(reach, 1.001 * distance(a, b), 1.001 * distance(a, c))
    bins = sort_into_bins(shadows, reach)
    found = np.empty(len(triangles), np.int64)
    hits = np.full(len(points), -1)
    upward = np.zeros(len(points), np.bool_)
    for p in range(len(points)):
        x = row(points, p)
        lowest = np.inf
        for t in found[: within(bins, x[0], x[1], 0.0, reach, found)]:
            a = minus(row(vertices, triangles[t, 0]), x)
            b = minus(row(vertices, triangles[t, 1]), x)
            c = minus(row(vertices, triangles[t, 2]), x)
            u = b[0] * c[1] - b[1] * c[0]
            v = c[0] * a[1] - c[1] * a[0]
            w = a[0] * b[1] - a[1] * b[0]
            if min(u, v, w) >= 0 or max(u, v, w) <= 0:
                height = (u * a[2] + v * b[2] + w * c[2]) / (u + v + w)
                if 1e-9 < height < lowest:
                    lowest = height
                    hits[p] = t
                    upward[p] = area_normal(a, b, c)[2] > 0
    return hits, upward


@kernel
def _roots(triangles: Array, count: int) -> Array:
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
def _root(parent: Array, v: int) -> int:
    while parent[v] != v:
        parent[v] = parent[parent[v]]
        v = parent[v]
    return v
