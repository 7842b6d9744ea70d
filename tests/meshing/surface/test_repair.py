from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from egr_fem import Atoms, NumericalError
from egr_fem.meshing.surface.crossing import crossings
from egr_fem.meshing.surface.patches import side_by_side
from egr_fem.meshing.surface.repair import without_crossings
from egr_fem.meshing.surface.triangulate import exact_surfaces, triangulate
from egr_fem.model.settings import MeshSettings


@pytest.fixture(scope="module")
def ball():
    atoms = Atoms([[0, 0, 0]], [1], [8])
    settings = MeshSettings(h=0.8)
    return triangulate(MPI.COMM_SELF, exact_surfaces(atoms, settings), atoms, settings, 0).mesh


def crossing(mesh):
    return crossings(mesh.vertices, mesh.triangles)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("fault", ["fold", "spike"])
def test_a_fault_is_repaired_and_all_else_stays(ball, fault, seed):
    """A vertex is moved past its neighbour, or up through a second surface that lies 0.3 Å above."""
    first, second, _ = np.random.default_rng(seed).choice(ball.triangles)
    mesh = side_by_side([ball, replace(ball, vertices=ball.vertices * 8.3 / 8)])
    if fault == "fold":
        mesh.vertices[first] += 1.3 * (mesh.vertices[second] - mesh.vertices[first])
    else:
        mesh.vertices[first] *= 8.4 / 8
    assert crossing(mesh).any()
    repaired, kept = without_crossings(mesh, crossing(mesh))
    assert not crossing(repaired).any()
    assert len(repaired.triangles) == kept.sum() == 2 * len(repaired.vertices) - 8
    same = (repaired.vertices[repaired.triangles] == mesh.vertices[mesh.triangles[kept]]).all(axis=(1, 2))
    assert same.sum() > len(mesh.triangles) - 40


def test_surfaces_that_cross_widely_are_refused(ball):
    mesh = side_by_side([ball, replace(ball, vertices=ball.vertices + 3.0)])
    with pytest.raises(NumericalError, match="triangles of the surface cross"):
        without_crossings(mesh, crossing(mesh))
