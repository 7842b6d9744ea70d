from mpi4py import MPI

import basix
import numpy as np
import pytest

from egr_fem import Atoms, Medium
from egr_fem.meshing.distributed.distribute import collect
from egr_fem.meshing.pipeline import make_domain, planned_surfaces
from egr_fem.meshing.plan import plan_mesh
from egr_fem.model.mesh import SOLUTE, SOLVENT, STERN, Tetrahedra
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


def build(atoms, stern=0.0, comm=MPI.COMM_SELF, degree=2, **options):
    """Return the whole mesh on rank 0."""
    plan = plan_mesh(atoms, Medium(stern=stern), MeshSettings(**options), degree)
    return collect(make_domain(comm, plan, planned_surfaces(comm, plan)))


def jacobians(nodes, cells, points):
    slopes = QUADRATIC.tabulate(1, points)[1:, ..., 0].transpose(1, 0, 2)
    return np.linalg.det(slopes @ (nodes[cells] - nodes[cells[:, :1]])[:, None])


def flat_volumes(mesh):
    return np.linalg.det(mesh.nodes[mesh.cells[:, 1:4]] - mesh.nodes[mesh.cells[:, :1]]) / 6


def volumes(mesh):
    points, weights = basix.make_quadrature(basix.CellType.tetrahedron, 3)
    return np.bincount(mesh.regions, jacobians(mesh.nodes, mesh.cells, points) @ weights)


@pytest.mark.parametrize("kind", ["ses", "vdw"])
@pytest.mark.parametrize("name", HARD)
def test_hard_shapes_give_valid_curved_cells(name, kind):
    positions, radii = HARD[name]
    mesh = build(Atoms(positions, np.ones(len(radii)), radii), surface=kind, h=0.8)
    lattice = basix.create_lattice(basix.CellType.tetrahedron, 4, basix.LatticeType.equispaced, True)
    assert jacobians(mesh.nodes, mesh.cells, lattice).min() > 0
    assert volumes(mesh)[SOLUTE] > 0.99 * 4 / 3 * np.pi * max(radii) ** 3


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("name", "kind"), [("touching", "vdw"), ("rim cusp", "ses"), ("tiny", "ses")])
def test_hard_shapes_give_valid_refined_cells_that_fill_the_same_space(name, kind, degree):
    positions, radii = HARD[name]
    atoms = Atoms(positions, np.ones(len(radii)), radii)
    coarse = build(atoms, surface=kind, h=1.2)
    fine = build(atoms, degree=degree, surface=kind, h=1.2, refine=1)
    assert np.array_equal(np.bincount(fine.regions), 8 * np.bincount(coarse.regions))
    assert flat_volumes(fine).min() > 0
    assert flat_volumes(fine).sum() == pytest.approx(flat_volumes(coarse).sum(), rel=1e-10)
    if degree == 2:
        lattice = basix.create_lattice(basix.CellType.tetrahedron, 3, basix.LatticeType.equispaced, True)
        assert jacobians(fine.nodes, fine.cells, lattice).min() > 0


@pytest.mark.parametrize(("degree", "order"), [(1, 2), (2, 4)])
def test_refined_regions_approach_their_spheres_at_the_order_of_the_cells(degree, order):
    errors = []
    for refine in range(3):
        mesh = build(Atoms([[1, 2, 3]], [1], [2]), stern=1.0, degree=degree, h=1.0, refine=refine)
        inside = mesh.regions != SOLVENT
        mesh = Tetrahedra(mesh.nodes, mesh.cells[inside], mesh.regions[inside])
        found = volumes(mesh) if degree == 2 else np.bincount(mesh.regions, flat_volumes(mesh))
        errors.append(np.abs(found[[SOLUTE, STERN]].cumsum() - 4 / 3 * np.pi * np.array([8, 27])))
    np.testing.assert_allclose(-np.diff(np.log2(errors), axis=0), order, atol=0.3)


def test_curved_regions_have_the_volumes_of_their_spheres():
    found = volumes(build(Atoms([[1, 2, 3]], [1], [2]), stern=1.0))
    np.testing.assert_allclose(found[[SOLUTE, STERN]], 4 / 3 * np.pi * np.array([8, 19]), rtol=5e-4)


def test_edges_follow_the_crease_of_two_overlapping_balls():
    lens = np.pi * (4 * 2 + 3) * (2 * 2 - 3) ** 2 / 12
    found = volumes(build(Atoms([[0, 0, 0], [3, 0, 0]], [1, 1], [2, 2]), surface="vdw"))[SOLUTE]
    assert found == pytest.approx(2 * 4 / 3 * np.pi * 8 - lens, rel=5e-4)


def sorted_cells(mesh):
    table = np.column_stack([mesh.nodes[mesh.cells].reshape(len(mesh.cells), -1), mesh.regions])
    return table[np.lexsort(table.T)]


@pytest.mark.parallel
@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.any_ranks
def test_the_mesh_is_the_same_to_the_bit_on_any_number_of_ranks(refine):
    # Creases make many cells invalid, and so many nodes move, also where the ranks meet.
    atoms = Atoms(np.random.default_rng(1).uniform(-2.5, 2.5, (12, 3)), np.ones(12), np.full(12, 1.6))
    options = {"stern": 1.0, "surface": "vdw", "h": 1.2, "refine": refine}
    spread = build(atoms, comm=MPI.COMM_WORLD, **options)
    if spread:
        assert np.array_equal(sorted_cells(spread), sorted_cells(build(atoms, **options)))
