import numpy as np
import pytest

from egr_fem.io.simulations.boxes import box_from
from egr_fem.io.simulations.periodic import Unwrapper


@pytest.mark.parametrize("angles", [(90, 90, 90), (60, 60, 90), (109.47, 109.47, 109.47)])
@pytest.mark.parametrize("seed", range(5))
def test_chains_that_touch_in_turn_and_one_apart_come_back_from_any_images(angles, seed):
    rng = np.random.default_rng(seed)
    # The three that touch span most of the box, so that their centres alone would mislead.
    starts = [[0, 0, 0], [36, 0, 0], [18, 0, 0], [20, 9, 0]]
    whole = np.vstack([start + np.outer(np.arange(11), [1.5, 0, 0]) for start in starts])
    bonds = np.array([(n, n + 1) for n in range(43) if n % 11 != 10])
    box = box_from([62, 62, 62], angles)
    scattered = whole + rng.integers(-2, 3, whole.shape) @ box
    unwrap = Unwrapper(rng.permutation(bonds), len(whole))
    assert np.ptp(unwrap(scattered, (box,), lambda _: True)[0] - whole, axis=0).max() < 1e-9
    np.testing.assert_array_equal(unwrap(whole, (box,), lambda _: True)[0], whole)
