from mpi4py import MPI

import numpy as np
import pytest

from egr_fem import Atoms, Medium
from egr_fem.meshing.build import flat_domain
from egr_fem.meshing.distributed.distribute import collect
from egr_fem.meshing.plan import plan_mesh
from egr_fem.meshing.surface.triangulate import exact_surfaces
from egr_fem.meshing.volume.slivers import SLIVER, without_slivers
from egr_fem.model.mesh import SOLUTE, Tetrahedra
from egr_fem.model.settings import MeshSettings


@pytest.fixture(scope="module")
def ball():
    atoms = Atoms([[1, 2, 3]], [1], [4])
    plan = plan_mesh(atoms, Medium(), MeshSettings(h=1.0), 2)
    mesh = collect(flat_domain(MPI.COMM_SELF, plan, exact_surfaces(atoms, plan.settings, 0.0), 1e10))
    return plan, mesh, np.linalg.norm(mesh.nodes - plan.center, axis=1) > 0.99 * plan.far_radius


def radius_ratios(nodes, cells):
    edges = nodes[cells[:, 1:]] - nodes[cells[:, :1]]
    circumcenters = np.linalg.solve(2 * edges, np.sum(edges**2, axis=2, keepdims=True))[..., 0]
    # The gradients of the barycentric coordinates are one over the heights, and these sum to 1/inradius.
    gradients = np.linalg.inv(edges)
    inverse_inradii = np.linalg.norm(gradients, axis=1).sum(axis=1) + np.linalg.norm(
        gradients.sum(axis=2), axis=1
    )
    return 3 * np.sign(np.linalg.det(edges)) / inverse_inradii / np.linalg.norm(circumcenters, axis=1)


def on_surface(mesh):
    return np.intersect1d(mesh.cells[mesh.regions == SOLUTE], mesh.cells[mesh.regions != SOLUTE])


def spoiled(mesh, vertex, direction):
    """Push a vertex until one of its cells is all but flat."""
    star = mesh.cells[(mesh.cells == vertex).any(axis=1)]
    nodes = mesh.nodes.copy()
    for length in 0.5 ** np.arange(-3, 30):
        before = nodes[vertex].copy()
        nodes[vertex] += length * direction
        if radius_ratios(nodes, star).min() < 1e-4:
            nodes[vertex] = before
    assert radius_ratios(nodes, star).min() < 1e-3
    return Tetrahedra(nodes, mesh.cells, mesh.regions)


def test_a_good_mesh_is_left_alone(ball):
    _, mesh, far = ball
    assert np.array_equal(without_slivers(mesh, far).nodes, mesh.nodes)


@pytest.mark.parametrize("seed", range(4))
def test_an_inner_vertex_makes_way_and_the_surface_stays(ball, seed):
    _, mesh, far = ball
    rng = np.random.default_rng(seed)
    fixed = on_surface(mesh)
    vertex = rng.choice(np.setdiff1d(mesh.cells[mesh.regions == SOLUTE], fixed))
    mended = without_slivers(spoiled(mesh, vertex, rng.normal(size=3)), far)
    assert radius_ratios(mended.nodes, mended.cells).min() > SLIVER
    assert np.array_equal(mended.nodes[fixed], mesh.nodes[fixed])


def test_a_tiny_edge_of_the_surface_is_lengthened(ball):
    plan, mesh, far = ball
    fixed = on_surface(mesh)
    cell = mesh.cells[np.isin(mesh.cells, fixed).sum(axis=1) == 3][0]
    first, second, _ = np.intersect1d(cell, fixed)
    bad = spoiled(mesh, first, 0.7 * (mesh.nodes[second] - mesh.nodes[first]))
    mended = without_slivers(bad, far)
    assert radius_ratios(mended.nodes, mended.cells).min() > 0.8 * SLIVER
    assert np.abs(np.linalg.norm(mended.nodes[fixed] - plan.center, axis=1) - 4).max() < 0.3
