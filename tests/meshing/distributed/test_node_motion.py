"""Inner nodes make way for a move, and a move that they cannot make way for is cut."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as meshes

from egr_fem.meshing.distributed.node_motion import Move, move_nodes
from egr_fem.runtime.compat import cell_nodes

pytestmark = pytest.mark.parallel

SIDE = 6
LEAST = 0.25


def volumes(mesh):
    corners = mesh.geometry.x[cell_nodes(mesh.geometry)]
    return np.linalg.det(corners[:, 1:] - corners[:, :1])


def pushed(distance):
    """Push the centre of a box of unit cubes along x, and return how far it got."""
    corners = [[0] * 3, [SIDE] * 3]
    mesh = meshes.create_box(MPI.COMM_WORLD, corners, [SIDE] * 3, ghost_mode=meshes.GhostMode.none)
    start = mesh.geometry.x.copy()
    before = volumes(mesh)
    layer = np.abs(start - SIDE / 2).max(axis=1).round()
    goal = start + np.outer(layer == 0, [distance, 0, 0])
    move_nodes(mesh, Move(goal, (layer > 0) & (layer < SIDE / 2), LEAST, 0.5))
    shifts = mesh.geometry.x - start
    assert (volumes(mesh) / before).min() >= LEAST - 1e-12
    assert not shifts[layer == SIDE / 2].any()
    assert not shifts[layer == 0, 1:].any()
    return mesh.comm.allreduce(shifts[layer == 0, 0].max(initial=-np.inf), MPI.MAX)


def test_a_node_can_go_where_its_neighbour_was():
    assert pushed(1.0) == pytest.approx(1.0, abs=1e-12)


@pytest.mark.parametrize("distance", [4.0, 1000.0])
def test_a_move_out_of_the_mesh_is_cut_and_leaves_every_cell_valid(distance):
    assert 0 <= pushed(distance) < SIDE / 2
