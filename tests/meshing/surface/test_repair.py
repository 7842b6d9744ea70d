from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from egr_fem import Atoms, NumericalError
from egr_fem.meshing.surface.crossing import crossings
from egr_fem.meshing.surface.repair import without_crossings
from egr_fem.meshing.surface.sheets import joined, nested
from egr_fem.meshing.surface.triangulate import exact_surfaces, triangulate
from egr_fem.model.settings import MeshSettings

WORLD = MPI.COMM_WORLD
WIDTH = 6.0


@pytest.fixture(scope="module")
def ball():
    atoms = Atoms([[0, 0, 0]], [1], [8])
    settings = MeshSettings(h=0.8)
    return triangulate(WORLD, exact_surfaces(atoms, settings), atoms, settings, 0)


def moved(whole, vertices):
    return replace(whole, own=replace(whole.own, mesh=replace(whole.own.mesh, vertices=vertices)))


def gathered(whole):
    return joined(WORLD.allgather(whole.own))


def crossing(mesh):
    return crossings(mesh.vertices, mesh.triangles)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("fault", ["fold", "spike"])
def test_a_fault_is_repaired_and_all_else_stays(ball, fault, seed):
    """A vertex is moved past its neighbour, or up through a second surface that lies 0.3 Å above."""
    inner = gathered(ball)
    first, second, _ = np.random.default_rng(seed).choice(inner.mesh.triangles)
    start, neighbour = inner.mesh.vertices[[first, second]]
    vertices = ball.own.mesh.vertices.copy()
    vertices[ball.own.keys == inner.keys[first]] = (
        start + 1.3 * (neighbour - start) if fault == "fold" else start * 8.4 / 8
    )
    faulty = nested([moved(ball, vertices), moved(ball, ball.own.mesh.vertices * 8.3 / 8)])
    before = gathered(faulty)
    assert crossing(before.mesh).any()
    after = gathered(without_crossings(faulty, WIDTH))
    assert not crossing(after.mesh).any()
    assert len(after.order) == 2 * len(after.keys) - 8
    kept = np.isin(before.order, after.order)
    assert np.array_equal(after.surfaces, before.surfaces[kept])
    same = after.mesh.vertices[after.mesh.triangles] == before.mesh.vertices[before.mesh.triangles[kept]]
    assert same.all(axis=(1, 2)).sum() > len(before.order) - 40


@pytest.mark.parallel
def test_surfaces_that_cross_widely_are_refused(ball):
    with pytest.raises(NumericalError, match="triangles of the surface cross"):
        without_crossings(nested([ball, moved(ball, ball.own.mesh.vertices + 3.0)]), WIDTH)
