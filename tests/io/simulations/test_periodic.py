import numpy as np
import pytest
from MDAnalysis.lib.mdamath import triclinic_vectors

from egr_fem.io.simulations import elements
from egr_fem.io.simulations.periodic import Unwrapper


@pytest.mark.parametrize("angles", [(90, 90, 90), (60, 60, 90), (109.47, 109.47, 109.47)])
@pytest.mark.parametrize("seed", range(5))
def test_chains_that_touch_in_turn_and_one_apart_come_back_from_any_images(angles, seed):
    rng = np.random.default_rng(seed)
    # The three that touch span most of the box, so that their centres alone would mislead.
    starts = [[0, 0, 0], [36, 0, 0], [18, 0, 0], [20, 9, 0]]
    whole = np.vstack([start + np.outer(np.arange(11), [1.5, 0, 0]) for start in starts])
    bonds = np.array([(n, n + 1) for n in range(43) if n % 11 != 10])
    dimensions = np.array([62, 62, 62, *angles])
    scattered = whole + rng.integers(-2, 3, whole.shape) @ triclinic_vectors(dimensions, dtype=np.float64)
    unwrap = Unwrapper(rng.permutation(bonds), len(whole))
    assert np.ptp(unwrap(scattered, dimensions) - whole, axis=0).max() < 1e-9
    np.testing.assert_array_equal(unwrap(whole, dimensions), whole)


def test_elements_are_told_from_heavy_hydrogens_united_atoms_and_virtual_sites():
    rows = [
        ("CB", 12.011 - 3 * 2.016, "C"),
        *[("HB", 3.024, "H")] * 3,
        ("CG", 14.027, "C"),
        ("NZ", 14.007, "N"),
        ("CA", 12.01, "C"),
        ("CA", 40.08, "Ca"),
        ("SOD", 22.98977, "Na"),
        ("CL1", 35.45, "Cl"),
        ("HG", 200.59, "Hg"),
        ("HG", 0.0, "H"),
        ("LP1", 0.0, elements.VIRTUAL),
        ("DOH2", 0.4, elements.VIRTUAL),
        ("BB", 72.0, elements.UNKNOWN),
    ]
    names, masses, expected = map(np.array, zip(*rows, strict=True))
    found = elements.from_masses(names, masses, np.ones(len(rows)), np.array([[0, 1], [2, 0], [0, 3]]))
    assert found.tolist() == expected.tolist()
