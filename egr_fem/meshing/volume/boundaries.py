"""What bounds the volumes: the triangulated surfaces, and a far sphere around them."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from egr_fem.meshing.surface.triangulate import Triangulation
from egr_fem.model.mesh import SOLUTE, SOLVENT, STERN, MeshPlan
from egr_fem.runtime.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Outline:
    """Nested shells, of which the far sphere is number 0. Volume s lies directly inside shell s.

    Attributes:
        vertices: (n, 3), Å.
        triangles: (m, 3).
        labels: (m,), the shell of each triangle.
        parents: (s,), the shell directly around each shell, or −1. A parent comes before its children.
        volumes: (s,), Å³ of each volume, without those inside it.
        regions: (s,), the tag of each volume.
    """

    vertices: Floats
    triangles: Indices
    labels: Indices
    parents: Indices
    volumes: Floats
    regions: Indices


def outline_of(triangulation: Triangulation, plan: MeshPlan, divisions: int) -> Outline:
    """Add the plan's far sphere, with this many `divisions` of a quarter circle."""
    shells = triangulation.shells
    directions, far_triangles = _sphere(divisions)
    far_vertices = plan.far_radius * directions
    parents = np.r_[-1, shells.parents + 1]
    enclosed = np.r_[_enclosed(far_vertices, far_triangles), np.abs(shells.volumes)]
    return Outline(
        vertices=np.vstack([shells.vertices, plan.center + far_vertices]),
        triangles=np.vstack([shells.triangles, far_triangles + len(shells.vertices)]),
        labels=np.r_[shells.labels + 1, np.zeros(len(far_triangles), int)],
        parents=parents,
        volumes=enclosed - np.bincount(parents[1:], enclosed[1:], len(enclosed)),
        regions=_regions(triangulation),
    )


def _regions(triangulation: Triangulation) -> Indices:
    """Return the region just inside the far sphere, and then just inside each shell."""
    solid = triangulation.shells.volumes > 0
    beside_solute = STERN if triangulation.is_stern.any() else SOLVENT
    in_molecular = np.where(solid, SOLUTE, beside_solute)
    in_stern = np.where(solid, STERN, SOLVENT)
    return np.r_[SOLVENT, np.where(triangulation.is_stern, in_stern, in_molecular)].astype(np.int32)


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
