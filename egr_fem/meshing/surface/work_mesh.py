"""A patch of the triangulation while it is edited, and how good its triangles are."""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.vectors import Vector, dot, minus, row, step
from egr_fem.meshing.surface.crossing import Corners, normal_of
from egr_fem.meshing.surface.halfedge import HalfEdges
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel

THIN = 0.25
THIN_PENALTY = 5.0
"""Below this shape a triangle's score falls this much faster, and ends below that of any overturned one.
Where the mesh cannot follow the surface, edits would otherwise mend an overturned one by flattening it."""

FREE, PINNED, FOREIGN = 0, 1, 2
"""A foreign vertex belongs to another block, and its triangles are frozen. Their other corners are pinned."""


class Draft(NamedTuple):
    """Half-edges with each vertex's position, normal of the exact surface, and wanted edge length.

    Attributes:
        mesh: The half-edges, with room for n vertices.
        vertices: (n, 3), Å.
        normals: (n, 3).
        sizes: (n,), Å.
        places: (n,), as in `Sheet`.
        freedom: (n,), `FREE`, `PINNED` or `FOREIGN`.
        low: The lowest corner of the block, which no vertex may leave, Å.
        high: Its highest.
    """

    mesh: HalfEdges
    vertices: Floats
    normals: Floats
    sizes: Floats
    places: Indices
    freedom: Indices
    low: Vector
    high: Vector


@inner_kernel
def score(draft: Draft, t: Corners) -> float:
    """Rate a triangle: 1 if equilateral and tangent to the surface, negative if overturned or a sliver."""
    a = row(draft.vertices, t[0])
    b = row(draft.vertices, t[1])
    c = row(draft.vertices, t[2])
    ab = minus(b, a)
    bc = minus(c, b)
    ca = minus(a, c)
    normals = step(row(draft.normals, t[0]), 1.0, row(draft.normals, t[1]))
    normals = step(normals, 1.0, row(draft.normals, t[2]))
    normal = normal_of(draft.vertices, t)
    scale = 2 * np.sqrt(3) / (dot(ab, ab) + dot(bc, bc) + dot(ca, ca))
    # The shape is 4√3 area / Σ edge²; this is the shape as seen along the mean of the three normals.
    rating = scale * dot(normal, normals) / 3
    if rating >= THIN:
        return rating
    shape = scale * np.sqrt(dot(normal, normal))
    return rating - THIN_PENALTY * max(THIN - shape, 0.0)


@inner_kernel
def triangle(mesh: HalfEdges, t: int) -> Corners:
    return mesh.origin[3 * t], mesh.origin[3 * t + 1], mesh.origin[3 * t + 2]
