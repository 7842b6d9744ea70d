"""Shares of a mesh, and the DOLFINx meshes that are built from them."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from egr_fem.meshing.distributed.construct import with_middles
from egr_fem.meshing.distributed.distribute import distribute
from egr_fem.meshing.distributed.partition import partition
from egr_fem.meshing.quality import measure
from egr_fem.model.mesh import SOLUTE, SOLVENT, Piece, Tetrahedra
from egr_fem.runtime.compat import cell_nodes

WORLD = MPI.COMM_WORLD
SIDE = 9


@pytest.fixture(scope="module")
def box():
    """A cube in random order, which holds a hollow cube of side 5 and, apart from it, one of side 1."""
    cube = meshes.create_box(MPI.COMM_SELF, [[0] * 3, [SIDE] * 3], [SIDE] * 3)
    rng = np.random.default_rng(0)
    nodes = cube.geometry.x.copy()
    cells = rng.permuted(rng.permutation(cell_nodes(cube.geometry)), axis=1)
    centers = nodes[cells].mean(axis=1)
    wall = np.abs(np.abs(centers - 3.5).max(axis=1) - 2) < 0.5
    speck = np.abs(centers - 7.5).max(axis=1) < 0.5
    return Tetrahedra(nodes, cells, np.where(wall | speck, SOLUTE, SOLVENT))


def integral(integrand):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(integrand)))


def dealt(mesh, comm):
    """Return this rank's piece, if the cells go to the ranks in turn."""
    whole = Piece(mesh.nodes, mesh.cells, mesh.regions, 7 * np.arange(len(mesh.nodes)))
    return whole.subset(np.arange(len(mesh.cells)) % comm.size == comm.rank)


@pytest.mark.parallel
@pytest.mark.any_ranks
def test_shares_are_balanced_and_make_up_the_mesh(box):
    shares = WORLD.allgather(partition(WORLD, dealt(box, WORLD)))
    owned = np.vstack([share.vertices[: len(share.vertices) - len(share.ghosts)] for share in shares])
    assert len(owned) == len(box.nodes)
    for share in shares:
        assert np.array_equal(owned[share.ghosts], share.vertices[len(share.vertices) - len(share.ghosts) :])
        assert np.array_equal(box.nodes[share.keys // 7], share.vertices)
    corners = np.vstack([share.vertices[share.cells] for share in shares])
    assert np.array_equal(np.unique(corners, axis=0), np.unique(box.nodes[box.cells], axis=0))
    solvent = dealt(Tetrahedra(box.nodes, box.cells, np.full(len(box.cells), SOLVENT)), WORLD)
    assert np.ptp(WORLD.allgather(len(partition(WORLD, solvent).cells))) <= 4


def test_cells_that_follow_one_another_lie_near_one_another(box):
    share = partition(MPI.COMM_SELF, dealt(box, MPI.COMM_SELF))
    steps = np.diff(share.vertices[share.cells].mean(axis=1), axis=0)
    assert np.linalg.norm(steps, axis=1).mean() < 1


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.any_ranks
def test_lagrange_spaces_are_continuous_across_cells_and_ranks(box, degree):
    mesh = with_middles(distribute(WORLD, lambda: box).mesh)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    assert u.function_space.dofmap.index_map.size_global == (degree * SIDE + 1) ** 3
    u.interpolate(lambda x: (x[0] + 2 * x[1] - x[2]) ** degree)
    u.x.scatter_forward()
    corner = np.array([[0.1, 0.2, 0.3, 0.4]]) @ mesh.geometry.x[cell_nodes(mesh.geometry)[:, :4]]
    x, y, z = corner[:, 0].T
    found = u.eval(corner[:, 0], np.arange(len(x), dtype=np.int32))[:, 0]
    np.testing.assert_allclose(found, (x + 2 * y - z) ** degree, atol=1e-7)


@pytest.mark.parallel
def test_forms_see_the_regions_and_only_the_true_boundary(box):
    domain = distribute(WORLD, lambda: box)
    one = fem.Constant(domain.mesh, 1.0)
    assert integral(one * ufl.ds) == pytest.approx(6 * SIDE**2)
    assert integral(one * ufl.dx(SOLUTE, subdomain_data=domain.cell_tags)) == pytest.approx(5**3 - 3**3 + 1)
    assert WORLD.allreduce(len(domain.far_facets)) == 12 * SIDE**2


@pytest.mark.parallel
@pytest.mark.any_ranks
def test_the_report_joins_the_pieces_of_the_surface_across_ranks(box):
    report = measure(distribute(WORLD, lambda: box), np.zeros(3), 0)
    assert (report.cells, report.facets) == (6 * SIDE**3, 12 * (5**2 + 3**2 + 1))
    assert (report.components, report.cavities) == (2, 1)
    assert report.smallest_angle == pytest.approx(45)
    # A sixth of a unit cube has the inradius 1/(2 + 2√2) and the circumradius √3/2.
    assert report.worst_quality == pytest.approx(np.sqrt(3) / (1 + np.sqrt(2)))
    assert report.mean_quality == pytest.approx(report.worst_quality)
