"""Tetrahedra between the triangulated surfaces and a far sphere."""

import math
from itertools import product

import numpy as np

from egr_fem.meshing.surface.shells import compact
from egr_fem.meshing.surface.triangulate import Triangulation
from egr_fem.meshing.volume.child import Gmsh
from egr_fem.model.mesh import SOLUTE, SOLVENT, STERN, MeshPlan, Tetrahedra
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.errors import NumericalError

HXT = 10
DELAUNAY = 1
"""gmsh's algorithms: the fast one, and one that fails on other inputs."""

NEAR_SLOPE = 0.36
KNEE = 1.4
FAR_SLOPE = 0.8
"""Edges grow by NEAR_SLOPE × h for each Å from the surface until they are KNEE × h long, then by
FAR_SLOPE × h. The first layer of cells sets the error of the surface field, and the rest only the cost."""

STEEPEST_H = 0.75
"""Å. The slopes stop growing at this h, or the cells would become slivers."""


def fill(gmsh: Gmsh, triangulation: Triangulation, plan: MeshPlan, algorithm: int) -> Tetrahedra:
    """Return flat cells that fit the triangles."""
    shells = triangulation.shells
    vertices = shells.vertices - plan.center  # gmsh's tolerances scale with the coordinates.
    h = plan.settings.h
    near_slope = NEAR_SLOPE * min(h, STEEPEST_H)
    far_slope = FAR_SLOPE * min(h, STEEPEST_H)
    directions, far_triangles = _sphere(math.ceil(1.8 / far_slope))
    far_vertices = plan.far_radius * directions
    # The far sphere is shell 0, around all the others.
    parents = np.r_[-1, shells.parents + 1]
    job = {
        "vertices": np.vstack([vertices, far_vertices]),
        "triangles": np.vstack([shells.triangles, far_triangles + len(vertices)]),
        "labels": np.r_[shells.labels + 1, np.zeros(len(far_triangles), int)],
        "parents": parents,
        "far_radius": plan.far_radius,
        "grading": (near_slope, KNEE * h, far_slope),
        "algorithm": algorithm,
    }
    patience = 30 + 1e-3 * len(shells.triangles) / near_slope  # Some twenty times what HXT needs.
    nodes, cells, inside = gmsh.run("fill", job, seconds=patience)
    _check(
        nodes, cells, inside, parents, np.r_[_enclosed(far_vertices, far_triangles), np.abs(shells.volumes)]
    )
    nodes, cells = compact(nodes, cells)
    return Tetrahedra(nodes + plan.center, cells, _regions(triangulation)[inside])


def _regions(triangulation: Triangulation) -> Indices:
    """Return the region just inside the far sphere, and then just inside each shell."""
    solid = triangulation.shells.volumes > 0
    beside_solute = STERN if triangulation.is_stern.any() else SOLVENT
    in_molecular = np.where(solid, SOLUTE, beside_solute)
    in_stern = np.where(solid, STERN, SOLVENT)
    return np.r_[SOLVENT, np.where(triangulation.is_stern, in_stern, in_molecular)].astype(np.int32)


def _check(nodes: Floats, cells: Indices, inside: Indices, parents: Indices, enclosed: Floats) -> None:
    """Refuse cells that are overturned, or that do not fill the space between the shells."""
    a, b, c = (nodes[cells[:, k]] - nodes[cells[:, 0]] for k in (1, 2, 3))
    volumes = np.einsum("cx,cx->c", a, np.cross(b, c)) / 6
    if not (volumes > 0).all():
        raise NumericalError(f"gmsh made {np.sum(volumes <= 0)} flat or overturned cells")
    expected = enclosed - np.bincount(parents[1:], enclosed[1:], len(enclosed))
    if not np.allclose(np.bincount(inside, volumes, len(enclosed)), expected, rtol=1e-6, atol=0):
        raise NumericalError("gmsh's cells do not fill the space between the surfaces")


def _enclosed(vertices: Floats, triangles: Indices) -> float:
    """Return the volume of a convex polyhedron around the origin."""
    return float(np.abs(np.linalg.det(vertices[triangles])).sum() / 6)


def _sphere(n: int) -> tuple[Floats, Indices]:
    """Return a unit sphere: an octahedron with each edge cut in n."""
    i, j = np.indices((n, n)).reshape(2, -1)
    up = np.array([[0, 0], [1, 0], [0, 1]])
    down = np.array([[1, 0], [1, 1], [0, 1]])
    base = np.column_stack([i, j])[:, None]
    face = np.vstack([base[i + j < n] + up, base[i + j < n - 1] + down])
    face = np.dstack([face, n - face.sum(axis=2)])
    corners = np.vstack([face * signs for signs in product((1, -1), repeat=3)]).reshape(-1, 3)
    lattice, triangles = np.unique(corners, axis=0, return_inverse=True)
    vertices = np.sin(np.pi / 2 * lattice / n)
    return vertices / np.linalg.norm(vertices, axis=1, keepdims=True), triangles.reshape(-1, 3)
