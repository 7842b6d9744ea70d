import basix
import numpy as np
import pytest

from egr_fem import Atoms, Medium
from egr_fem.meshing.build import build_mesh
from egr_fem.meshing.partition import partition
from egr_fem.meshing.plan import plan_mesh
from egr_fem.meshing.surface.triangulate import exact_surfaces
from egr_fem.meshing.volume.child import Gmsh
from egr_fem.meshing.volume.curving import curve
from egr_fem.meshing.volume.jacobian import jacobian_bounds
from egr_fem.model.mesh import EDGES, SOLUTE, STERN
from egr_fem.model.settings import MeshSettings

QUADRATIC = basix.create_element(basix.ElementFamily.P, basix.CellType.tetrahedron, 2)
TRIANGLE = np.array([[1, 0, 0], [-0.5, 0.866, 0], [-0.5, -0.866, 0]])

HARD = {
    "touching": ([[0, 0, 0], [3, 0, 0]], [1.5, 1.5]),
    "nearly touching": ([[0, 0, 0], [3.01, 0, 0]], [1.5, 1.5]),
    "thin neck": ([[0, 0, 0], [5.05, 0, 0]], [1.5, 1.5]),
    "spindle cusps": ([[0, 0, 0], [5.4, 0, 0]], [1.5, 1.5]),
    "rim cusp": (2.65 * TRIANGLE, [1.5, 1.5, 1.5]),
    "coincident and buried": ([[0, 0, 0], [0, 0, 0], [0.5, 0, 0], [1, 0, 0]], [2, 2, 1, 1]),
    "tiny": ([[0, 0, 0], [2.02, 0, 0], [7, 0, 0]], [2, 0.1, 0.02]),
    "far apart": ([[0, 0, 0], [400, 0, 0]], [2, 2]),
    "far from the origin": ([[1e6, -1e6, 1e5], [1e6 + 2, -1e6, 1e5]], [2, 1.5]),
}


@pytest.fixture(scope="module")
def build():
    def curved(atoms, stern=0.0, memory=1e10, **options):
        plan = plan_mesh(atoms, Medium(stern=stern), MeshSettings(**options), 2)
        surfaces = exact_surfaces(atoms, plan.settings, stern)
        return curve(build_mesh(gmsh, plan, surfaces, memory), surfaces)

    with Gmsh() as gmsh:
        yield curved


def jacobians(nodes, cells, points):
    slopes = QUADRATIC.tabulate(1, points)[1:, ..., 0].transpose(1, 0, 2)
    return np.linalg.det(slopes @ (nodes[cells] - nodes[cells[:, :1]])[:, None])


def volumes(mesh):
    points, weights = basix.make_quadrature(basix.CellType.tetrahedron, 3)
    return np.bincount(mesh.regions, jacobians(mesh.nodes, mesh.cells, points) @ weights)


@pytest.mark.parametrize("kind", ["ses", "vdw"])
@pytest.mark.parametrize("name", HARD)
def test_hard_shapes_give_valid_curved_cells(build, name, kind):
    positions, radii = HARD[name]
    mesh = build(Atoms(positions, np.ones(len(radii)), radii), surface=kind, h=0.8)
    lattice = basix.create_lattice(basix.CellType.tetrahedron, 4, basix.LatticeType.equispaced, True)
    assert jacobians(mesh.nodes, mesh.cells, lattice).min() > 0
    assert volumes(mesh)[SOLUTE] > 0.99 * 4 / 3 * np.pi * max(radii) ** 3


def test_curved_regions_have_the_volumes_of_their_spheres(build):
    found = volumes(build(Atoms([[1, 2, 3]], [1], [2]), stern=1.0))
    np.testing.assert_allclose(found[[SOLUTE, STERN]], 4 / 3 * np.pi * np.array([8, 19]), rtol=5e-4)


def test_edges_follow_the_crease_of_two_overlapping_balls(build):
    lens = np.pi * (4 * 2 + 3) * (2 * 2 - 3) ** 2 / 12
    found = volumes(build(Atoms([[0, 0, 0], [3, 0, 0]], [1, 1], [2, 2]), surface="vdw"))[SOLUTE]
    assert found == pytest.approx(2 * 4 / 3 * np.pi * 8 - lens, rel=5e-4)


@pytest.mark.parametrize("parts", [2, 5, 16])
def test_shares_are_balanced_and_make_up_the_mesh(build, cage, parts):
    mesh = build(cage, h=1.0)
    shares = partition(mesh, parts)
    nodes, cells = (np.vstack([getattr(share, name) for share in shares]) for name in ("nodes", "cells"))
    assert np.array_equal(
        np.sort(nodes[cells].sum(axis=(1, 2))), np.sort(mesh.nodes[mesh.cells].sum(axis=(1, 2)))
    )
    assert max(len(share.cells) for share in shares) < 1.3 * len(cells) / parts


def test_the_jacobian_bound_is_a_close_lower_bound():
    rng = np.random.default_rng(0)
    corners = np.vstack([np.zeros(3), np.eye(3)])
    nodes = np.vstack([corners, corners[EDGES].mean(axis=1)]) + np.zeros((200, 1, 1))
    nodes[:, 4:] += rng.normal(scale=0.05, size=(200, 6, 3))
    nodes, cells = nodes.reshape(-1, 3), np.arange(2000).reshape(-1, 10)
    lattice = basix.create_lattice(basix.CellType.tetrahedron, 12, basix.LatticeType.equispaced, True)
    slack = jacobians(nodes, cells, lattice).min(axis=1) - jacobian_bounds(nodes, cells)
    assert slack.min() > -1e-12
    assert np.median(slack) < 0.01
