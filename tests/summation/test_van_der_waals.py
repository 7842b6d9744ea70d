"""The compiled pair sum against the same sum in NumPy."""

import numpy as np

from egr_fem.model.lennard_jones import LennardJones
from egr_fem.summation.van_der_waals import interaction_shares


def test_each_atom_gets_half_of_its_pairs_with_the_other_partner():
    random = np.random.default_rng(1)
    positions = random.uniform(0, 30, (90, 3))
    types = random.integers(4, size=90)
    table = random.uniform(0, 1, (4, 4, 3)) * [1e5, 500, 50]
    table += table.transpose(1, 0, 2)
    r = np.linalg.norm(positions[:37, None] - positions[37:], axis=2)
    c12, c6, c4 = table[np.ix_(types[:37], types[37:])].transpose(2, 0, 1)
    pairs = c12 / r**12 - c6 / r**6 - c4 / r**4
    shares = interaction_shares(positions, 37, LennardJones(types, table))
    np.testing.assert_allclose(shares, np.r_[pairs.sum(axis=1), pairs.sum(axis=0)] / 2, rtol=1e-10)


def test_coincident_sites_without_parameters_add_nothing():
    sites = LennardJones(np.zeros(2, int), np.zeros((1, 1, 3)))
    assert interaction_shares(np.zeros((2, 3)), 1, sites).tolist() == [0, 0]
