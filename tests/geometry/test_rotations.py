"""Kabsch's algorithm against known motions and SciPy's."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from egr_fem.geometry.rotations import best_rotation, rigid_motion


def test_a_rigid_motion_is_recovered():
    before = np.random.default_rng(0).normal(scale=5, size=(20, 3))
    turn = Rotation.from_rotvec([0.3, -2.0, 1.1]).as_matrix()
    rotation, shift = rigid_motion(before, before @ turn + [1, -2, 3])
    np.testing.assert_allclose(rotation, turn, atol=1e-7)
    np.testing.assert_allclose(shift, [1, -2, 3], atol=1e-7)


@pytest.mark.parametrize("mirror", [1, -1])
def test_the_weighted_rotation_is_scipys_even_for_a_mirror_image(mirror):
    rng = np.random.default_rng(1)
    before = rng.normal(size=(6, 3))
    after = before * [1, 1, mirror] + rng.normal(scale=0.3, size=(6, 3))
    weights = rng.uniform(0.1, 1, 6)
    peer, _ = Rotation.align_vectors(after, before, weights)
    np.testing.assert_allclose(before @ best_rotation(before, after, weights), peer.apply(before), atol=1e-4)


def test_a_single_vector_gets_the_smallest_rotation():
    rotation = best_rotation(np.array([[1.0, 0, 0]]), np.array([[0, 1.0, 0]]))
    np.testing.assert_allclose(rotation, [[0, 1, 0], [-1, 0, 0], [0, 0, 1]], atol=1e-5)
