"""Meshes that are made in blocks, and meshes that follow levels."""

import logging
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from exact import born_energy

import egr_fem
from egr_fem import Atoms, Medium, NumericalError
from egr_fem.geometry.surface import depths
from egr_fem.meshing.blocks import layout
from egr_fem.meshing.blocks.cut import cut
from egr_fem.meshing.build import flat_domain
from egr_fem.meshing.distributed.distribute import collect
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.meshing.plan import plan_mesh
from egr_fem.meshing.surface.crossing import crossings
from egr_fem.meshing.surface.triangulate import exact_surfaces, triangulate
from egr_fem.meshing.volume import boundaries
from egr_fem.meshing.volume.block import require_no_flat_cells
from egr_fem.meshing.volume.fill import fill
from egr_fem.model.mesh import SOLUTE, STERN, Tetrahedra
from egr_fem.model.settings import MeshSettings

SELF = MPI.COMM_SELF
FACES = [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]


def cluster(seed):
    rng = np.random.default_rng(seed)
    return Atoms(rng.uniform(-4, 4, (25, 3)), np.full(25, 0.1), rng.uniform(1.2, 2.2, 25))


def triangulated(atoms, stern=0.0, **options):
    plan = plan_mesh(atoms, Medium(stern=stern), MeshSettings(**options), 2)
    surfaces = exact_surfaces(atoms, plan.settings, stern)
    return plan, surfaces, triangulate(SELF, surfaces, atoms, plan.settings, 0)


def grazing(vertices, seed):
    """Return a layout with planes through random vertices, and planes that touch or just trim the surface."""
    rng = np.random.default_rng(seed)
    grid = []
    for values in vertices.T:
        low = values.min()
        high = values.max()
        middle = rng.choice(values[np.abs(values - values.mean()) < 2])
        touching = [low + rng.choice([0, 1e-9, 0.02]), high - rng.choice([-1e-3, 0, 0.1])]
        grid.append(np.sort([low - 4, *touching, middle, high + 4]))
    return layout.Layout(tuple(grid), np.empty(0))


def volumes(mesh):
    return np.linalg.det(mesh.nodes[mesh.cells[:, 1:]] - mesh.nodes[mesh.cells[:, :1]]) / 6


def assert_conforming(mesh, plan):
    """Every facet has two cells, except on the outer sphere."""
    faces, uses = np.unique(np.sort(mesh.cells[:, FACES], axis=2).reshape(-1, 3), axis=0, return_counts=True)
    assert volumes(mesh).min() > 0
    assert uses.max() == 2
    radii = np.linalg.norm(mesh.nodes[faces[uses == 1]] - plan.center, axis=2)
    assert np.ptp(radii) < 1e-9 and radii.min() > 0.999 * plan.far_radius


CASES = [("ses", 0.0), ("vdw", 0.0), ("sas", 0.0), ("ses", 0.3), ("vdw", 2.0)]


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)))
def test_the_cut_surface_passes_through_each_plane_in_simple_loops(seed, case):
    _, surfaces, whole = triangulated(cluster(seed), case[1], surface=case[0], h=1.1)
    planes = grazing(whole.own.mesh.vertices, seed)
    mesh = cut(whole, surfaces, planes).triangulation.own.mesh
    assert not crossings(mesh.vertices, mesh.triangles).any()
    assert len(mesh.triangles) - 2 * len(mesh.vertices) == len(whole.own.mesh.triangles) - 2 * len(
        whole.own.mesh.vertices
    )
    for axis in range(3):
        for offset in planes.grid[axis]:
            signs = np.sign(mesh.vertices[mesh.triangles, axis] - offset)
            assert (np.ptp(signs, axis=1) < 2).all() and signs.any(axis=1).all()
            # Each vertex on the plane has two edges in it, and so two such triangles on either side.
            for side in (-1, 1):
                on_edges = (
                    (signs == 0)
                    & (signs.sum(axis=1) == side)[:, None]
                    & ((signs == 0).sum(axis=1) == 2)[:, None]
                )
                uses = np.bincount(mesh.triangles[on_edges], minlength=len(mesh.vertices))
                assert np.array_equal(uses, 2 * (mesh.vertices[:, axis] == offset))


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES, start=10)))
def test_blocks_between_grazing_planes_make_up_one_mesh(seed, case):
    plan, surfaces, whole = triangulated(cluster(seed), case[1], surface=case[0], h=1.4)
    with Gmsh() as gmsh:
        cut_mesh, plain = (
            fill(gmsh, whole, surfaces, plan, planes).piece
            for planes in (grazing(whole.own.mesh.vertices, seed), layout.slabs(plan.levels))
        )
    assert_conforming(cut_mesh, plan)
    inner, expected = (
        volumes(mesh)[np.isin(mesh.regions, [SOLUTE, STERN])].sum() for mesh in (cut_mesh, plain)
    )
    assert inner == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("levels", [[0.5], [-20.0, 3.0], [-3.0, 2.99], [-1.0, 1.0], [50.0, 80.0]])
@pytest.mark.parametrize("boxed", [False, True])
def test_no_cell_crosses_a_level(levels, boxed, request, caplog):
    """The ball has a radius of 3 Å, so two levels graze it. Two others lie beyond the planned sphere."""
    if boxed:
        request.getfixturevalue("small_blocks")
    ball = Atoms([[0, 0, 0]], [1], [3])
    plan = replace(plan_mesh(ball, Medium(), MeshSettings(h=0.8), 2), levels=np.array(levels))
    surfaces = exact_surfaces(ball, plan.settings)
    with caplog.at_level(logging.INFO, "egr_fem.meshing.build"):
        mesh = collect(flat_domain(SELF, plan, surfaces, 1e10))
    assert "failed" not in caplog.text
    assert_conforming(mesh, plan)
    heights = mesh.nodes[mesh.cells, 2]
    for level in levels:
        assert not ((heights.min(axis=1) < level) & (heights.max(axis=1) > level)).any()
        assert (heights.min(axis=1) >= level).any() and (heights.max(axis=1) <= level).any()
    on_surface = np.intersect1d(mesh.cells[mesh.regions == SOLUTE], mesh.cells[mesh.regions != SOLUTE])
    gaps = np.abs(depths(surfaces[0], mesh.nodes[on_surface], 1.0))
    assert np.quantile(gaps, 0.9) < 1e-5 and gaps.max() < 0.25


def test_an_ion_in_blocks_has_its_born_energy(small_blocks):
    result = egr_fem.solve(Atoms([[0.3, 0.1, 0.2]], [1], [5]), h=0.6)
    assert result.solvation_energy == pytest.approx(born_energy(1, 5, Medium()), rel=2e-4)
    assert result.mesh.relaxed_edges == 0


def test_a_block_that_fails_is_tried_again_by_itself(cage, caplog):
    plan, surfaces, whole = triangulated(cage, h=1.2)
    planes = layout.boxed(whole.own.mesh.vertices, 8.0, plan.levels, 0)
    with Gmsh() as gmsh, caplog.at_level(logging.INFO, "egr_fem.meshing"):
        gmsh.process.kill()
        mesh = fill(gmsh, whole, surfaces, plan, planes).piece
    assert caplog.text.count("tried again") == 1
    assert_conforming(mesh, plan)


def test_a_cell_that_only_rounding_lifts_off_a_wall_is_refused():
    def square(lift):
        nodes = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, lift]])
        return Tetrahedra(nodes, np.arange(4)[None], np.array([SOLUTE]))

    require_no_flat_cells(square(1e-3))
    with pytest.raises(NumericalError, match="1 flat cells"):
        require_no_flat_cells(square(1e-15))


def test_a_volume_whose_blocks_cannot_be_filled_is_filled_whole(small_blocks, monkeypatch, caplog):
    """Without room for it, the box cuts through the outer boundary."""
    monkeypatch.setattr(boundaries, "ROOM", 0.0)
    ball = Atoms([[0, 0, 0]], [1], [3])
    plan = replace(plan_mesh(ball, Medium(), MeshSettings(h=1.2), 2), far_radius=7.0)
    with caplog.at_level(logging.INFO, "egr_fem.meshing.build"):
        mesh = collect(flat_domain(SELF, plan, exact_surfaces(ball, plan.settings), 1e10))
    assert caplog.text.count("failed while filling") == 2
    assert_conforming(mesh, plan)
