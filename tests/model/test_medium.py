import numpy as np
import pytest

from egr_fem import InputError, Medium


def test_debye_length_of_a_tenth_molar_salt():
    # The textbook's 3.04 Å / √c, in water at 25 °C.
    assert 1 / Medium(eps_solvent=78.4, salt=0.1).kappa == pytest.approx(3.04 / np.sqrt(0.1), rel=1e-3)


def test_three_descriptions_of_one_salt_agree():
    salt = Medium(salt=0.15)
    assert Medium(ions=[(1, 0.15), (-1, 0.15)]) == salt
    assert np.allclose(Medium(kappa=salt.kappa).ions, salt.ions)


def test_weak_potentials_follow_the_linear_law():
    ions = [(2, 0.05), (-1, 0.1)]
    weak = np.array([-1e-5, 2e-5])
    full = Medium(ions=ions, nonlinear=True)
    linear = Medium(ions=ions)
    np.testing.assert_allclose(full.ion_density(weak), linear.ion_density(weak), rtol=1e-3)
    np.testing.assert_allclose(full.osmotic_excess(weak), linear.osmotic_excess(weak), rtol=1e-3)


def test_density_is_minus_the_slope_of_the_osmotic_excess():
    medium = Medium(ions=[(2, 0.05), (-1, 0.1)], nonlinear=True)
    potential = np.array([-2.0, 0.3, 3.0])
    slope = (medium.osmotic_excess(potential + 1e-6) - medium.osmotic_excess(potential - 1e-6)) / 2e-6
    np.testing.assert_allclose(-slope, medium.ion_density(potential), rtol=1e-6)


def test_huge_potentials_do_not_overflow():
    assert np.isfinite(Medium(salt=1, nonlinear=True).osmotic_excess(np.array([-1e9, 1e9]))).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"salt": 0.1, "kappa": 0.1}, "conflict"),
        ({"ions": [(2, 0.1), (-1, 0.1)]}, "not neutral"),
        ({"ions": [(1, -0.1), (-1, -0.1)]}, "negative concentration"),
        ({"ions": [1, 2]}, "pairs"),
        ({"salt": -1}, "salt"),
        ({"eps_solute": 0}, "eps_solute"),
        ({"temperature": float("nan")}, "temperature"),
        ({"stern": -1}, "stern"),
    ],
)
def test_impossible_media_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Medium(**options)
