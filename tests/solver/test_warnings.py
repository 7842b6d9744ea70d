"""The warnings about closed crevices and about the linear model, and the estimates behind them."""

import re
from dataclasses import replace
from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
from exact import born_energy, nonlinear_ion
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

import egr_fem
from egr_fem import Atoms, Medium
from egr_fem.pbe.linearization import RELAXATION_LENGTH, relaxed_rest

SALT = Medium(salt=0.15)
DIVALENT = Medium(ions=[(2, 0.05), (-1, 0.1)])


def cage(seed):
    """Return eight charged balls on a cube. Channels 0.5 Å wide lead through its faces to a void."""
    corners = np.array(list(product((-1.3, 1.3), repeat=3)))
    return Atoms(Rotation.random(random_state=seed).apply(corners), np.full(8, 0.25), np.full(8, 1.6))


def stated_change(texts):
    """Return the change in kcal/mol that a warning about the linear model states, or None without one."""
    found = re.search(r"linear model is poor.* roughly (\S+) kcal", " ".join(texts))
    return found and float(found[1])


@pytest.mark.parametrize("options", [{"surface": "vdw"}, {"probe": 0.15}])
def test_the_estimate_covers_the_error_from_closed_crevices(options):
    """The coarse meshes lose a void that lies beside every charge, which is the worst case."""
    fine = egr_fem.solve(cage(0), h=0.4, **options)
    for seed in (1, 2):
        coarse = egr_fem.solve(cage(seed), h=1.0, **options)
        assert 1 / 4 < coarse.energy_error / abs(coarse.solvation_energy - fine.solvation_energy) < 4
        assert any("crevices" in text for text in coarse.warnings)


@pytest.mark.parallel
def test_closed_crevices_are_measured_alike_on_any_number_of_ranks():
    together, alone = (
        egr_fem.solve(cage(1), h=1.0, surface="vdw", comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert together.energy_error == pytest.approx(alone.energy_error, rel=1e-3)


def test_an_open_crease_is_not_warned_of():
    pair = Atoms([[0, 0, 0], [2, 0, 0]], [1, -1], [2.0, 1.6])
    assert not egr_fem.solve(pair, surface="vdw").warnings


@pytest.mark.parametrize("medium", [SALT, DIVALENT])
def test_the_tabulated_minimum_is_that_of_a_search(medium):
    full = replace(medium, nonlinear=True)
    spring = (1 + (medium.kappa * RELAXATION_LENGTH) ** -2) * 2 * medium.osmotic_excess(1.0)

    def cost(relaxed, start):
        return (
            full.osmotic_excess(relaxed)
            - medium.osmotic_excess(relaxed)
            + spring * (relaxed - start) ** 2 / 2
        )

    starts = np.array([-20.0, -3.0, -0.5, 0.5, 3.0, 20.0])
    expected = [minimize_scalar(cost, bounds=(-9, 9), args=(start,)).fun for start in starts]
    np.testing.assert_allclose(relaxed_rest(starts, medium), expected, rtol=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize(("charge", "medium"), [(9, SALT), (-9, DIVALENT), (9, Medium(salt=0.01))])
def test_a_large_change_by_the_nonlinear_equation_is_stated(charge, medium):
    exact = nonlinear_ion(charge, 4, replace(medium, nonlinear=True))[0] - born_energy(charge, 4, medium)
    result = egr_fem.solve(Atoms([[0, 0, 0]], [charge], [4]), medium, h=1.2)
    assert 0.5 < stated_change(result.warnings) / exact < 2


@pytest.mark.parametrize("charge", [0.5, 1, 2])
def test_a_strong_potential_that_hardly_changes_the_energy_is_not_warned_of(charge):
    exact = nonlinear_ion(charge, 2, replace(SALT, nonlinear=True))[0] - born_energy(charge, 2, SALT)
    assert abs(exact) < 0.3
    assert not egr_fem.solve(Atoms([[0, 0, 0]], [charge], [2]), SALT, h=1.2).warnings


def test_a_small_change_is_stated_if_it_is_much_of_the_energy():
    result = egr_fem.solve(Atoms([[0, 0, 0]], [3], [3]), Medium(80, 80, salt=0.15), h=1.2)
    assert -1 < stated_change(result.warnings) < 0


def test_a_binding_is_judged_by_the_change_in_its_own_energy():
    ion = Atoms([[0, 0, 0]], [9], [4])
    neutral, opposite = (Atoms([[5.5, 0, 0]], [charge], [2]) for charge in (0, -3))
    bound = egr_fem.binding(ion, neutral, SALT, h=1.2)
    assert stated_change(bound.complex.warnings + bound.first.warnings) is None
    bound = egr_fem.binding(ion, opposite, SALT, h=1.2)
    change = egr_fem.binding(ion, opposite, replace(SALT, nonlinear=True), h=1.2).energy - bound.energy
    assert 0.5 < stated_change(bound.complex.warnings) / change < 2
    assert stated_change(bound.first.warnings) is None
