from mpi4py import MPI

import numpy as np
import pytest

from egr_fem import Atoms
from egr_fem.meshing.surface.halfedge import link
from egr_fem.meshing.surface.patches import Patches, Piece, Sheet, join
from egr_fem.meshing.surface.triangulate import exact_surfaces, triangulate
from egr_fem.model.settings import MeshSettings


@pytest.fixture(scope="module")
def sheet():
    atoms = Atoms([[0, 0, 0], [3, 1, 0]], [0, 0], [3, 2])
    settings = MeshSettings(h=0.8)
    shells = triangulate(MPI.COMM_SELF, exact_surfaces(atoms, settings, 0.0), atoms, settings, 0.0, 0).shells
    count = len(shells.vertices)
    return Sheet(
        shells.vertices, -shells.vertices, np.ones(count), np.zeros(count, np.int8), shells.triangles
    )


@pytest.fixture(scope="module")
def patches(sheet):
    cut = Patches(sheet, np.array([0.3, -7.1, 0.9]), 2.5)
    return [cut[index] for index in range(len(cut.counts))]


def as_set(rows):
    return {row.tobytes() for row in rows}


def test_a_patch_has_every_triangle_that_may_reach_into_its_block(sheet, patches):
    corners = sheet.vertices[sheet.triangles]
    for patch in patches:
        low, high = patch.box
        reaching = ((corners.max(axis=1) >= low) & (corners.min(axis=1) < high)).all(axis=1)
        assert as_set(patch.names[patch.sheet.triangles]) == as_set(sheet.triangles[reaching])
        inside = ((low <= patch.sheet.vertices) & (patch.sheet.vertices < high)).all(axis=1)
        assert np.array_equal(patch.outside, ~inside)


def test_the_pieces_join_into_the_sheet(sheet, patches):
    pieces = []
    for patch in patches:
        triangles = patch.sheet.triangles
        own, kept = patch.sheet.with_only(triangles[~patch.outside[triangles[:, 0]]])
        pieces.append(Piece(own, np.arange(kept.sum()), patch.names[kept]))
    joined = join(pieces)
    assert joined.vertices.shape == sheet.vertices.shape
    assert joined.triangles.shape == sheet.triangles.shape
    assert as_set(joined.vertices[joined.triangles]) == as_set(sheet.vertices[sheet.triangles])
    assert np.array_equal(joined.normals, -joined.vertices)


def test_turning_visits_all_triangles_of_a_vertex_even_on_the_rim(patches):
    patch = max(patches, key=lambda patch: len(patch.names))
    mesh, on_rim = link(patch.sheet.triangles, len(patch.names), 0)
    assert on_rim.any()
    assert patch.outside[on_rim].all()
    for vertex, edge in enumerate(mesh.leaving):
        expected = np.flatnonzero(mesh.origin == vertex)
        visited = []
        for _ in expected:
            edge = mesh.twin[edge - edge % 3 + (edge + 2) % 3]
            visited.append(edge)
        assert sorted(visited) == expected.tolist()
