import basix
import numba
import numpy as np
import pytest

from egr_fem.meshing.volume.jacobian import WORK_ROWS, bound_with_slopes
from egr_fem.model.mesh import EDGES

QUADRATIC = basix.create_element(basix.ElementFamily.P, basix.CellType.tetrahedron, 2)
CORNERS = np.vstack([np.zeros(3), np.eye(3)])


@numba.njit
def bound_and_slopes(nodes):
    slopes = np.empty_like(nodes)
    cell = np.arange(len(nodes)).astype(np.int32)
    return bound_with_slopes(nodes, cell, 1.0, np.empty((WORK_ROWS, 3)), slopes), slopes


def bent_cells(count):
    nodes = np.vstack([CORNERS, CORNERS[EDGES].mean(axis=1)]) + np.zeros((count, 1, 1))
    nodes[:, 4:] += np.random.default_rng(0).normal(scale=0.05, size=(count, 6, 3))
    return nodes


def test_the_bound_is_a_close_lower_bound():
    cells = bent_cells(200)
    lattice = basix.create_lattice(basix.CellType.tetrahedron, 12, basix.LatticeType.equispaced, True)
    shapes = QUADRATIC.tabulate(1, lattice)[1:, ..., 0].transpose(1, 0, 2)
    slack = np.linalg.det(shapes @ cells[:, None]).min(axis=1) - [bound_and_slopes(c)[0] for c in cells]
    assert slack.min() > -1e-12
    assert np.median(slack) < 0.01


@pytest.mark.parametrize("moving", [slice(0, 4), slice(4, 10)], ids=["flat", "quadratic"])
def test_the_slopes_are_those_of_the_bound(moving):
    rng = np.random.default_rng(1)
    for nodes in bent_cells(100)[:, : moving.stop]:
        shift = np.zeros_like(nodes)
        shift[moving] = rng.normal(scale=1e-7, size=shift[moving].shape)
        change = bound_and_slopes(nodes + shift)[0] - bound_and_slopes(nodes - shift)[0]
        assert change == pytest.approx(2 * np.sum(bound_and_slopes(nodes)[1] * shift), abs=1e-13)
