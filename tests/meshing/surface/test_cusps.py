from mpi4py import MPI

import numpy as np
import pytest

from egr_fem import Atoms
from egr_fem.geometry.surface import molecular_surface
from egr_fem.meshing.surface.cusps import inscribed_balls
from egr_fem.meshing.surface.triangulate import triangulate
from egr_fem.model.settings import MeshSettings


def pair(half_distance):
    return Atoms([[-half_distance, 0, 0], [half_distance, 0, 0]], [0, 0], [1.5, 1.5])


def test_the_ball_in_a_neck_has_the_radius_of_its_waist():
    waist = np.sqrt(2.9**2 - 2.3**2) - 1.4
    surface = molecular_surface(pair(2.3), MeshSettings())
    near = np.array([[0, 0.6 * waist, 0.9 * waist], [3.8, 0, 0]])
    _, points, radii, turns = inscribed_balls(surface, near, 1.0, 0.5)
    assert np.linalg.norm(points[0]) == pytest.approx(waist)
    assert radii == pytest.approx([waist, 1.0], abs=1e-6)
    assert turns == pytest.approx([1, 0], abs=1e-6)


def test_edges_shrink_toward_a_thin_neck_and_nowhere_else():
    atoms = pair(2.35)
    settings = MeshSettings(h=0.6)
    mesh = triangulate(MPI.COMM_SELF, [molecular_surface(atoms, settings)], atoms, settings, 0).own.mesh
    a, b, _ = mesh.vertices[mesh.triangles.T]
    lengths = np.linalg.norm(a - b, axis=1)
    along = np.abs(a[:, 0])
    assert np.median(lengths[along < 0.3]) < 0.4
    assert np.median(lengths[along > 2.5]) > 0.5
