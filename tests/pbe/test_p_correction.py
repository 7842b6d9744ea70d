"""The corrected energy: the few steps one degree higher, and the term for the gap."""

import numpy as np
import pytest
from exact import Kirkwood, born_energy, charged_ball, nonlinear_ion

import egr_fem
from egr_fem import Atoms, Medium
from egr_fem.pbe.p_correction import STEPS, few_steps


def corrected(atoms, medium, **options):
    """Return the energy, and what was added to the plain one."""
    with egr_fem.Solver(**options) as solver:
        return solver.solve(atoms, medium).solvation_energy, solver._engine._solved.solution.corrections


def test_the_steps_solve_a_system_of_as_many_unknowns():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(3 * STEPS, STEPS))
    load = rng.normal(size=STEPS)
    matrix = factor.T @ factor
    solution, gain = few_steps(matrix.dot, matrix.diagonal(), load, np.dot)
    np.testing.assert_allclose(matrix @ solution, load, atol=1e-9)
    assert gain == pytest.approx(load @ solution)


@pytest.mark.parametrize("degree", [1, 2])
def test_most_of_the_error_in_a_ball_goes(degree):
    ball = Kirkwood(charged_ball(4.0, 10), 4.0, Medium(kappa=0.125))
    energy, added = corrected(ball.atoms, ball.medium, degree=degree)
    assert abs(energy - ball.energy()) < abs(energy - added.element - added.surface - ball.energy()) / 4


def test_most_of_the_error_in_nonlinear_salt_goes():
    """Without dielectric contrast, all of the energy is the ions'."""
    medium = Medium(80, 80, ions=[(2, 0.05), (-1, 0.1)], nonlinear=True)
    energy, added = corrected(Atoms([[0, 0, 0]], [-4], [3]), medium, h=0.8)
    exact, _ = nonlinear_ion(-4, 3, medium)
    assert abs(energy - exact) < abs(energy - added.element - added.surface - exact) / 4


def test_the_gap_makes_up_for_flat_facets():
    """An ion's energy is that of a ball of the polyhedron's mean radius, to first order."""
    energy, added = corrected(Atoms([[0, 0, 0]], [1], [2]), Medium(), h=0.4, degree=1)
    exact = born_energy(1, 2, Medium())
    assert abs(energy - exact) < abs(energy - added.surface - exact) / 5
