from mpi4py import MPI

import numpy as np
import pytest

from egr_fem import Atoms
from egr_fem.meshing.surface.halfedge import link
from egr_fem.meshing.surface.patches import BlockMesh, Patches, SurfaceMesh, join
from egr_fem.meshing.surface.triangulate import exact_surfaces, triangulate
from egr_fem.model.settings import MeshSettings


@pytest.fixture(scope="module")
def mesh():
    atoms = Atoms([[0, 0, 0], [3, 1, 0]], [0, 0], [3, 2])
    settings = MeshSettings(h=0.8)
    shells = triangulate(MPI.COMM_SELF, exact_surfaces(atoms, settings, 0.0), atoms, settings, 0).shells
    count = len(shells.vertices)
    return SurfaceMesh(
        shells.vertices, -shells.vertices, np.ones(count), np.zeros(count, np.int8), shells.triangles
    )


@pytest.fixture(scope="module")
def patches(mesh):
    cut = Patches(mesh, np.array([0.3, -7.1, 0.9]), 2.5)
    return [cut[index] for index in range(len(cut.counts))]


def as_set(rows):
    return {row.tobytes() for row in rows}


def test_a_patch_has_every_triangle_that_may_reach_into_its_block(mesh, patches):
    corners = mesh.vertices[mesh.triangles]
    for patch in patches:
        low, high = patch.box
        reaching = ((corners.max(axis=1) >= low) & (corners.min(axis=1) < high)).all(axis=1)
        assert as_set(patch.ids[patch.mesh.triangles]) == as_set(mesh.triangles[reaching])
        inside = ((low <= patch.mesh.vertices) & (patch.mesh.vertices < high)).all(axis=1)
        assert np.array_equal(patch.outside, ~inside)


def test_the_blocks_join_into_the_whole_mesh(mesh, patches):
    blocks = []
    for patch in patches:
        triangles = patch.mesh.triangles
        own, kept = patch.mesh.restricted_to(triangles[~patch.outside[triangles[:, 0]]])
        blocks.append(BlockMesh(own, np.arange(kept.sum()), patch.ids[kept]))
    joined = join(blocks)
    assert joined.vertices.shape == mesh.vertices.shape
    assert joined.triangles.shape == mesh.triangles.shape
    assert as_set(joined.vertices[joined.triangles]) == as_set(mesh.vertices[mesh.triangles])
    assert np.array_equal(joined.normals, -joined.vertices)


def test_turning_visits_all_triangles_of_a_vertex_even_on_the_rim(patches):
    patch = max(patches, key=lambda patch: len(patch.ids))
    half_edges, on_rim = link(patch.mesh.triangles, len(patch.ids), 0)
    assert on_rim.any()
    assert patch.outside[on_rim].all()
    for vertex, edge in enumerate(half_edges.leaving):
        expected = np.flatnonzero(half_edges.origin == vertex)
        visited = []
        for _ in expected:
            edge = half_edges.twin[edge - edge % 3 + (edge + 2) % 3]
            visited.append(edge)
        assert sorted(visited) == expected.tolist()
