from itertools import combinations

from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial import Delaunay

from egr_fem import Medium
from egr_fem.geometry.vectors import spread_directions
from egr_fem.meshing.blocks import layout
from egr_fem.meshing.build import flat_domain
from egr_fem.meshing.distributed.distribute import collect
from egr_fem.meshing.plan import plan_mesh
from egr_fem.meshing.surface.triangulate import exact_surfaces
from egr_fem.meshing.volume import block
from egr_fem.meshing.volume.optimization import optimized
from egr_fem.meshing.volume.slivers import cells_below
from egr_fem.model.mesh import EDGES, SOLUTE, SOLVENT, Tetrahedra
from egr_fem.model.settings import MeshSettings


def roof(height, ends):
    """Return a wedge under a roof with the ridge 2-3, three cells below its edge 0-1, and two above it."""
    nodes = [[-1, 0, 0], [1, 0, 0], [0, -1, height], [0, 1, height], [0, 1, -1], [0, -1, -1], [0, 0, 4]]
    solute = [[0, 1, 3, 2], [0, 1, 4, 3], [0, 1, 5, 4], [0, 1, 2, 5]]
    cells = np.array([*solute, [0, 3, 2, 6], [1, 2, 3, 6]])
    if ends == "swapped":
        cells[:4] = cells[:4, [1, 0, 3, 2]]
    mesh = Tetrahedra(np.array(nodes, float), cells, np.array([SOLUTE] * 4 + [SOLVENT] * 2))
    overturned = volumes(mesh) < 0
    cells[overturned] = cells[overturned][:, [0, 1, 3, 2]]
    return mesh


def volumes(mesh):
    return np.linalg.det(mesh.nodes[mesh.cells[:, 1:]] - mesh.nodes[mesh.cells[:, :1]]) / 6


def interface(mesh):
    facets = np.sort(mesh.cells[:, list(combinations(range(4), 3))], axis=2)
    solute, solvent = ({*map(tuple, facets[mesh.regions == r].reshape(-1, 3))} for r in (SOLUTE, SOLVENT))
    return np.array(sorted(solute & solvent))


@pytest.mark.parametrize("ends", ["in order", "swapped"])
def test_a_wedge_is_removed(ends):
    before = roof(0.1, ends)
    after = optimized(before, interface(before))
    assert (wedges(before), wedges(after)) == (1, 0)
    assert volumes(after).min() > 0
    np.testing.assert_allclose(
        np.bincount(after.regions, volumes(after)), np.bincount(before.regions, volumes(before))
    )


def test_no_wedge_is_left_and_the_regions_keep_their_shapes():
    # The triangulation of random points has slivers of all kinds, and wedges side by side.
    nodes = np.random.default_rng(0).uniform(-1, 1, (300, 3))
    nodes = np.vstack([nodes, 3 * spread_directions(30)])
    cells = Delaunay(nodes).simplices
    central = np.linalg.norm(nodes[cells].mean(axis=1), axis=1) < 0.8
    before = Tetrahedra(nodes, cells, np.where(central, SOLUTE, SOLVENT))
    overturned = volumes(before) < 0
    cells[overturned] = cells[overturned][:, [0, 1, 3, 2]]
    after = optimized(before, interface(before))
    assert wedges(before) > 20
    assert wedges(after) == 0
    assert volumes(after).min() > 0
    assert np.array_equal(interface(after), interface(before))
    np.testing.assert_allclose(
        np.bincount(after.regions, volumes(after)), np.bincount(before.regions, volumes(before))
    )


def test_the_slivers_of_a_delaunay_mesh_go_and_its_boundary_stays():
    rng = np.random.default_rng(1)
    lattice = np.indices((7, 7, 7)).reshape(3, -1).T - 3.0
    inner = lattice[np.linalg.norm(lattice, axis=1) < 2.9]
    nodes = np.vstack([3.7 * spread_directions(150), inner + rng.normal(0, 0.05, inner.shape)])
    cells = Delaunay(nodes).simplices
    before = Tetrahedra(nodes, cells, np.full(len(cells), SOLVENT))
    overturned = volumes(before) < 0
    cells[overturned] = cells[overturned][:, [0, 1, 3, 2]]
    after = optimized(before, np.empty((0, 3), int))
    assert len(cells_below(before.nodes, before.cells, 0.15)) > 30
    assert len(cells_below(after.nodes, after.cells, 0.15)) == 0
    assert np.array_equal(after.nodes[:150], nodes[:150])
    assert volumes(after).sum() == pytest.approx(volumes(before).sum())
    facets = np.sort(after.cells[:, list(combinations(range(4), 3))], axis=2).reshape(-1, 3)
    assert np.bincount(np.unique(facets, axis=0, return_counts=True)[1]).tolist()[1::2] == [2 * 150 - 4]


@pytest.mark.parametrize("flat", [[0, 2, 1, 3], [2, 0, 1, 3]])
def test_a_flat_cell_on_the_boundary_is_removed_whatever_its_orientation(flat):
    """Both diagonals of a square pyramid's base are edges, with a cell of no volume between them."""
    nodes = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0], [0, 0, 1.0]])
    before = Tetrahedra(nodes, np.array([[0, 1, 2, 4], [0, 2, 3, 4], flat]), np.full(3, SOLVENT))
    after = optimized(before, np.empty((0, 3), int))
    assert volumes(after).min() > 0.01
    assert volumes(after).sum() == pytest.approx(2 / 3)


def wedges(mesh):
    """Count the cells with a corner whose edges all touch both regions, and with an edge that does not."""
    edges = np.sort(mesh.cells[:, EDGES], axis=2) @ [len(mesh.nodes), 1]
    shared = np.isin(edges, np.intersect1d(edges[mesh.regions == SOLUTE], edges[mesh.regions == SOLVENT]))
    corners = [shared[:, (k == EDGES).any(axis=1)].all(axis=1) for k in range(4)]
    return np.sum(np.any(corners, axis=0) & ~shared.all(axis=1))


@pytest.mark.parametrize("algorithm", [block.HXT, block.DELAUNAY])
@pytest.mark.parametrize("in_blocks", [False, True])
def test_the_cells_lose_their_wedges_if_they_are_to_be_curved(cage, algorithm, in_blocks, monkeypatch):
    monkeypatch.setattr(block, "TRIES", [(algorithm, 0)])
    if in_blocks:
        monkeypatch.setattr(layout, "LEAST_TRIANGLES", 0)
        monkeypatch.setattr(layout, "WIDTH", 5.0)
    counts = []
    for degree in (1, 2):
        plan = plan_mesh(cage, Medium(), MeshSettings(h=1.3), degree)
        surfaces = exact_surfaces(cage, plan.settings, 0.0)
        counts.append(wedges(collect(flat_domain(MPI.COMM_SELF, plan, surfaces, 1e10))))
    assert counts[0] > 0
    assert counts[1] == 0
