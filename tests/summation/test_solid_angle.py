"""The solid-angle test against closed forms on a sphere."""

import numpy as np
import pytest

from egr_fem.geometry.vectors import spread_directions
from egr_fem.summation.solid_angle import winding_numbers

NORMALS = spread_directions(20_000)
AREAS = np.full(len(NORMALS), 4 * np.pi * 2**2 / len(NORMALS))


def test_the_winding_number_is_one_inside_a_sphere_and_zero_outside():
    sites = np.array([[0, 0, 0], [0.5, -1, 0.3], [3, 0, 0], [-20, 5, 1]])
    assert winding_numbers(2 * NORMALS, NORMALS, AREAS, sites) == pytest.approx([1, 1, 0, 0], abs=0.01)


def test_a_hemisphere_subtends_half_the_full_angle_at_its_centre():
    upper = NORMALS[:, 2] > 0
    found = winding_numbers(2 * NORMALS[upper], NORMALS[upper], AREAS[upper], np.zeros((1, 3)))
    assert found == pytest.approx([0.5], abs=0.01)
