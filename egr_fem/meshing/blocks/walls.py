"""The walls between the blocks: the parts of the planes, triangulated up to the cut surfaces.

Each face of a block is one parallel job, which gets the triangles near it. The lines in which two planes meet
are divided first, each by one of the faces beside it. Those lines and the surfaces' loops bound the faces.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import gaps_from_box
from egr_fem.meshing.blocks.grading import Grading, Slopes, divided, grading_of
from egr_fem.meshing.blocks.layout import Layout
from egr_fem.meshing.blocks.planar import Face, triangulate_face
from egr_fem.meshing.jobs import Jobs
from egr_fem.meshing.surface.sheets import Sheet, Triangulation, joined, keys_of, merged_corners, renumbered
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import together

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

FACE_COST = 500
"""Apart from the triangles near it, a face takes as long to triangulate as this many more would."""

AT_CORNER, ON_LINE, IN_FACE, IN_BLOCK = range(4)
"""The places of the vertices that lie on no surface, for `inner_keys`."""

_NO_HOLE: Floats = np.zeros((2, 2))


class Wall(NamedTuple):
    """The m triangles of one face, with their n vertices.

    Attributes:
        keys: The key (n,) of each vertex.
        vertices: Their positions (n, 3), in Å.
        triangles: The vertices (m, 3) of each triangle.
        blocks: The block behind the triangles, and the one to which their normals point.
        areas: For each triangle (m,), the connected area of the face that it belongs to.
        seeds: A point (a, 3) well inside each of those areas, in Å.
    """

    keys: Indices
    vertices: Floats
    triangles: Indices
    blocks: Indices
    areas: Indices
    seeds: Floats


class Segments(NamedTuple):
    """Some s straight edges, given by the `keys` (s, 2) of their ends and the `ends` (s, 2, 3), in Å."""

    keys: Indices
    ends: Floats

    def chosen(self, rows: Indices) -> "Segments":
        """Return the segments with these numbers."""
        return Segments(self.keys[rows], self.ends[rows])


class _Task(NamedTuple):
    """A face to be triangulated.

    Attributes:
        face: Its plane.
        box: Its lowest and its highest corner (2, 3), in Å.
        blocks: The block below it, and the one above.
        in_grid: Whether it is a rectangle of the grid. If not, it is the part of a level outside the box.
    """

    face: Face
    box: Floats
    blocks: Indices
    in_grid: bool


class _Surroundings(NamedTuple):
    """The triangles that grade a face: the `near` ones, followed by some of the sample."""

    near: Sheet
    keys: Indices
    vertices: Floats
    grading: Grading


def longest_on_levels(levels: Floats) -> float:
    """Return the largest graded length on the `levels`, in Å. Longer edges would flatten the cells."""
    return SLAB_ASPECT * float(np.diff(levels).min(initial=np.inf))


def inner_keys(place: int, job: int, count: int) -> Indices:
    """Return the negative keys for `count` vertices that a job has put at a `place` off the surfaces."""
    return -1 - keys_of((IN_BLOCK + 1) * job + place, count)


def loops_in(keys: Indices, vertices: Floats, triangles: Indices, axis: int, offsets: Floats) -> Segments:
    """Return the edges of closed surfaces that lie in any of the planes across `axis`."""
    coordinates = vertices[:, axis]
    first, second, third = np.isin(coordinates, offsets).take(triangles).T
    touching = triangles[first | second | third]
    edges = np.column_stack([touching.ravel(), np.roll(touching, 1, axis=1).ravel()])
    start, end = coordinates[edges.T]
    edges = edges[(start == end) & np.isin(start, offsets) & (edges[:, 0] < edges[:, 1])]
    return Segments(keys[edges], vertices[edges])


def walls_of(whole: Triangulation, rings: Segments, layout: Layout, slopes: Slopes) -> dict[int, Wall]:
    """Triangulate the faces, and return this rank's by their numbers. Collective.

    Args:
        whole: The surfaces, which conform to all planes.
        rings: The edges in which the levels meet the outer boundary.
        layout: The planes. There must be at least one.
        slopes: The growth of the edges with the distance from the surfaces.
    """
    comm = whole.comm
    tasks = list(_tasks(layout, rings))
    reach = NEAR_KNEES * slopes.knee
    share = min(max(SAMPLED_SHARE, FURTHER / (count := whole.count())), LARGEST_SAMPLE / count)
    with together(comm):
        centroids = whole.own.mesh.centroids()
        members = dict(enumerate(_near_faces(centroids, tasks, reach)))
        # The choice is pseudo-random, and depends on a triangle's position alone.
        sampled = whole.own.subset(np.flatnonzero(1e3 * centroids[:, 0] % 1 < share))
    sample = joined(comm.allgather(sampled))
    places = sample.mesh.centroids()
    counts = comm.allreduce(np.array([len(rows) for rows in members.values()]))
    jobs = Jobs(comm, (FACE_COST + counts).tolist())
    near = whole.hand_out(jobs, members)
    around = jobs.each(
        lambda n: _surroundings(near.pop(n), sample, _beyond(places, tasks[n].box, reach), slopes)
    )
    divisions = jobs.run(lambda n: _concatenated(_lines(n, tasks[n], around[n], layout)))
    lines = _concatenated([rings, *divisions])
    return jobs.each(lambda n: _wall(n, tasks[n], around.pop(n), lines))


def _tasks(layout: Layout, rings: Segments) -> Iterator[_Task]:
    """Yield the faces: the rectangles of the grid, and the part of each level that lies outside the box."""
    for axis in range(3):
        across = [(axis + 1) % 3, (axis + 2) % 3]
        for offset in layout.offsets(axis).tolist():
            hole = _NO_HOLE
            if offset in layout.grid[axis]:
                hole = np.array([layout.grid[k][[0, -1]] for k in across]).T.copy()
                sides = np.array(list(product(*(pairwise(layout.grid[k]) for k in across))))
                boxes = np.full((len(sides), 2, 3), offset)
                boxes[:, :, across] = sides.transpose(0, 2, 1)
                centers = np.repeat(boxes.mean(axis=1, keepdims=True), 2, axis=1)
                centers[:, :, axis] = np.nextafter(offset, [-np.inf, np.inf])
                for box, blocks in zip(
                    boxes, layout.blocks_at(centers.reshape(-1, 3)).reshape(-1, 2), strict=True
                ):
                    yield _Task(Face(axis, offset, _NO_HOLE, np.inf), box, blocks, True)
            if axis == 2 and offset in layout.levels:
                ring = rings.ends[rings.ends[:, :, 2] == offset]
                yield _Task(
                    Face(axis, offset, hole, longest_on_levels(layout.levels)),
                    np.array([ring.min(axis=0), ring.max(axis=0)]),
                    np.searchsorted(layout.levels, offset) + np.arange(2),
                    False,
                )


def _near_faces(centroids: Floats, tasks: list[_Task], reach: float) -> Iterator[Indices]:
    """Yield for each face the triangles whose `centroids` (m, 3) lie within `reach` of it."""
    plane = None
    for face, box, *_ in tasks:
        if plane != (face.axis, face.offset):
            plane = face.axis, face.offset
            near = np.flatnonzero(np.abs(centroids[:, face.axis] - face.offset) < reach)
        yield near[gaps_from_box(centroids, near, box) < reach]


def _beyond(centroids: Floats, box: Floats, reach: float) -> Indices:
    """Return the `FURTHER` triangles that are nearest to a face's box, of those that are out of `reach`."""
    gaps = gaps_from_box(centroids, np.arange(len(centroids)), box)
    beyond = gaps[gaps >= reach]
    farthest = np.partition(beyond, FURTHER - 1)[FURTHER - 1] if len(beyond) > FURTHER else np.inf
    return np.flatnonzero((gaps >= reach) & (gaps <= farthest))


def _surroundings(near: Sheet, sample: Sheet, chosen: Indices, slopes: Slopes) -> _Surroundings:
    further = sample.subset(chosen)
    vertices = np.concatenate([near.mesh.vertices, further.mesh.vertices])
    triangles = np.concatenate([near.mesh.triangles, further.mesh.triangles + len(near.keys)])
    keys = np.concatenate([near.keys, further.keys])
    return _Surroundings(near, keys, vertices, grading_of(vertices, triangles, slopes))


def _lines(number: int, task: _Task, around: _Surroundings, layout: Layout) -> Iterator[Segments]:
    """Yield the segments of the lines that a face divides, from each stop on a line to the next.

    These are its lower side across the next axis, and also the upper one if no face follows there. The stops
    are the face's corners, and the vertices at which the surfaces cross the line.
    """
    face, box, _, in_grid = task
    if not in_grid:
        return
    side, along = (face.axis + 1) % 3, (face.axis + 2) % 3
    points = around.near.mesh.vertices
    between = (box[0, along] < points[:, along]) & (points[:, along] < box[1, along])
    in_plane = np.flatnonzero(between & (points[:, face.axis] == face.offset))
    added = 0
    for value in box[: 2 if box[1, side] == layout.grid[side][-1] else 1, side]:
        corners = box.copy()
        corners[:, side] = value
        crossings = in_plane[points[in_plane, side] == value]
        crossings = crossings[np.argsort(points[crossings, along])]
        first, last = inner_keys(AT_CORNER, 0, 1) - layout.corner_numbers(corners)
        # The corners get a number beyond those of the grading's vertices.
        rows = [len(around.keys), *crossings.tolist(), len(around.keys)]
        stops = zip(
            rows,
            [first, *around.keys[crossings], last],
            [corners[0], *points[crossings], corners[1]],
            strict=True,
        )
        for (a, start_key, start), (b, end_key, end) in pairwise(stops):
            inner = divided(around.grading, np.array([start, end]), a, b, LINE_SCALE)
            keys = np.concatenate([[start_key], inner_keys(ON_LINE, number, len(inner)) - added, [end_key]])
            chain = np.concatenate([[start], inner, [end]])
            added += len(inner)
            pairs = np.add.outer(np.arange(len(inner) + 1), np.arange(2))
            yield Segments(keys[pairs], chain[pairs])


def _wall(number: int, task: _Task, around: _Surroundings, lines: Segments) -> Wall:
    """Triangulate a face between its loops and those of all `lines` that bound it."""
    face, box, blocks, _ = task
    near = around.near
    loops = loops_in(near.keys, near.mesh.vertices, near.mesh.triangles, face.axis, np.array([face.offset]))
    in_plane = (lines.ends[:, 0, face.axis] == face.offset) & (lines.ends[:, 1, face.axis] == face.offset)
    segments = _concatenated([loops, lines.chosen(np.flatnonzero(in_plane))])
    across = [(face.axis + 1) % 3, (face.axis + 2) % 3]
    middles = segments.ends.sum(axis=1)[:, across] / 2
    in_box = (box[0, across] <= middles) & (middles <= box[1, across])
    in_hole = (face.hole[0] < middles) & (middles < face.hole[1])
    segments = segments.chosen(np.flatnonzero(in_box.all(axis=1) & ~in_hole.all(axis=1)))
    keys = np.concatenate([around.keys, segments.keys.ravel()])
    vertices = np.concatenate([around.vertices, segments.ends.reshape(-1, 3)])
    counts = np.array([[len(around.keys), 0], [segments.keys.size, len(segments.keys)]])
    rows = merged_corners(np.arange(segments.keys.size).reshape(-1, 2), keys, counts)
    points, triangles, labels = triangulate_face(face, vertices, rows, around.grading)
    keys = np.concatenate([keys, inner_keys(IN_FACE, number, len(points))])
    triangles = np.where(triangles < 0, len(vertices) - 1 - triangles, triangles)
    vertices = np.concatenate([vertices, points])
    used, triangles = renumbered(triangles, np.arange(len(triangles)), len(keys))
    vertices = vertices[used]
    areas = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
    return Wall(keys[used], vertices, triangles, blocks, areas, _seeds(vertices[triangles], areas, across))


def _seeds(corners: Floats, areas: Indices, across: list[int]) -> Floats:
    """Return the centroid of the largest triangle in each area, given the triangles' `corners` (m, 3, 3)."""
    first, second = (corners[:, 1:, across] - corners[:, :1, across]).transpose(1, 2, 0)
    by_size = np.argsort(np.abs(first[0] * second[1] - first[1] * second[0]), kind="stable")
    largest = np.zeros(areas.max() + 1, np.int64)
    largest[areas[by_size]] = by_size
    return corners[largest].mean(axis=1)


def _concatenated(parts: Iterable[Segments]) -> Segments:
    none = Segments(np.empty((0, 2), np.int64), np.empty((0, 2, 3)))
    keys, ends = zip(none, *parts, strict=True)
    return Segments(np.concatenate(keys), np.concatenate(ends))
