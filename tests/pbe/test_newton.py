from petsc4py import PETSc

import numpy as np
import pytest
from exact import born_energy, nonlinear_ion

import egr_fem
from egr_fem import Atoms, Medium, NumericalError

DIVALENT = [(2, 0.05), (-1, 0.1)]


def ion(charge):
    return Atoms([[0, 0, 0]], [charge], [3])


@pytest.mark.parametrize(
    ("charge", "options", "regularization"),
    [
        (4, {"salt": 0.15}, "solute"),
        (4, {"salt": 0.005, "temperature": 350}, "harmonic"),
        (-4, {"ions": DIVALENT, "stern": 1.5}, "solute"),
        (3, {"salt": 0.15, "eps_solute": 40}, "global"),
    ],
)
def test_a_highly_charged_ion_follows_the_radial_equation(charge, options, regularization):
    medium = Medium(nonlinear=True, **options)
    result = egr_fem.solve(ion(charge), medium, h=0.5, regularization=regularization)
    energy, potential = nonlinear_ion(charge, 3, medium)
    unsalted = born_energy(charge, 3, Medium(medium.eps_solute))
    assert result.solvation_energy - unsalted == pytest.approx(energy - unsalted, rel=0.03)
    np.testing.assert_allclose(result.field.potential, potential, rtol=0.015)


@pytest.mark.parallel
def test_weak_charges_follow_the_linear_model():
    full, linear = (
        egr_fem.solve(ion(1e-3), Medium(ions=DIVALENT, nonlinear=on), h=1.2) for on in (True, False)
    )
    assert full.solvation_energy == pytest.approx(linear.solvation_energy, rel=1e-5)


@pytest.mark.parametrize("ions", [[(1, 0.005), (-1, 0.005)], [(3, 0.3), (1, 0.1), (-1, 1.0)]])
def test_an_absurd_charge_converges_without_overflow(ions):
    medium = Medium(ions=ions, nonlinear=True)
    result = egr_fem.solve(ion(-60), medium, h=1.0)
    assert result.solvation_energy < born_energy(-60, 3, Medium())
    assert result.effort.newton_steps < 30


def test_a_failure_names_the_step():
    PETSc.Options()["egr_snes_max_it"] = 2
    try:
        with pytest.raises(NumericalError, match="at step 2.*try"):
            egr_fem.solve(ion(5), Medium(salt=0.1, nonlinear=True), h=1.2)
    finally:
        del PETSc.Options()["egr_snes_max_it"]


def test_the_users_tolerance_reaches_newtons_linear_solves():
    problem = Atoms([[0, 0, 0]], [1], [2]), Medium(salt=0.15, nonlinear=True)
    usual = egr_fem.solve(*problem, h=1.2).effort
    PETSc.Options()["egr_ksp_rtol"] = 1e-12
    try:
        strict = egr_fem.solve(*problem, h=1.2).effort
    finally:
        del PETSc.Options()["egr_ksp_rtol"]
    assert strict.iterations / strict.newton_steps > 2 * usual.iterations / usual.newton_steps
