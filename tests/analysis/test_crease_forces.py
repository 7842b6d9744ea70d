"""Forces on a surface with creases, when the solute has the higher permittivity."""

import numpy as np
import pytest

import egr_fem
from egr_fem import Atoms, Medium


@pytest.mark.parametrize("medium", [Medium(80, 2), Medium(4, 1)])
@pytest.mark.parametrize(("distance", "tolerance"), [(2.0, 0.1), (3.0, 0.25)])
def test_the_force_between_two_balls_is_minus_the_slope_of_the_energy(medium, distance, tolerance):
    """At the larger distance all flux between the charges passes through a narrow neck."""

    def solved(shift, **more):
        pair = Atoms([[0, 0, 0], [distance + shift, 0, 0]], [1, -1], [2.0, 1.6])
        return egr_fem.solve(pair, medium, surface="vdw", h=0.45, **more)

    slope = (solved(0.1).solvation_energy - solved(-0.1).solvation_energy) / 0.2
    force = np.diff(solved(0, forces=True).forces.total[:, 0])[0] / 2
    assert force == pytest.approx(-slope, rel=tolerance)
