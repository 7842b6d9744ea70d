from itertools import combinations

from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial import Delaunay

from egr_fem import Medium
from egr_fem.meshing.blocks import layout
from egr_fem.meshing.build import flat_domain
from egr_fem.meshing.distributed.distribute import collect
from egr_fem.meshing.plan import plan_mesh
from egr_fem.meshing.surface.triangulate import exact_surfaces
from egr_fem.meshing.volume import block
from egr_fem.meshing.volume.wedges import without_wedges
from egr_fem.model.mesh import EDGES, SOLUTE, SOLVENT, Tetrahedra
from egr_fem.model.settings import MeshSettings

NO_WALLS = np.empty((0, 3), int)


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
def test_a_wedge_is_halved_away_from_the_surface_and_toward_neither_end(ends):
    before = roof(0.1, ends)
    after = without_wedges(before, interface(before), NO_WALLS)
    assert (len(after.nodes), len(after.cells)) == (8, 10)
    assert volumes(after).min() > 0
    np.testing.assert_allclose(
        np.bincount(after.regions, volumes(after)), np.bincount(before.regions, volumes(before))
    )
    np.testing.assert_allclose(after.nodes[7, :2], 0, atol=1e-12)
    assert after.nodes[7, 2] < -0.2


def test_no_corner_is_left_with_three_edges_on_the_surface():
    # The triangulation of random points has slivers of all kinds, and wedges side by side.
    nodes = np.random.default_rng(0).uniform(-1, 1, (300, 3))
    cells = Delaunay(nodes).simplices
    before = Tetrahedra(nodes, cells, np.where(nodes[cells].mean(axis=1)[:, 0] < 0, SOLUTE, SOLVENT))
    overturned = volumes(before) < 0
    cells[overturned] = cells[overturned][:, [0, 1, 3, 2]]
    after = without_wedges(before, interface(before), NO_WALLS)
    assert wedges(before) > 20
    assert wedges(after) == 0
    assert volumes(after).min() > 0
    assert volumes(after).sum() == pytest.approx(volumes(before).sum())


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
