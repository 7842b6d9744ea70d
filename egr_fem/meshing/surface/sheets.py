"""Triangulated surfaces that are spread over the ranks, so that no rank holds all of their triangles.

Each triangle lies on one rank, in that rank's `Sheet`. A step of the mesher sends each of its jobs the
triangles that it needs, and the job's result stays on the rank that ran it.

Vertices and triangles are known by keys, which are made from the number of the job that created them. A job
gets its triangles in the order of their keys, so its input is the same on any number of ranks.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.vectors import distance, row
from egr_fem.meshing.jobs import Jobs
from egr_fem.runtime.arrays import Array, Floats, Indices
from egr_fem.runtime.collective import together
from egr_fem.runtime.jit.decorators import kernel

NEAR_SURFACE, ON_SURFACE, ON_CREASE, DISPLACED = 0, 1, 2, 3
"""The placement of a vertex: only near the exact surface, on it, on one of its sharp creases, or left off it
by the cut at a plane."""

ROW_BITS = 32
SURFACE_BIT = 60
"""A key holds a row of a job's result in its lowest bits, and the job's number above. From SURFACE_BIT on, it
holds the number of the surface. No key of a surface is negative."""

HASH_FACTOR = 0x1E3779B97F4A7C15
"""This odd number spreads the keys over the slots of a hash table."""


@dataclass(frozen=True, eq=False)
class SurfaceMesh:
    """A triangle mesh, with the data on its n vertices that remeshing needs.

    Attributes:
        vertices: The positions (n, 3), in Å.
        normals: The normal (n, 3) of the exact surface at or near each vertex.
        sizes: The target edge length (n,) at each vertex, in Å.
        placement: Each vertex's placement (n,), such as `ON_SURFACE`.
        triangles: The vertices (m, 3) of each triangle, anticlockwise as seen from the solvent.
    """

    vertices: Floats
    normals: Floats
    sizes: Floats
    placement: Indices
    triangles: Indices

    def arrays(self) -> list[Array]:
        """Return all of the mesh's arrays, in the order of its attributes."""
        return [self.vertices, self.normals, self.sizes, self.placement, self.triangles]

    def centroids(self) -> Floats:
        """Return the centroid (m, 3) of each triangle, in Å."""
        first, second, third = self.vertices.take(self.triangles.T, axis=0)
        return (first + second + third) / 3

    def subset(self, members: Indices) -> tuple["SurfaceMesh", Indices]:
        """Return the mesh of the triangles with these numbers, and the old numbers of its vertices."""
        kept, triangles = renumbered(self.triangles, members, len(self.vertices))
        vertices, normals, sizes, placement = (values.take(kept, axis=0) for values in self.arrays()[:4])
        return SurfaceMesh(vertices, normals, sizes, placement, triangles), kept


@dataclass(frozen=True, eq=False)
class Sheet:
    """Some m triangles of the surfaces, with their n vertices.

    Attributes:
        mesh: The triangles, in a numbering of their own.
        keys: The key (n,) of each vertex, which is the same in every sheet that has the vertex.
        order: The keys (m,) of the triangles, which rise.
        surfaces: The surface (m,) to which each triangle belongs. That of the solute is number 0.
    """

    mesh: SurfaceMesh
    keys: Indices
    order: Indices
    surfaces: Indices

    @classmethod
    def made_by(cls, job: int, mesh: SurfaceMesh, shared: Indices, keys: Indices) -> "Sheet":
        """Return a job's new triangles. The `shared` vertices (s,) keep their `keys` (s,) from before."""
        own = keys_of(job, len(mesh.vertices))
        own[shared] = keys
        return cls(mesh, own, keys_of(job, len(mesh.triangles)), np.zeros(len(mesh.triangles), np.int8))

    @classmethod
    def empty(cls) -> "Sheet":
        """Return a sheet without triangles."""
        points = np.empty((0, 3))
        mesh = SurfaceMesh(points, points, np.empty(0), np.empty(0, np.int8), np.empty((0, 3), np.int64))
        return cls.made_by(0, mesh, np.empty(0, np.int64), np.empty(0, np.int64))

    def subset(self, members: Indices) -> "Sheet":
        """Return the triangles with these numbers, and only the vertices that they use."""
        mesh, kept = self.mesh.subset(members)
        return Sheet(mesh, self.keys.take(kept), self.order.take(members), self.surfaces.take(members))


@dataclass(frozen=True, eq=False)
class Triangulation:
    """The closed triangulations of one or more nested surfaces. All methods are collective.

    Attributes:
        comm: The ranks that hold the triangles.
        own: This rank's triangles, of which there may be none.
        next_job: The lowest number of a job that no key contains yet.
    """

    comm: MPI.Comm
    own: Sheet
    next_job: int

    def count(self) -> int:
        """Return the number of triangles."""
        return int(self.comm.allreduce(len(self.own.order)))

    def bounds(self) -> Floats:
        """Return the lowest and the highest corner (2, 3) of the box around all vertices, in Å."""
        columns = self.own.mesh.vertices.T
        own = [[column.min(initial=np.inf), -column.max(initial=-np.inf)] for column in columns]
        return np.min(self.comm.allgather(own), axis=0).T * [[1], [-1]]

    def longest_edge(self) -> float:
        """Return the length of the longest edge, in Å."""
        mesh = self.own.mesh
        return float(self.comm.allreduce(_longest_edge(mesh.vertices, mesh.triangles), MPI.MAX))

    def hand_out(self, jobs: Jobs, members: Mapping[int, Indices]) -> dict[int, Sheet]:
        """Return the triangles that all ranks have for each of this rank's jobs.

        `members` holds, for the jobs that need any of this rank's triangles, their rising numbers in `own`.
        """
        received = jobs.deliver((job, self.own.subset(rows)) for job, rows in members.items() if len(rows))
        return jobs.each(lambda job: joined(received.pop(job)))

    def replaced(self, removed: Iterable[Indices], added: Iterable[Sheet], jobs: int) -> "Triangulation":
        """Return the surfaces without some of this rank's triangles, and with the results of more `jobs`."""
        with together(self.comm):
            kept = np.ones(len(self.own.order), bool)
            for members in removed:
                kept[members] = False
            own = joined([self.own.subset(np.flatnonzero(kept)), *added])
        return Triangulation(self.comm, own, self.next_job + jobs)


def keys_of(job: int, count: int) -> Indices:
    """Return the keys for `count` vertices or triangles that a job has made."""
    return np.arange(job << ROW_BITS, (job << ROW_BITS) + count)


def joined(sheets: Iterable[Sheet]) -> Sheet:
    """Return the triangles of all `sheets`, with one vertex for each key."""
    sheets = [sheet for sheet in sheets if len(sheet.order)]
    if len(sheets) < 2:
        return sheets[0] if sheets else Sheet.empty()
    columns = zip(*((*s.mesh.arrays(), s.keys, s.order, s.surfaces) for s in sheets), strict=True)
    vertices, normals, sizes, placement, triangles, keys, order, surfaces = map(np.concatenate, columns)
    counts = np.array([(len(sheet.keys), len(sheet.order)) for sheet in sheets])
    mesh = SurfaceMesh(vertices, normals, sizes, placement, merged_corners(triangles, keys, counts))
    return Sheet(mesh, keys, order, surfaces).subset(np.argsort(order, kind="stable"))


def nested(surfaces: Sequence[Triangulation]) -> Triangulation:
    """Return the triangulations of several `surfaces` as one, in which they are numbered in this order."""
    sheets = []
    for number, surface in enumerate(surfaces):
        own = surface.own
        mark = number << SURFACE_BIT
        sheets.append(
            replace(own, keys=own.keys | mark, order=own.order | mark, surfaces=own.surfaces + number)
        )
    return Triangulation(surfaces[0].comm, joined(sheets), max(surface.next_job for surface in surfaces))


@kernel
def merged_corners(corners: Indices, keys: Indices, counts: Indices) -> Indices:
    """Return the `corners` (m, k) of several meshes, as the first rows of `keys` that have their keys.

    The meshes follow each other in both arrays, and each numbers its own vertices from 0. A row of `counts`
    holds the numbers of vertices and of cells in one of them.
    """
    bits = 1
    while 1 << bits < 2 * len(keys):
        bits += 1
    table = np.full(1 << bits, -1)
    firsts = np.empty(len(keys), np.int64)
    for v in range(len(keys)):
        slot = (keys[v] * HASH_FACTOR >> 64 - bits) & (len(table) - 1)
        while table[slot] >= 0 and keys[table[slot]] != keys[v]:
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot] = v
        firsts[v] = table[slot]
    merged = np.empty(corners.shape, np.int64)
    vertex = cell = 0
    for mesh in range(len(counts)):
        for c in range(cell, cell + counts[mesh, 1]):
            for k in range(corners.shape[1]):
                merged[c, k] = firsts[vertex + corners[c, k]]
        vertex += counts[mesh, 0]
        cell += counts[mesh, 1]
    return merged


@kernel
def renumbered(triangles: Indices, members: Indices, count: int) -> tuple[Indices, Indices]:
    """Return the vertices (k,) of triangles[members] in their order of use, and the renumbered triangles.

    There are `count` vertices in all, but the time depends only on the number of `members`.
    """
    numbers = np.empty(count, np.int32)
    for t in members:
        for k in range(3):
            numbers[triangles[t, k]] = -1
    kept = np.empty(3 * len(members), np.int64)
    own = np.empty((len(members), 3), np.int64)
    found = 0
    for n in range(len(members)):
        for k in range(3):
            v = triangles[members[n], k]
            if numbers[v] < 0:
                numbers[v] = found
                kept[found] = v
                found += 1
            own[n, k] = numbers[v]
    return kept[:found].copy(), own


@kernel
def _longest_edge(vertices: Floats, triangles: Indices) -> float:
    longest = 0.0
    for t in range(len(triangles)):
        for k in range(3):
            ends = row(vertices, triangles[t, k]), row(vertices, triangles[t, (k + 1) % 3])
            longest = max(longest, distance(ends[0], ends[1]))
    return longest
