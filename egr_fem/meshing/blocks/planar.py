"""Meshing one face of a block: triangles between given segments, graded as the tetrahedra will be.

Circumcentres are inserted into the constrained Delaunay triangulation until its triangles are small enough,
and the new vertices are then smoothed. No segment is ever split, since other faces and the surfaces share it.
gmsh's 2D mesher is not used, because it cannot grade a face by the distance to triangles outside its plane.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.vectors import Vector
from egr_fem.meshing.blocks import delaunay
from egr_fem.meshing.blocks.delaunay import CORNERS, Planar, is_segment, turn
from egr_fem.meshing.blocks.grading import Grading, length_at, share_neighbour
from egr_fem.meshing.surface import halfedge as he
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.errors import NumericalError
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

RADIUS = 1.0
"""A triangle is refined if its circumradius exceeds this multiple of the graded edge length.

The edges then come out about as long as those of the tetrahedra, which also exceed the length asked for.
"""

ENCROACHING = -0.2
"""No vertex is inserted where it would see a segment under an angle whose cosine is below this."""

SMOOTHING_SWEEPS = 2
"""The number of times that each new vertex moves to the mean of its neighbours."""

DROPPED = -2
"""The label of the triangles that lie outside the face."""

_DONE, _FULL, _FAILED = 0, 1, 2


class Face(NamedTuple):
    """A part of a plane that is to be triangulated. Its 2D coordinates are along the next two axes in turn.

    Attributes:
        axis: The axis across which the plane lies.
        offset: The plane's coordinate on that axis, in Å.
        hole: The lowest and the highest corner (2, 2) of a rectangle that is left out. It may be empty.
        longest: The edge length does not grow beyond this, in Å.
    """

    axis: int
    offset: float
    hole: Floats
    longest: float


class FaceMesh(NamedTuple):
    """The triangles of a face.

    Attributes:
        points: The vertices (n, 3) that were added, in Å.
        triangles: The vertices (m, 3) of each triangle, whose normal points along the face's axis. A corner
            −1 − k stands for the added vertex k.
        labels: A number (m,) that is the same for triangles which no segment separates.
    """

    points: Floats
    triangles: Indices
    labels: Indices


def triangulate_face(face: Face, vertices: Floats, segments: Indices, grading: Grading) -> FaceMesh:
    """Triangulate what the `segments` (s, 2) between `vertices` (n, 3) enclose.

    No edge joins two vertices of a surface that have a common neighbour on it. Such an edge could belong to a
    cell that `volume.optimization` must split, and a block cannot split an edge that another block shares.

    Raises:
        NumericalError: If two segments cross.
    """
    ids, ends = np.unique(segments, return_inverse=True)
    ends = ends.reshape(-1, 2) + CORNERS
    plane_axes = [(face.axis + 1) % 3, (face.axis + 2) % 3]
    status = _FULL
    capacity = len(ids)
    while status == _FULL:
        capacity *= 4
        planar = delaunay.enclosing(vertices[ids][:, plane_axes], capacity)
        status = _mesh(planar, face, ids, ends, grading)
    if status == _FAILED:
        raise NumericalError(f"the surface's loops cross in the plane {'xyz'[face.axis]} = {face.offset:g}")
    count, half_edges = planar.mesh.used
    points = np.full((count - CORNERS - len(ids), 3), face.offset)
    points[:, plane_axes] = planar.points[CORNERS + len(ids) : count]
    labels = planar.labels[: half_edges // 3]
    triangles = planar.mesh.origin[:half_edges].reshape(-1, 3)[labels != DROPPED]
    numbers = np.r_[ids, -1 - np.arange(len(points))]
    return FaceMesh(points, numbers[triangles - CORNERS], labels[labels != DROPPED])


@kernel
def _mesh(planar: Planar, face: Face, ids: Indices, ends: Indices, grading: Grading) -> int:
    """Do the work of `triangulate_face`, and return `_DONE`, `_FULL` if space has run out, or `_FAILED`."""
    mesh = planar.mesh
    given = CORNERS + len(ids)
    lengths = np.zeros(len(planar.points))
    t = 1
    for v in range(CORNERS, given):
        t = delaunay.locate(planar, v, t)
        if t < 0 or not delaunay.insert(planar, t):
            return _FAILED
        lengths[v] = _length(planar, face, grading, v)
    for n in range(len(ends)):
        if not delaunay.insert_segment(planar, ends[n, 0], ends[n, 1]):
            return _FAILED
    delaunay.make_delaunay(planar)
    _label(planar, face.hole)
    before = 0
    while before < mesh.used[0]:
        before = mesh.used[0]
        for t in range(mesh.used[1] // 3):
            if mesh.used[0] == len(planar.points):
                return _FULL
            if planar.labels[t] != DROPPED:
                _refine(planar, face, grading, t, lengths)
    for _ in range(SMOOTHING_SWEEPS):
        _smooth(planar, given)
        delaunay.make_delaunay(planar)
    if not _split_chords(planar, ids, grading):
        return _FULL
    _smooth(planar, given)
    return _DONE


@inner_kernel
def _position(planar: Planar, face: Face, v: int) -> Vector:
    first = planar.points[v, 0]
    second = planar.points[v, 1]
    if face.axis == 0:
        return face.offset, first, second
    return (second, face.offset, first) if face.axis == 1 else (first, second, face.offset)


@inner_kernel
def _length(planar: Planar, face: Face, grading: Grading, v: int) -> float:
    return min(length_at(grading, _position(planar, face, v)), face.longest)


@inner_kernel
def _label(planar: Planar, hole: Floats) -> None:
    """Label the areas that the segments separate, each by its first triangle or as `DROPPED`."""
    mesh = planar.mesh
    for seed in range(mesh.used[1] // 3):
        if planar.labels[seed] != -1:
            continue
        planar.labels[seed] = seed
        planar.stack[0] = seed
        count = 1
        visited = 0
        outside = False
        while visited < count:
            t = planar.stack[visited]
            visited += 1
            for e in range(3 * t, 3 * t + 3):
                outside |= mesh.origin[e] < CORNERS
                other = mesh.twin[e] // 3
                if planar.labels[other] == -1 and not is_segment(
                    planar, mesh.origin[e], mesh.origin[he.after(e)]
                ):
                    planar.labels[other] = seed
                    planar.stack[count] = other
                    count += 1
        in_hole = True
        for axis in range(2):
            center = 0.0
            for e in range(3 * seed, 3 * seed + 3):
                center += planar.points[mesh.origin[e], axis] / 3
            in_hole &= hole[0, axis] < center < hole[1, axis]
        if outside or in_hole:
            for n in range(count):
                planar.labels[planar.stack[n]] = DROPPED


@inner_kernel
def _refine(planar: Planar, face: Face, grading: Grading, t: int, lengths: Floats) -> None:
    """Insert the circumcentre of triangle t if the triangle is too large and no segment is in the way."""
    mesh = planar.mesh
    points = planar.points
    a, b, c, _ = he.quad(mesh, 3 * t)
    bx = points[b, 0] - points[a, 0]
    by = points[b, 1] - points[a, 1]
    cx = points[c, 0] - points[a, 0]
    cy = points[c, 1] - points[a, 1]
    x = (cy * (bx * bx + by * by) - by * (cx * cx + cy * cy)) / (2 * (bx * cy - by * cx))
    y = (bx * (cx * cx + cy * cy) - cx * (bx * bx + by * by)) / (2 * (bx * cy - by * cx))
    radius = np.sqrt(x * x + y * y)
    shortest = min(lengths[a], lengths[b], lengths[c])
    if not RADIUS * shortest < radius < np.inf:
        return
    v = mesh.used[0]
    points[v, 0] = points[a, 0] + x
    points[v, 1] = points[a, 1] + y
    holder = delaunay.locate(planar, v, t)
    if holder < 0 or _encroaches(planar, v, holder):
        return
    lengths[v] = _length(planar, face, grading, v)
    if radius > RADIUS * (shortest + lengths[v]) / 2:
        delaunay.insert(planar, holder)


@inner_kernel
def _encroaches(planar: Planar, v: int, t: int) -> bool:
    """Return whether vertex v would lie too near a segment of triangle t."""
    points = planar.points
    for e in range(3 * t, 3 * t + 3):
        a, b, _, _ = he.quad(planar.mesh, e)
        ax = points[a, 0] - points[v, 0]
        ay = points[a, 1] - points[v, 1]
        bx = points[b, 0] - points[v, 0]
        by = points[b, 1] - points[v, 1]
        cosine = (ax * bx + ay * by) / np.sqrt((ax * ax + ay * ay) * (bx * bx + by * by))
        if cosine < ENCROACHING and is_segment(planar, a, b):
            return True
    return False


@inner_kernel
def _split_chords(planar: Planar, ids: Indices, grading: Grading) -> bool:
    """Split the edges whose ends share a neighbour on a surface; return False if space has run out."""
    mesh = planar.mesh
    before = 0
    while before < mesh.used[0]:
        before = mesh.used[0]
        for e in range(mesh.used[1]):
            a, b, _, _ = he.quad(mesh, e)
            if planar.labels[e // 3] == DROPPED or not a < b < CORNERS + len(ids) or is_segment(planar, a, b):
                continue
            if not share_neighbour(grading, ids[a - CORNERS], ids[b - CORNERS]):
                continue
            if mesh.used[0] == len(planar.points):
                return False
            new = mesh.used[1] // 3
            planar.labels[new] = planar.labels[new + 1] = planar.labels[e // 3]
            v = he.split(mesh, e)
            for axis in range(2):
                planar.points[v, axis] = (planar.points[a, axis] + planar.points[b, axis]) / 2
            delaunay.restore_around(planar, v)
    return True


@inner_kernel
def _smooth(planar: Planar, first: int) -> None:
    """Move each vertex from `first` on to the mean of its neighbours, if that improves its worst triangle."""
    mesh = planar.mesh
    points = planar.points
    for v in range(first, mesh.used[0]):
        worst = _worst_shape(planar, v)
        old = points[v, 0], points[v, 1]
        count = he.valence(mesh, v)
        points[v, 0] = points[v, 1] = 0.0
        e = mesh.leaving[v]
        for _ in range(count):
            for axis in range(2):
                points[v, axis] += points[mesh.origin[he.after(e)], axis] / count
            e = he.next_around(mesh, e)
        if not _worst_shape(planar, v) > worst:
            points[v, 0], points[v, 1] = old


@inner_kernel
def _worst_shape(planar: Planar, v: int) -> float:
    """Return the least ratio of signed area to summed squared edges among the triangles at vertex v."""
    points = planar.points
    worst = np.inf
    e = planar.mesh.leaving[v]
    for _ in range(he.valence(planar.mesh, v)):
        _, b, c, _ = he.quad(planar.mesh, e)
        squares = 0.0
        for start, end in ((v, b), (b, c), (c, v)):
            squares += (points[start, 0] - points[end, 0]) ** 2 + (points[start, 1] - points[end, 1]) ** 2
        worst = min(worst, turn(points, v, b, c) / squares)
        e = he.next_around(planar.mesh, e)
    return worst
