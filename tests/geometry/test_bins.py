import numpy as np
import pytest
from scipy.spatial import cKDTree

from egr_fem.geometry.bins import nearest


@pytest.mark.parametrize("apart", [0, 1e5])
def test_nearest_agrees_with_a_tree(apart):
    rng = np.random.default_rng(1)
    sources = rng.normal(size=(400, 3))
    points = 2 * rng.normal(size=(300, 3))
    sources[::2] += apart
    gaps, expected = cKDTree(sources).query(points, distance_upper_bound=0.7)
    found, distances = nearest(sources, points, 0.7)
    assert np.array_equal(found, np.where(np.isinf(gaps), -1, expected))
    np.testing.assert_allclose(distances, gaps)


def test_nothing_is_near_when_there_are_no_sources():
    assert nearest(np.zeros((0, 3)), np.zeros((2, 3)), 1.0)[0].tolist() == [-1, -1]
