"""The walls between the blocks: the parts of the planes, triangulated up to the cut surfaces.

The lines in which two planes meet are divided first. They and the surfaces' loops bound the faces, each of
which separates two blocks and is one parallel job.
"""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from egr_fem.meshing.blocks.grading import Grading, Slopes, divided, gaps_from_box, grading_of
from egr_fem.meshing.blocks.layout import Layout
from egr_fem.meshing.blocks.planar import Face, FaceMesh, triangulate_face
from egr_fem.meshing.jobs import Jobs, on_root
from egr_fem.meshing.surface.patches import renumbered
from egr_fem.runtime.arrays import Floats, Indices

LINE_SCALE = 1.3
"""The edges on a line are this multiple of the graded length, like those of the faces beside it."""

SLAB_ASPECT = 3.0
"""The graded length on a level is at most this multiple of the distance to the nearest other level."""

NEAR_KNEES = 3.0
"""A face is graded by all triangles within this multiple of the slopes' knee, which is about 4 h."""

SAMPLED_SHARE = 1 / 16
LARGEST_SAMPLE = 50_000
FURTHER = 256
"""Beyond that, it is graded by the FURTHER nearest triangles of a sample, which has this share of all and
at most about this size. Each job is then small, and the cells there are too large to tell the difference."""

_NO_HOLE: Floats = np.zeros((2, 2))


class Boundaries(NamedTuple):
    """The closed surfaces at which the walls end.

    Attributes:
        vertices: The positions (n, 3) in Å of the vertices of the surfaces and of the outer boundary.
        surface: The triangles (m, 3) of the surfaces, which conform to all planes.
        far: The triangles of the outer boundary, which conform to the levels and enclose the box.
    """

    vertices: Floats
    surface: Indices
    far: Indices


class Walls(NamedTuple):
    """The m triangles of all walls.

    Attributes:
        vertices: The positions (n, 3) in Å of the vertices that were given, and then of the walls' own.
        triangles: The vertices (m, 3) of each triangle.
        blocks: The block (m, 2) behind each triangle, and the one to which its normal points.
        areas: For each triangle (m,), the connected area of its face that it belongs to.
        seeds: A point (a, 3) well inside each of those areas, in Å.
    """

    vertices: Floats
    triangles: Indices
    blocks: Indices
    areas: Indices
    seeds: Floats


class _Task(NamedTuple):
    """A face, its segments (s, 2), and the blocks (2,) below and above it."""

    face: Face
    segments: Indices
    blocks: Indices


class _Job(NamedTuple):
    """A face, with the segments (s, 2) around it and the triangles (m, 3) that grade it.

    Both refer to the job's own `vertices` (n, 3), whose numbers among all vertices are the `ids` (n,).
    """

    face: Face
    ids: Indices
    vertices: Floats
    triangles: Indices
    segments: Indices


def longest_on_levels(levels: Floats) -> float:
    """Return the largest graded length on the `levels`, in Å. Longer edges would flatten the cells."""
    return SLAB_ASPECT * float(np.diff(levels).min(initial=np.inf))


def walls_of(comm: MPI.Comm, boundaries: Boundaries, layout: Layout, slopes: Slopes) -> Walls:
    """Triangulate the walls. Only rank 0 gets them. Collective.

    Args:
        comm: The ranks that share the work.
        boundaries: The surfaces and the outer boundary. Only rank 0 needs them.
        layout: The planes. There must be at least one.
        slopes: The growth of the edges with the distance from the surfaces.
    """
    faces = on_root(comm, lambda: _Faces(boundaries, layout, slopes))
    jobs = Jobs(comm, [len(task.segments) for task in faces.tasks] if comm.rank == 0 else [])
    own = jobs.hand_out(lambda n: faces.job(n))  # noqa: PLW0108
    meshes = jobs.collect(lambda n: _triangulated(own.pop(n), slopes))
    return on_root(comm, lambda: _joined(faces.vertices, faces.tasks, meshes))


class _Faces:
    """The faces to be triangulated, with their segments.

    Attributes:
        vertices: The positions (n, 3) in Å of the vertices that were given, and then of those on the lines.
        tasks: The faces.
    """

    def __init__(self, boundaries: Boundaries, layout: Layout, slopes: Slopes) -> None:
        self._grading = grading_of(boundaries.vertices, boundaries.surface, slopes)
        self.vertices, segments = _segments(boundaries, layout, self._grading)
        self.tasks = list(_tasks(self.vertices, segments, layout))
        centroids = self._grading.centroids
        # The choice is pseudo-random, and depends on a triangle's position alone.
        share = min(SAMPLED_SHARE, LARGEST_SAMPLE / len(centroids))
        self._sample = np.flatnonzero(1e3 * centroids[:, 0] % 1 < share)
        self._numbers = np.full(len(self.vertices), -1)
        self._near_plane: dict[tuple[int, float], Indices] = {}

    def job(self, number: int) -> _Job:
        """Return a face with the triangles that grade it: all near it, and a sample of the next nearest."""
        face, segments, _ = self.tasks[number]
        centroids = self._grading.centroids
        reach = NEAR_KNEES * self._grading.slopes.knee
        plane = face.axis, face.offset
        if plane not in self._near_plane:
            self._near_plane = {plane: np.flatnonzero(np.abs(centroids[:, face.axis] - face.offset) < reach)}
        ends = self.vertices.take(segments[:, 0], axis=0)
        box = np.array([ends.min(axis=0), ends.max(axis=0)])
        near = self._near_plane[plane]
        near = near[gaps_from_box(centroids, near, box) < reach]
        gaps = gaps_from_box(centroids, self._sample, box)
        beyond = gaps[gaps >= reach]
        farthest = np.partition(beyond, FURTHER)[FURTHER] if len(beyond) > FURTHER else np.inf
        chosen = np.r_[near, self._sample[(gaps >= reach) & (gaps < farthest)]]
        triangles = self._grading.triangles.take(chosen if len(chosen) else [0], axis=0)
        rows = np.vstack([triangles, segments[:, [0, 1, 1]]])
        ids, rows = renumbered(rows, np.arange(len(rows)), self._numbers)
        return _Job(
            face, ids, self.vertices.take(ids, axis=0), rows[: len(triangles)], rows[len(triangles) :, :2]
        )


def _triangulated(job: _Job, slopes: Slopes) -> FaceMesh:
    """Return a face's triangles, with the numbers that their old vertices have among all."""
    mesh = triangulate_face(
        job.face, job.vertices, job.segments, grading_of(job.vertices, job.triangles, slopes)
    )
    return mesh._replace(
        triangles=np.where(mesh.triangles < 0, mesh.triangles, job.ids[mesh.triangles.clip(0)])
    )


def _segments(boundaries: Boundaries, layout: Layout, grading: Grading) -> tuple[Floats, Indices]:
    """Return the vertices with those of the lines added, and the segments (s, 2) of all loops and lines."""
    vertices, surface, far = boundaries
    segments = [_loops(vertices, np.vstack([surface, far]), 2, layout.levels)]
    if layout.has_box:
        for axis, planes in enumerate(layout.grid):
            others = planes[~np.isin(planes, layout.levels)] if axis == 2 else planes
            segments.append(_loops(vertices, surface, axis, others))
        vertices, lines = _lines(vertices, np.vstack(segments), layout, grading)
        segments.append(lines)
    return vertices, np.vstack(segments)


def _loops(vertices: Floats, triangles: Indices, axis: int, offsets: Floats) -> Indices:
    """Return the edges (e, 2) of closed surfaces that lie in any of the planes across `axis`."""
    coordinates = vertices[:, axis]
    first, second, third = np.isin(coordinates, offsets)[triangles.T]
    touching = triangles[first | second | third]
    edges = np.column_stack([touching.ravel(), np.roll(touching, 1, axis=1).ravel()])
    start, end = coordinates[edges.T]
    return edges[(start == end) & np.isin(start, offsets) & (edges[:, 0] < edges[:, 1])]


def _lines(vertices: Floats, loops: Indices, layout: Layout, grading: Grading) -> tuple[Floats, Indices]:
    """Divide the lines of the box; return the `vertices` with those added, and the lines' segments (s, 2)."""
    nodes = np.stack(np.meshgrid(*layout.grid, indexing="ij"), axis=-1).reshape(-1, 3)
    on_loops = np.flatnonzero(np.bincount(loops.ravel()))
    stops = np.r_[on_loops, len(vertices) + np.arange(len(nodes))]
    vertices = np.vstack([vertices, nodes])
    on_grid = np.column_stack([np.isin(vertices[stops, axis], layout.grid[axis]) for axis in range(3)])
    pieces = []
    for axis in range(3):
        across = [(axis + 1) % 3, (axis + 2) % 3]
        along = stops[on_grid[:, across].all(axis=1)]
        along = along[np.lexsort(vertices[along][:, [axis, *across]].T)]
        same_line = (np.diff(vertices[along][:, across], axis=0) == 0).all(axis=1)
        pieces += np.column_stack([along[:-1], along[1:]])[same_line].tolist()
    inner = [divided(grading, vertices[piece], piece[0], piece[1], LINE_SCALE) for piece in pieces]
    count = len(vertices)
    segments: list[tuple[int, int]] = []
    for (start, end), points in zip(pieces, inner, strict=True):
        segments += pairwise([start, *range(count, count + len(points)), end])
        count += len(points)
    return np.vstack([vertices, *inner]), np.array(segments)


def _tasks(vertices: Floats, segments: Indices, layout: Layout) -> Iterator[_Task]:
    """Yield the faces: the rectangles of the grid, and the part of each level that lies outside the box."""
    starts = vertices[segments[:, 0]]
    ends = vertices[segments[:, 1]]
    for axis in range(3):
        across = [(axis + 1) % 3, (axis + 2) % 3]
        for offset in layout.offsets(axis).tolist():
            in_plane = np.flatnonzero((starts[:, axis] == offset) & (ends[:, axis] == offset))
            middles = (starts[in_plane] + ends[in_plane])[:, across] / 2
            hole = _NO_HOLE
            if offset in layout.grid[axis]:
                hole = np.array([layout.grid[k][[0, -1]] for k in across]).T.copy()
                for sides in product(*(pairwise(layout.grid[k]) for k in across)):
                    low, high = np.array(sides).T
                    own = in_plane[((low <= middles) & (middles <= high)).all(axis=1)]
                    centers = np.empty((2, 3))
                    centers[:, across] = (low + high) / 2
                    centers[:, axis] = np.nextafter(offset, [-np.inf, np.inf])
                    yield _Task(
                        Face(axis, offset, _NO_HOLE, np.inf), segments[own], layout.blocks_at(centers)
                    )
            if axis == 2 and offset in layout.levels:
                own = in_plane[~((hole[0] < middles) & (middles < hole[1])).all(axis=1)]
                face = Face(axis, offset, hole, longest_on_levels(layout.levels))
                yield _Task(face, segments[own], np.searchsorted(layout.levels, offset) + np.arange(2))


def _joined(vertices: Floats, tasks: list[_Task], faces: list[FaceMesh]) -> Walls:
    count = len(vertices)
    first_area = 0
    triangles = []
    areas = []
    for face in faces:
        triangles.append(np.where(face.triangles < 0, count - 1 - face.triangles, face.triangles))
        count += len(face.points)
        labels, numbers = np.unique(face.labels, return_inverse=True)
        areas.append(first_area + numbers)
        first_area += len(labels)
    vertices = np.vstack([vertices, *(face.points for face in faces)])
    all_triangles = np.vstack(triangles)
    all_areas = np.concatenate(areas)
    a, b, c = vertices[all_triangles.T]
    by_size = np.argsort(np.abs(np.cross(b - a, c - a)).sum(axis=1), kind="stable")
    largest = np.zeros(first_area, np.int64)
    largest[all_areas[by_size]] = by_size
    sides = np.repeat([task.blocks for task in tasks], [len(face.labels) for face in faces], axis=0)
    seeds = (a[largest] + b[largest] + c[largest]) / 3
    return Walls(vertices, all_triangles, sides, all_areas, seeds)
