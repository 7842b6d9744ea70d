"""Periodic boxes: whole molecules, their images, and distances across the faces."""

from contextlib import closing
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from MDAnalysisTests import datafiles as data
from scipy.spatial.transform import Rotation

from egr_fem.io.simulations.boxes import box_from, periodic_pairs
from egr_fem.io.simulations.frames import Frames
from egr_fem.io.simulations.periodic import Unwrapper
from egr_fem.io.simulations.topology import read_topology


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


def rod(start, length=11):
    return start + np.outer(np.arange(length), [1.5, 0, 0])


def rod_bonds(*lengths):
    ends = np.cumsum(lengths) - 1
    return np.array([(n, n + 1) for n in range(ends[-1]) if n not in ends])


@pytest.mark.parametrize("fits", [True, False])
def test_molecules_that_touch_stay_even_if_they_touch_more_across_the_box(fits):
    # The second rod touches the end of the first, and its image lies alongside the first.
    positions = np.vstack([rod([0, 0, 0]), rod([18, 0, 0])])
    box = np.array([[18, 3.5, 0], [0, 60, 0], [0, 0, 60]])
    moved, warnings = Unwrapper(rod_bonds(11, 11), 22)(positions, (box,), lambda _: fits)
    np.testing.assert_array_equal(moved, positions)
    assert ["more of their atoms touch across" in text for text in warnings] == [True] * fits


def test_cut_bonds_decide_among_the_boxes_that_a_file_may_mean():
    wrong, right = (box_from([40, 40, 40], angles) for angles in ((60, 60, 90), (60, 90, 60)))
    whole = rod([0, 0, 0])
    cut = whole + np.outer(np.arange(11) > 5, right[2])
    moved, _ = Unwrapper(rod_bonds(11), 11)(cut, (wrong, right), lambda _: True)
    np.testing.assert_allclose(moved, whole, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_periodic_pairs_are_those_of_a_search_through_the_images(seed):
    rng = np.random.default_rng(seed)
    box = box_from(rng.uniform(9, 14, 3), rng.uniform(70, 110, 3)) @ Rotation.random(rng=rng).as_matrix()
    first, second = rng.uniform(-1, 2, (2, 20, 3)) @ box
    shifts = np.array(list(product(range(-4, 5), repeat=3)))
    distances = np.linalg.norm(first[:, None, None] - second[:, None] - shifts @ box, axis=-1)
    expected = {(i, j, *shifts[k]) for i, j, k in np.argwhere(distances < 4.5)}
    pairs = periodic_pairs(first, second, box, 4.5)
    assert set(map(tuple, np.column_stack(pairs[:3]))) == expected
    assert len(pairs.first) == len(expected) > 20


def test_charmms_box_has_its_own_orientation():
    """CHARMM's box vectors form a symmetric matrix, so the upright box with their lengths would not fit."""
    topology = read_topology(Path(data.PSF_TRICLINIC))
    with closing(Frames([Path(data.DCD_TRICLINIC)], topology, None)) as frames:
        frame = frames[9]
    oxygens = frame.positions[topology.elements == "O"]
    nearest = []
    for box in frame.boxes:
        pairs = periodic_pairs(oxygens, oxygens, box, 4.5)
        nearest.append(pairs.distances[pairs.shifts.any(axis=1)].min())
    assert nearest[0] > 2.4 > nearest[1]
