"""The editable form of a patch, and the quality score of its triangles."""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.vectors import Vector, dot, minus, row, step
from egr_fem.meshing.surface.crossing import Corners, normal_of
from egr_fem.meshing.surface.halfedge import HalfEdges
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel

THIN = 0.25
"""A triangle whose shape quality is below this gets a penalty in its score."""

THIN_PENALTY = 5.0
"""The penalty is this factor times the shortfall, so a degenerate triangle scores below any inverted one.

Without it, where the mesh cannot follow the surface, edits would improve an inverted triangle's score by
flattening the triangle.
"""

FREE, PINNED, FOREIGN = 0, 1, 2
"""What an edit may do to a vertex.

A foreign vertex lies in another block or on the boundary of the patch, and its triangles must not change. The
other corners of those triangles are pinned: they may gain or lose edges, but are neither moved nor removed.
All other vertices are free.
"""


class WorkMesh(NamedTuple):
    """A patch while it is being edited. Its arrays have space for n vertices, including those to be added.

    Attributes:
        mesh: The connectivity, as half-edges.
        vertices: The positions (n, 3), in Å.
        normals: The normal (n, 3) of the exact surface at or near each vertex.
        sizes: The target edge length (n,) at each vertex, in Å.
        placement: Each vertex's placement (n,), as in `SurfaceMesh`.
        freedom: Whether each vertex (n,) is `FREE`, `PINNED` or `FOREIGN`.
        low: The lowest corner of the block, in Å. No vertex may leave the block.
        high: The highest corner of the block, in Å.
        planes: The planes (p, 2) to which the mesh must go on conforming, as rows (axis, coordinate in Å).
    """

    mesh: HalfEdges
    vertices: Floats
    normals: Floats
    sizes: Floats
    placement: Indices
    freedom: Indices
    low: Vector
    high: Vector
    planes: Floats


@inner_kernel
def score(work: WorkMesh, t: Corners) -> float:
    """Return the quality of a triangle, which is 1 if it is equilateral and tangent to the exact surface.

    The score is the shape quality 4√3 area / Σ edge², times the mean cosine between the triangle's normal and
    the surface's normals at its corners, less a penalty for thin shapes. It is negative for a triangle that
    is inverted, which means that it faces into the solute, or that is nearly degenerate.
    """
    a = row(work.vertices, t[0])
    b = row(work.vertices, t[1])
    c = row(work.vertices, t[2])
    ab = minus(b, a)
    bc = minus(c, b)
    ca = minus(a, c)
    normals = step(row(work.normals, t[0]), 1.0, row(work.normals, t[1]))
    normals = step(normals, 1.0, row(work.normals, t[2]))
    normal = normal_of(work.vertices, t)
    scale = 2 * np.sqrt(3) / (dot(ab, ab) + dot(bc, bc) + dot(ca, ca))
    rating = scale * dot(normal, normals) / 3
    if rating >= THIN:
        return rating
    shape = scale * np.sqrt(dot(normal, normal))
    return rating - THIN_PENALTY * max(THIN - shape, 0.0)


@inner_kernel
def triangle(mesh: HalfEdges, t: int) -> Corners:
    """Return the three vertices of triangle t."""
    return mesh.origin[3 * t], mesh.origin[3 * t + 1], mesh.origin[3 * t + 2]
