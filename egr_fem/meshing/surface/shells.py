"""The connected components of a closed triangulation, called shells, and how they are nested."""

from dataclasses import dataclass

from mpi4py import MPI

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
    """One rank's part of a triangulation that consists of s closed surfaces, which do not intersect.

    `of` and `around` are collective.

    Attributes:
        vertices: The positions (n, 3) of this rank's vertices, in Å.
        triangles: The vertices (m, 3) of each of its triangles.
        labels: The shell (m,) to which each triangle belongs.
        volumes: The volume (s,) that each shell encloses, in Å³. It is negative if the shell's normals point
            inward, as those of a cavity do.
        parents: The shell (s,) that directly encloses each shell, or −1. A parent comes before its children.
        comm: The ranks that hold the triangles.
    """

    vertices: Floats
    triangles: Indices
    labels: Indices
    volumes: Floats
    parents: Indices
    comm: MPI.Comm

    @classmethod
    def of(
        cls, vertices: Floats, triangles: Indices, comm: MPI.Comm = MPI.COMM_SELF, keys: Indices | None = None
    ) -> "Shells":
        """Find the shells of a closed and oriented mesh.

        Args:
            vertices: The positions (n, 3) of this rank's vertices, in Å.
            triangles: The vertices (m, 3) of each of its triangles.
            comm: The ranks that hold the mesh.
            keys: A number (n,) for each vertex that is the same on all ranks. One rank alone needs none.
        """
        roots = connected_sets(triangles, len(vertices))
        highest = _tops(vertices, triangles, roots)
        # Each rank finds the connected pieces of its own triangles. Pieces that share a vertex form a shell.
        by_rank = comm.allgather(vertices[highest[highest >= 0]])
        pieces = (sum(map(len, by_rank[: comm.rank])) + np.cumsum(highest >= 0) - 1).take(roots)
        tops = np.concatenate(by_rank)
        links = _touching(comm, keys, pieces) if keys is not None else np.empty((0, 2), np.int64)
        # Shells are numbered from the top down, so a ray from the top of one can only hit an earlier one.
        places = np.empty(len(tops), np.int64)
        places[np.argsort(-tops[:, 2], kind="stable")] = np.arange(len(tops))
        topmost = connected_sets(np.ascontiguousarray(places[links[:, [0, 1, 1]]]), len(tops))
        is_top = topmost == np.arange(len(tops))
        labels = (np.cumsum(is_top) - 1)[topmost][places].take(pieces.take(triangles[:, 0]))
        tops = tops[np.argsort(places)[is_top]]
        volumes = np.sum(comm.allgather(_cone_volumes(vertices, triangles, labels, tops)), axis=0)
        shells = cls(vertices, triangles, labels, volumes, np.full(len(tops), -1), comm)
        above, inside = shells._above(tops)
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

    def with_contents(self, unwanted: Mask) -> Mask:
        """Return which triangles (m,) belong to the `unwanted` (s,) shells, or lie inside one of them."""
        removed = unwanted.copy()
        for shell, parent in enumerate(self.parents):
            if parent >= 0 and removed[parent]:
                removed[shell] = True
        return removed[self.labels]

    def _above(self, points: Floats) -> tuple[Indices, Mask]:
        """Return the first shell above each point, or −1, and whether the point lies inside that shell."""
        shell, upward = first_above(self.comm, self.vertices, self.triangles, self.labels, points)
        return shell, upward == (self.volumes[shell] > 0)


def _touching(comm: MPI.Comm, keys: Indices, pieces: Indices) -> Indices:
    """Return the pairs (k, 2) of pieces that share a vertex, given each vertex's key and piece. Collective.

    The ranks that have a key meet at the rank (key mod size).
    """
    if comm.size == 1:
        return np.empty((0, 2), np.int64)
    ranks = keys % comm.size
    order = np.argsort(ranks, kind="stable")
    splits = np.bincount(ranks, minlength=comm.size).cumsum()[:-1]
    keys, pieces = np.hstack(comm.alltoall(np.split(np.array([keys[order], pieces[order]]), splits, axis=1)))
    order = np.argsort(keys)
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    pairs = set(zip(pieces[order[repeats]].tolist(), pieces[order[repeats + 1]].tolist(), strict=True))
    return np.array([*set().union(*comm.allgather(pairs))], np.int64).reshape(-1, 2)


@kernel
def _tops(vertices: Floats, triangles: Indices, roots: Indices) -> Indices:
    """Return the highest vertex of each connected piece at the entry of its root, and −1 at all others."""
    tops = np.full(len(vertices), -1)
    for t in range(len(triangles)):
        root = roots[triangles[t, 0]]
        for k in range(3):
            v = triangles[t, k]
            if tops[root] < 0 or vertices[v, 2] > vertices[tops[root], 2]:
                tops[root] = v
    return tops


@kernel
def _cone_volumes(vertices: Floats, triangles: Indices, labels: Indices, apexes: Floats) -> Floats:
    """Return for each shell the signed volume between its triangles and its row of the `apexes` (s, 3)."""
    volumes = np.zeros(len(apexes))
    for t in range(len(triangles)):
        a = row(vertices, triangles[t, 0])
        normal = area_normal(a, row(vertices, triangles[t, 1]), row(vertices, triangles[t, 2]))
        volumes[labels[t]] += dot(normal, minus(a, row(apexes, labels[t]))) / 6
    return volumes


def compact(vertices: Floats, cells: Indices) -> tuple[Floats, Indices]:
    """Return the `vertices` (n, 3) that some cell uses, and the `cells` with the new vertex numbers."""
    used = np.bincount(cells.ravel(), minlength=len(vertices)) > 0
    numbers = np.cumsum(used) - 1
    return vertices[used], numbers[cells]


def first_above(
    comm: MPI.Comm, vertices: Floats, triangles: Indices, labels: Indices, points: Floats
) -> tuple[Indices, Mask]:
    """Cast a ray upward from each point, and find the first triangle that it hits on any rank. Collective.

    Args:
        comm: The ranks that hold the triangles.
        vertices: The positions (n, 3) of this rank's vertices, in Å.
        triangles: The vertices (m, 3) of each of its triangles.
        labels: A number (m,) for each triangle, which is not negative.
        points: The origins (p, 3) of the rays, in Å. They are the same on all ranks.

    Returns:
        The label (p,) of the triangle that each ray hits, or −1, and whether (p,) its normal points upward.
    """
    found = np.full(len(points), -2)
    heights = np.full(len(points), np.inf)
    if len(triangles):
        hits, upward, heights = _cast_rays(vertices @ _SHEAR, triangles, points @ _SHEAR)
        found = np.where(hits < 0, found, 2 * labels[hits].astype(np.int64) + upward)
    lowest = np.empty_like(heights)
    comm.Allreduce(heights, lowest, MPI.MIN)
    found[heights > lowest] = -2
    comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
    return found // 2, found % 2 == 1


@kernel
def _cast_rays(vertices: Floats, triangles: Indices, points: Floats) -> tuple[Indices, Mask, Floats]:
    """Return the first triangle along z from each point or −1, whether it faces up, and its distance."""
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
    lowest = np.full(len(points), np.inf)
    for p in range(len(points)):
        x = row(points, p)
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
                if height > LEAST_HEIGHT and (height, t) < (lowest[p], hits[p]):
                    lowest[p] = height
                    hits[p] = t
                    upward[p] = area_normal(a, b, c)[2] > 0
    return hits, upward, lowest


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
