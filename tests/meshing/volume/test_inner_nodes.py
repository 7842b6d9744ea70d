import numpy as np
import pytest
from scipy.spatial import KDTree

from egr_fem.meshing.volume import inner_nodes as packing
from egr_fem.meshing.volume.far_sphere import octahedral

NOWHERE = np.array([[np.inf] * 3, [-np.inf] * 3])
NEAR, FAR = 0.25, 0.6


@pytest.mark.parametrize("radius", [0.01, 3.0])
def test_nodes_fill_the_space_around_a_ball_at_the_graded_spacing(radius):
    """The small ball makes the sizes span four orders of magnitude."""
    ball, inner = octahedral(np.zeros(3), radius, 8)
    sphere, outer = octahedral(np.zeros(3), 100.0, 4)
    sides = np.repeat([[0, 1], [1, -1]], [len(inner), len(outer)], axis=0)
    slopes = np.tile([NEAR, 1.0, FAR], (2, 1))
    room = packing.Room(-NOWHERE, NOWHERE, np.array([0, 0, 0, 94.0]))
    nodes = packing.inner_nodes(
        np.vstack([ball, sphere]), np.vstack([inner, outer + len(ball)]), sides, slopes, room
    )

    edge = np.linalg.norm(ball[inner[:, 0]] - ball[inner[:, 1]], axis=1).mean()
    heights = np.abs(np.linalg.norm(nodes, axis=1) - radius)
    linear = edge + NEAR * heights
    sizes = linear + (FAR / NEAR - 1) * np.maximum(linear - 1.0, 0)
    tree = KDTree(np.vstack([nodes, ball, sphere]))
    gaps = tree.query(nodes, 2)[0][:, 1] / sizes
    assert gaps.min() > 0.5 and 0.9 < np.median(gaps) < 1.4
    assert heights.min() > 0.5 * edge and heights.max() < 94
    # No hole is left: each node's mirror image, where the size is the same, has a node nearby.
    assert (tree.query(-nodes)[0] / sizes).max() < 1.5
