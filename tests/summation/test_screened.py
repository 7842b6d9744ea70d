import numpy as np
import pytest
from exact import relative_error

from egr_fem.summation.screened import Charges, ScreenedSum

RNG = np.random.default_rng(0)
SHAPES = {
    "cloud": 6 * RNG.normal(size=(6000, 3)),
    "plane": RNG.uniform(-9, 9, (6000, 3)) * [1, 1, 0],
    "heaps": np.repeat(20 * RNG.normal(size=(20, 3)), 300, axis=0),
    "few": RNG.normal(size=(3, 3)),
}


def plain_sum(points, charges, kappa):
    offsets = points[:, None] - charges.positions
    r = np.linalg.norm(offsets, axis=2)
    terms = charges.strengths * np.exp(-kappa * r) / r
    return terms.sum(axis=1), -np.einsum("ts,tsx->tx", terms * (1 + kappa * r) / r**2, offsets)


@pytest.mark.parametrize("kappa", [0.0, 0.125, 1.0])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_tree_gives_the_plain_sum(shape, kappa):
    positions = SHAPES[shape]
    rng = np.random.default_rng(1)
    charges = Charges(positions, rng.normal(size=len(positions)), np.zeros(len(positions)))
    points = rng.uniform(-15, 15, (8000, 3))
    found = ScreenedSum(charges, kappa).at(points)
    potential, gradient = plain_sum(points[:100], charges, kappa)
    assert relative_error(found[:100, 0], potential) < 3e-4
    assert relative_error(found[:100, 1:], gradient) < 1e-3
    # Alone, the potential is summed less finely; a map's error of 0.6 % must not feel it.
    assert relative_error(ScreenedSum(charges, kappa, gradient=False).at(points)[:100], potential) < 1.5e-3


def test_many_debye_lengths_away_the_relative_error_stays_small():
    charges = Charges(SHAPES["cloud"], np.ones(6000), np.zeros(6000))
    points = np.random.default_rng(2).uniform(50, 80, (4000, 3))
    found = ScreenedSum(charges, 0.3).at(points)
    assert found[:100, 0] == pytest.approx(plain_sum(points[:100], charges, 0.3)[0], rel=0.01, abs=0)


def test_clouds_on_a_lattice_have_the_field_of_their_density():
    """The density −Δφ + κ²φ of a Gaussian φ must give it back, on the lattice's points as between them."""
    spacing = 0.2
    kappa = 0.3
    lattice = spacing * (np.indices((51, 51, 51)).reshape(3, -1).T - 25)
    squares = (lattice**2).sum(axis=1)
    density = (3 - squares + kappa**2) * np.exp(-squares / 2)
    charges = Charges(lattice, density * spacing**3 / (4 * np.pi), np.full(len(lattice), 2.5 * spacing))
    points = np.vstack([np.random.default_rng(3).normal(size=(100, 3)), lattice[squares < 0.3]])
    found = ScreenedSum(charges, kappa).at(points)
    exact = np.exp(-(points**2).sum(axis=1) / 2)
    assert relative_error(found[:, 0], exact) < 2e-3
    assert relative_error(found[:, 1:], -points * exact[:, None]) < 5e-3


def test_no_charges_have_no_field():
    charges = Charges(np.empty((0, 3)), np.empty(0), np.empty(0))
    assert not ScreenedSum(charges, 0.1).at(SHAPES["few"]).any()
