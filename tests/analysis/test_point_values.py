from itertools import pairwise

import numpy as np
import pytest
from exact import Kirkwood, charged_ball, coulomb, ion_field, relative_error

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


def shells(radii, count=60):
    return np.vstack([radius * spread_directions(count) for radius in radii])


def assert_accurate(found, exact, groups):
    """Hold each of so many equal groups of points to the bounds that the docs promise."""
    for rows in np.split(np.arange(len(exact)), groups):
        assert relative_error(found.potential[rows], exact[rows, 0]) < 0.006
        assert relative_error(found.gradient[rows], exact[rows, 1:]) < 0.015


@pytest.mark.parallel
@pytest.mark.parametrize("medium", [Medium(), Medium(salt=0.1)])
def test_points_from_the_center_to_beyond_the_mesh(medium):
    radii = (1.0, 3.4, 3.6, 3.9, 4.2, 6.0, 10.0, 30.0, 120.0)
    points = shells(radii)
    found = egr_fem.solve(ATOMS, medium, points=points).points
    exact = total_field(Kirkwood(ATOMS, 3.5, medium), points)
    assert_accurate(found, exact, len(radii))
    assert relative_error(found.potential[:60], exact[:60, 0]) < 0.002
    assert relative_error(found.gradient[:60], exact[:60, 1:]) < 0.002


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("charge", "medium"),
    [
        (3, Medium(salt=0.15, nonlinear=True)),
        (-1, Medium(ions=[(2, 0.05), (-1, 0.1)], nonlinear=True)),
        (1, Medium(salt=0.5, stern=2.0)),
        (1, Medium(salt=0.15, stern=0.15)),
        (1, Medium(salt=0.15, stern=0.4)),
        (4, Medium(salt=0.15, stern=1.5, nonlinear=True)),
    ],
)
def test_points_around_an_ion_follow_the_radial_equation(charge, medium):
    gaps = np.array([0.05, 0.2, 0.4, 0.7, 1.5, 2.0, 3.0, 6.0, 12.0, 45.0])
    points = shells(2 + gaps)
    found = egr_fem.solve(Atoms([[0, 0, 0]], [charge], [2]), medium, points=points).points
    assert_accurate(found, np.column_stack(ion_field(points, charge, 2, medium)), len(gaps))


def test_a_weak_gradient_on_a_high_potential_is_accurate_close_to_the_surface():
    points = shells(12 + np.array([0.4, 0.5, 0.6, 0.8, 1.0]))
    atoms = Atoms([[0, 0, 0]], [1], [12])
    found = egr_fem.solve(atoms, h=1.0, points=points).points
    assert relative_error(found.gradient, coulomb(points, atoms, 80)[1]) < 0.003


def test_a_neutral_molecule_is_a_dipole_however_far_away():
    atoms = Atoms([[0, 0, 0], [0, 0.3, 1], [0.5, 0, -1]], [0, 1, -1], [2.5, 0, 0])
    points = shells([1e2, 1e5])
    found = egr_fem.solve(atoms, points=points).points
    assert_accurate(found, total_field(Kirkwood(atoms, 2.5, Medium()), points), 2)


@pytest.mark.parallel
def test_a_cavity_in_a_uniform_dielectric_holds_coulombs_field():
    cage = Atoms(5 * spread_directions(24), np.sin(np.arange(24)) + 0.2, np.full(24, 2.6))
    points = shells([0.5, 1.5, 2.2, 9.0])
    result = egr_fem.solve(cage, Medium(80, 80), h=0.7, points=points)
    assert np.linalg.norm(result.field.points, axis=1).min(initial=np.inf) > 2.3
    assert result.comm.allreduce(np.sum(np.linalg.norm(result.field.points, axis=1) < 3)) > 50
    assert_accurate(result.points, np.column_stack(coulomb(points, cage, 80)), 4)


@pytest.mark.parallel
@pytest.mark.parametrize("stern", [0.0, 0.4])
def test_nothing_jumps_between_cells_or_where_the_fits_hand_over(stern):
    medium = Medium(salt=0.5, stern=stern)
    radii = np.arange(2.02, 3.2, 0.0005)
    points = shells(radii, 12)
    found = egr_fem.solve(Atoms([[0, 0, 0]], [1], [2]), medium, points=points).points
    for value, exact in zip((found.potential, found.gradient), ion_field(points, 1, 2, medium), strict=True):
        rays = (len(radii), 12, -1)
        errors = (value - exact).reshape(rays) / np.linalg.norm(exact.reshape(rays), axis=2, keepdims=True)
        # A sudden change of method would step by the error itself, which is some 0.5 %.
        assert np.abs(np.diff(errors, axis=0)).max() < 1e-3


@pytest.mark.parallel
def test_a_map_follows_the_radial_equation():
    medium = Medium(salt=0.3, stern=1.5, nonlinear=True)
    grid = egr_fem.solve(Atoms([[0, 0, 0]], [3], [2]), medium, dx=0.6).grid
    points = grid.origin + grid.spacing * np.indices(grid.potential.shape).reshape(3, -1).T
    radii = np.linalg.norm(points, axis=1)
    for inner, outer in pairwise((2.01, 2.5, 3.2, 3.8, 5, 10, 22)):
        rows = (inner < radii) & (radii < outer)
        assert relative_error(grid.potential.ravel()[rows], ion_field(points[rows], 3, 2, medium)[0]) < 0.006


def test_no_points_give_empty_arrays():
    found = egr_fem.solve(Atoms([[0, 0, 0]], [1], [2]), h=1.0, points=np.empty((0, 3))).points
    assert (found.potential.shape, found.gradient.shape) == ((0,), (0, 3))


def test_an_atom_does_not_feel_its_own_charge():
    result = egr_fem.solve(ATOMS, points=ATOMS.positions + 1e-7)
    energy = ATOMS.charges @ result.points.potential / 2 - result.coulomb_energy
    assert energy == pytest.approx(Kirkwood(ATOMS, 3.5, Medium()).energy(), rel=2e-3)


@pytest.mark.parallel
def test_grid_and_volume_hold_the_total_potential():
    ball = Kirkwood(ATOMS, 3.5, Medium(salt=0.1))
    result = egr_fem.solve(ATOMS, ball.medium, h=0.9, dx=1.7, volume=True)
    grid = result.grid
    volume = result.volume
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
