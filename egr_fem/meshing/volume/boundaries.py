"""The boundaries of the volumes to be meshed: the triangulated surfaces, and a far sphere around them."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from egr_fem.meshing.surface.triangulate import Triangulation
from egr_fem.model.mesh import SOLVENT, MeshPlan
from egr_fem.model.regions import INTERFACES
from egr_fem.runtime.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Outline:
    """The s nested shells that bound the volumes. Shell 0 is the outer boundary.

    Volume k is the space inside shell k and outside all of that shell's children.

    Attributes:
        vertices: The positions (n, 3) of the vertices, in Å.
        triangles: The vertices (m, 3) of each triangle.
        labels: The shell (m,) to which each triangle belongs.
        parents: The shell (s,) that directly encloses each shell, or −1. A parent comes before its children.
        volumes: The size (s,) of each volume, in Å³.
        regions: The cell tag (s,) of each volume.
    """

    vertices: Floats
    triangles: Indices
    labels: Indices
    parents: Indices
    volumes: Floats
    regions: Indices


def outline_of(triangulation: Triangulation, plan: MeshPlan, divisions: int) -> Outline:
    """Enclose the surfaces in the plan's outer sphere, which has `divisions` edges per quarter circle."""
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
    numbers = triangulation.surface_numbers
    inner_regions = [interface.inner for interface in INTERFACES.values()]
    # Surface k has the region layers[k] on its inner side, and layers[k + 1] on its outer side.
    layers = np.array([*inner_regions[: numbers.max() + 1], SOLVENT])
    # The wall of a cavity encloses what lies on the outer side of its surface.
    is_cavity = triangulation.shells.volumes <= 0
    return np.r_[SOLVENT, layers[numbers + is_cavity]].astype(np.int32)


def _enclosed(vertices: Floats, triangles: Indices) -> float:
    """Return the volume of a convex polyhedron around the origin."""
    return float(np.abs(np.linalg.det(vertices[triangles])).sum() / 6)


def _sphere(n: int) -> tuple[Floats, Indices]:
    """Return the vertices and triangles of a unit sphere, from an octahedron with each edge cut in n."""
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
