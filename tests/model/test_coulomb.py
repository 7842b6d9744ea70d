from mpi4py import MPI

import numpy as np
import pytest
from exact import coulomb, relative_error

from egr_fem import Atoms
from egr_fem.model.coulomb import coulomb_terms, direct_sum, multipole_sum, singular_field
from egr_fem.model.units import COULOMB

RNG = np.random.default_rng(0)
SOURCES, DIPOLES, TARGETS = RNG.uniform(100, 140, (3, 3000, 3)) - [[[0]], [[120]], [[0]]]
CHARGES = RNG.normal(size=3000)


def test_singular_field_is_the_plain_sum():
    atoms = Atoms(SOURCES[:50], CHARGES[:50], np.ones(50))
    for ours, plain in zip(singular_field(TARGETS, atoms, 2.0), coulomb(TARGETS, atoms, 2.0), strict=True):
        assert relative_error(ours, plain) < 1e-13


def test_a_dipole_is_two_close_charges():
    shift = 1e-6 * DIPOLES
    pairs = direct_sum(TARGETS, np.vstack([SOURCES + shift, SOURCES - shift]), np.repeat([5e5, -5e5], 3000))
    for ours, plain in zip(direct_sum(TARGETS, SOURCES, 0 * CHARGES, DIPOLES), pairs, strict=True):
        assert relative_error(ours, plain) < 1e-5


@pytest.mark.parametrize("dipoles", [None, DIPOLES])
def test_multipoles_agree_with_the_direct_sum_even_at_the_sources(dipoles):
    arguments = np.vstack([TARGETS, SOURCES]), SOURCES, CHARGES, dipoles
    for fast, direct in zip(multipole_sum(*arguments), direct_sum(*arguments), strict=True):
        assert relative_error(fast, direct) < 1e-6


@pytest.mark.parallel
def test_energy_and_forces_of_a_pair_on_any_ranks():
    atoms = Atoms([[0, 0, 0], [9, 9, 9], [0, 3, 4]], [1, 0, -2], [1, 1, 1])
    energy, forces = coulomb_terms(atoms, 4.0, MPI.COMM_WORLD)
    assert energy == pytest.approx(-COULOMB / 10)
    np.testing.assert_allclose(forces, np.outer([1, 0, -1], [0, 0.6, 0.8]) * COULOMB / 50, atol=1e-12)
