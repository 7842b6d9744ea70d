"""Tetrahedra between the triangulated surfaces and a far sphere."""

import math
from itertools import product

import numpy as np

from egr_fem.meshing.surface.shells import compact
from egr_fem.meshing.surface.triangulate import Triangulation
from egr_fem.meshing.volume.child import Gmsh
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLUTE, SOLVENT, STERN, Tetrahedra
from egr_fem.model.units import COULOMB
from egr_fem.runtime.arrays import Array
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

UNSCREENED = 12.0
"""Radii of the molecule to the boundary without salt. A dipole then errs by 1/(2 × 12³) at the surface."""


def far_radius(atoms: Atoms, medium: Medium, radius: float) -> float:
    """Return the radius of the outer boundary, for a molecule of this radius.

    The boundary condition is exact for a monopole in the linear model. So the boundary lies where salt
    has damped the potential to e⁻⁴ kT/e or, if nearer, where it is that of a weak monopole.
    """
    valence = max((abs(z) for z, _ in medium.ions), default=0.0)
    bjerrum = COULOMB * valence * abs(atoms.charges.sum()) / (medium.eps_solvent * medium.kt)
    unscreened = max(UNSCREENED * radius, 30 * bjerrum)
    screened = radius + (4 + math.log1p(bjerrum / radius)) / medium.kappa if medium.kappa else math.inf
    return max(min(unscreened, screened), 2 * radius)


def fill(
    gmsh: Gmsh, surface: Triangulation, atoms: Atoms, medium: Medium, h: float, algorithm: int
) -> Tetrahedra:
    """Return flat cells that fit the triangles."""
    shells = surface.shells
    center = atoms.center
    vertices = shells.vertices - center  # gmsh's tolerances scale with the coordinates.
    radius = far_radius(atoms, medium, float(np.linalg.norm(vertices, axis=1).max()))
    near, far_slope = (slope * min(h, STEEPEST_H) for slope in (NEAR_SLOPE, FAR_SLOPE))
    far_vertices, far = _sphere(math.ceil(1.8 / far_slope))
    job = {
        "vertices": np.vstack([vertices, radius * far_vertices]),
        "triangles": np.vstack([shells.triangles, far + len(vertices)]),
        "labels": np.r_[shells.labels + 1, np.zeros(len(far), int)],
        "parents": np.r_[-1, shells.parents + 1],
        "far_radius": radius,
        "grading": (near, KNEE * h, far_slope),
        "algorithm": algorithm,
    }
    # Some twenty times what HXT needs.
    nodes, cells, inside = gmsh.run("fill", job, seconds=30 + 1e-3 * len(shells.triangles) / near)
    _check(nodes, cells, inside, job, np.r_[_enclosed(radius * far_vertices, far), np.abs(shells.volumes)])
    gap = STERN if surface.stern.any() else SOLVENT
    regions = np.where(
        surface.stern, np.where(shells.volumes > 0, STERN, SOLVENT), np.where(shells.volumes > 0, SOLUTE, gap)
    )
    nodes, cells = compact(nodes, cells)
    return Tetrahedra(nodes + center, cells, np.r_[SOLVENT, regions][inside].astype(np.int32))


def _check(nodes: Array, cells: Array, inside: Array, job: dict[str, Array], enclosed: Array) -> None:
    """Refuse cells that are overturned, or that do not fill the space between the shells."""
    a, b, c = (nodes[cells[:, k]] - nodes[cells[:, 0]] for k in (1, 2, 3))
    volumes = np.einsum("cx,cx->c", a, np.cross(b, c)) / 6
    if not (volumes > 0).all():
        raise NumericalError(f"gmsh made {np.sum(volumes <= 0)} flat or overturned cells")
    expected = enclosed - np.bincount(job["parents"][1:], enclosed[1:], len(enclosed))
    if not np.allclose(np.bincount(inside, volumes, len(enclosed)), expected, rtol=1e-6, atol=0):
        raise NumericalError("gmsh's cells do not fill the space between the surfaces")


def _enclosed(vertices: Array, triangles: Array) -> float:
    """Return the volume of a convex polyhedron around the origin."""
    return float(np.abs(np.linalg.det(vertices[triangles])).sum() / 6)


def _sphere(n: int) -> tuple[Array, Array]:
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
