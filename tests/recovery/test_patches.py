import numpy as np
import pytest
from recovery import plain
from recovery.domains import ball_arrays

from egr_fem.recovery.patches import balls, binned, k_nearest, layered, nearest_reach

RNG = np.random.default_rng(0)
CLOUD = np.vstack([RNG.normal(size=(300, 3)), 40 + 0.01 * RNG.normal(size=(100, 3))])
TARGETS = np.vstack([RNG.normal(size=(20, 3)), [[40, 40, 40], [-500, 0, 0], CLOUD[7]]])


@pytest.mark.parametrize(("count", "cutoff"), [(1, np.inf), (12, np.inf), (400, np.inf), (12, 0.6)])
def test_nearest_points_are_those_of_a_full_sort(count, cutoff):
    distances = np.linalg.norm(TARGETS[:, None] - CLOUD, axis=2)
    expected = np.where(np.sort(distances) <= cutoff, np.argsort(distances), -1)[:, :count]
    assert np.array_equal(k_nearest(binned(CLOUD), TARGETS, count, cutoff)[0], expected)


def test_nodes_that_tie_with_the_last_are_all_taken():
    bins = binned(0.1 * np.indices((5, 5, 5)).reshape(3, -1).T)
    center = np.full((1, 3), 0.2)
    sizes = [len(balls(bins, center, nearest_reach(bins, center, n))[1]) for n in (1, 2, 8, 20, 200)]
    assert sizes == [1, 7, 19, 27, 125]


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_layers_are_the_cells_that_share_vertices(depth):
    points, cells, _ = ball_arrays(order=2)
    corners = cells[:, :4].copy()
    seeds = cells[::40, :3].copy()
    start, members = layered(seeds, corners, cells.astype(np.int32, order="C"), depth, len(points) + 1)
    for facet, found in zip(seeds, np.split(members, start[1:-1]), strict=True):
        assert np.array_equal(np.sort(found), np.unique(cells[plain.layers(corners, facet, depth)]))
