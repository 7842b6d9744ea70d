import numpy as np
import pytest
from exact import Kirkwood, charged_ball, coulomb, relative_error

import egr_fem
from egr_fem import Atoms, InputError, Medium
from egr_fem.geometry.vectors import spread_directions

ATOMS = charged_ball(3.5, 5, depth=1.5, seed=2)


def total_field(ball, points):
    inside = np.linalg.norm(points, axis=1) < ball.radius
    values = np.empty((len(points), 4))
    values[~inside] = np.column_stack(ball.solvent(points[~inside]))
    singular = coulomb(points[inside], ball.atoms, ball.medium.eps_solute)
    values[inside] = np.column_stack(ball.reaction(points[inside])) + np.column_stack(singular)
    return values


@pytest.mark.parallel
@pytest.mark.parametrize("medium", [Medium(), Medium(salt=0.1)])
def test_points_from_the_center_to_beyond_the_mesh(medium):
    bounds = {1.0: 0.002, 3.4: 0.02, 3.6: 0.02, 6.0: 0.1, 30.0: 0.06, 120.0: 0.06}
    points = np.vstack([radius * spread_directions(40) for radius in bounds])
    found = egr_fem.solve(ATOMS, medium, points=points).points
    exact = total_field(Kirkwood(ATOMS, 3.5, medium), points)
    for rows, bound in zip(np.arange(len(points)).reshape(-1, 40), bounds.values(), strict=True):
        assert relative_error(found.potential[rows], exact[rows, 0]) < bound
        assert relative_error(found.gradient[rows], exact[rows, 1:]) < bound


def test_an_atom_does_not_feel_its_own_charge():
    result = egr_fem.solve(ATOMS, points=ATOMS.positions + 1e-7)
    energy = ATOMS.charges @ result.points.potential / 2 - result.coulomb_energy
    assert energy == pytest.approx(Kirkwood(ATOMS, 3.5, Medium()).energy(), rel=2e-3)


@pytest.mark.parallel
def test_grid_and_volume_hold_the_total_potential():
    ball = Kirkwood(ATOMS, 3.5, Medium(salt=0.1))
    result = egr_fem.solve(ATOMS, ball.medium, h=0.9, dx=1.7, volume=True)
    grid, volume = result.grid, result.volume
    points = grid.origin + grid.spacing * np.indices(grid.potential.shape).reshape(3, -1).T
    assert relative_error(grid.potential.ravel(), total_field(ball, points)[:, 0]) < 5e-3
    assert relative_error(volume.potential, total_field(ball, volume.points)[:, 0]) < 0.02


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"points": [1, 2, 3]}, "shape"), ({"points": [[np.nan] * 3]}, "finite"), ({"dx": 1e-3}, "limit")],
)
def test_impossible_requests_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        egr_fem.solve(Atoms([[0, 0, 0]], [1], [2]), **options)
