from mpi4py import MPI

import numpy as np
import pytest

from egr_fem import Atoms
from egr_fem.meshing.jobs import Jobs
from egr_fem.meshing.surface.halfedge import link
from egr_fem.meshing.surface.patches import BlockMesh, Patches
from egr_fem.meshing.surface.sheets import joined
from egr_fem.meshing.surface.triangulate import exact_surfaces, triangulate
from egr_fem.model.settings import MeshSettings

WORLD = MPI.COMM_WORLD


def surface_on(comm):
    atoms = Atoms([[0, 0, 0], [3, 1, 0]], [0, 0], [3, 2])
    settings = MeshSettings(h=0.8)
    return triangulate(comm, exact_surfaces(atoms, settings, 0.0), atoms, settings, 0)


@pytest.fixture(scope="module")
def mesh():
    return surface_on(MPI.COMM_SELF).own.mesh


@pytest.fixture(scope="module")
def patches():
    """All ranks' patches, each with the keys of its vertices."""
    whole = surface_on(WORLD)
    cut = Patches(whole, np.array([0.3, -7.1, 0.9]), 2.5)
    jobs = Jobs(WORLD, cut.counts)
    own = whole.hand_out(jobs, cut.members)
    return jobs.run(lambda index: (cut.patch(index, own[index].mesh), own[index].keys))


def as_set(rows):
    return {row.tobytes() for row in rows}


@pytest.mark.parallel
def test_a_patch_has_every_triangle_that_may_reach_into_its_block_in_one_order(mesh, patches):
    corners = mesh.vertices[mesh.triangles]
    for patch, keys in patches:
        low, high = patch.box
        reaching = ((corners.max(axis=1) >= low) & (corners.min(axis=1) < high)).all(axis=1)
        assert np.array_equal(patch.mesh.vertices[patch.mesh.triangles], corners[reaching])
        assert len(set(keys)) == len(keys) == len(np.unique(mesh.triangles[reaching]))
        inside = ((low <= patch.mesh.vertices) & (patch.mesh.vertices < high)).all(axis=1)
        assert np.array_equal(patch.outside, ~inside)


@pytest.mark.parallel
def test_the_blocks_join_into_the_whole_mesh(mesh, patches):
    sheets = []
    for job, (patch, keys) in enumerate(patches):
        own, kept = patch.mesh.subset(np.flatnonzero(~patch.outside[patch.mesh.triangles[:, 0]]))
        sheets.append(BlockMesh(own, np.arange(len(kept)), kept).as_sheet(job, keys))
    whole = joined(sheets[::-1])
    assert (np.diff(whole.order) > 0).all()
    assert whole.mesh.vertices.shape == mesh.vertices.shape
    assert whole.mesh.triangles.shape == mesh.triangles.shape
    for values, expected in zip(whole.mesh.arrays()[:4], mesh.arrays()[:4], strict=True):
        assert as_set(values[whole.mesh.triangles]) == as_set(expected[mesh.triangles])


def test_turning_visits_all_triangles_of_a_vertex_even_on_the_rim(patches):
    patch, keys = max(patches, key=lambda pair: len(pair[1]))
    half_edges, on_rim = link(patch.mesh.triangles, len(keys), 0)
    assert on_rim.any()
    assert patch.outside[on_rim].all()
    for vertex, edge in enumerate(half_edges.leaving):
        expected = np.flatnonzero(half_edges.origin == vertex)
        visited = []
        for _ in expected:
            edge = half_edges.twin[edge - edge % 3 + (edge + 2) % 3]
            visited.append(edge)
        assert sorted(visited) == expected.tolist()
