from mpi4py import MPI

import numpy as np
import pytest
from exact import coulomb, relative_error

from egr_fem import Atoms
from egr_fem.model.units import COULOMB
from egr_fem.summation.coulomb import coulomb_terms, layer_field, singular_field
from egr_fem.summation.treecode import tree_sum

RNG = np.random.default_rng(0)
SOURCES, DIPOLES, TARGETS = RNG.uniform(100, 140, (3, 3000, 3)) - [[[0]], [[120]], [[0]]]
CHARGES = RNG.normal(size=3000)


def test_singular_field_is_the_plain_sum():
    atoms = Atoms(SOURCES[:50], CHARGES[:50], np.ones(50))
    for ours, plain in zip(singular_field(TARGETS, atoms, 2.0), coulomb(TARGETS, atoms, 2.0), strict=True):
        assert relative_error(ours, plain) < 1e-13


def test_a_dipole_is_two_close_charges():
    shift = 1e-6 * DIPOLES[:100]
    ends = np.vstack([SOURCES[:100] + shift, SOURCES[:100] - shift])
    pairs = layer_field(TARGETS, ends, np.repeat([5e5, -5e5], 100))
    for ours, plain in zip(
        layer_field(TARGETS, SOURCES[:100], np.zeros(100), DIPOLES[:100]), pairs, strict=True
    ):
        assert relative_error(ours, plain) < 1e-5


def cloud(kind, count, rng):
    points = rng.normal(size=(count, 3))
    if kind == "sphere":
        points *= 2 / np.linalg.norm(points, axis=1, keepdims=True)
    if kind == "line":
        points[:, 1:] = 0
    if kind == "repeated":
        points = points[np.arange(count) % 7]
    return 1e3 + 10 * points


@pytest.mark.parametrize("kind", ["ball", "sphere", "line", "repeated"])
@pytest.mark.parametrize(
    ("targets", "sources", "columns"), [(9000, 1500, 1), (1500, 9000, 1), (1500, 9000, 4)]
)
def test_the_treecode_agrees_with_the_direct_sum_even_at_the_sources(kind, targets, sources, columns):
    rng = np.random.default_rng(1)
    many = cloud(kind, max(targets, sources), rng)
    few = np.vstack([many[:20], cloud("ball", min(targets, sources) - 20, rng)])
    arguments = (*((many, few) if targets > sources else (few, many)), rng.normal(size=(sources, columns)))
    fast = tree_sum(*arguments, direct=False)
    errors = np.abs(fast - tree_sum(*arguments, direct=True))
    # Medians, since a few close pairs, which are summed exactly, would swamp a norm.
    assert np.all(errors < 1e-3 * (np.abs(fast) + np.median(np.abs(fast), axis=0)))
    assert np.all(np.median(errors, axis=0) < 1e-5 * np.median(np.abs(fast), axis=0))
    assert errors.any() or kind == "repeated"


def test_sums_of_nothing_are_zero():
    assert not np.any(layer_field(TARGETS, SOURCES[:0], CHARGES[:0])[1])
    assert layer_field(TARGETS[:0], SOURCES, CHARGES)[1].shape == (0, 3)


@pytest.mark.parallel
def test_energy_and_forces_of_a_pair_on_any_ranks():
    atoms = Atoms([[0, 0, 0], [9, 9, 9], [0, 3, 4]], [1, 0, -2], [1, 1, 1])
    energies, forces = coulomb_terms(atoms, 4.0, MPI.COMM_WORLD)
    assert energies == pytest.approx([-COULOMB / 20, 0, -COULOMB / 20])
    np.testing.assert_allclose(forces, np.outer([1, 0, -1], [0, 0.6, 0.8]) * COULOMB / 50, atol=1e-12)
