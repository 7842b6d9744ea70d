"""The entropies against those of a Gaussian energy, and their errors against the scatter of many samples."""

import numpy as np
import pytest
from scipy.signal import lfilter

from egr_fem.model.entropy import entropies, entropy_warnings

KT = 0.6


@pytest.mark.parametrize("memory", [0.0, 0.8])
@pytest.mark.parametrize("name", ["interaction_entropy", "c2_entropy"])
def test_a_gaussian_energy_gives_its_variance_over_2kt_with_an_honest_error(name, memory):
    noise = np.random.default_rng(2).normal(0, 0.5 * np.sqrt(1 - memory**2), (150, 2000))
    samples = lfilter([1], [1, -memory], noise) - 40
    values, errors = np.transpose([entropies(energies, KT)[name] for energies in samples])
    assert values.mean() == pytest.approx(0.5**2 / (2 * KT), rel=0.03)
    assert np.median(errors) == pytest.approx(values.std(), rel=0.2)


def test_one_outlying_frame_neither_overflows_nor_gets_a_small_error():
    value, error = entropies(np.r_[np.zeros(9), 2000.0], KT)["interaction_entropy"]
    assert value == pytest.approx(1800 - KT * np.log(10))
    assert error > value / 2


def test_too_few_frames_give_no_estimate_or_no_error():
    assert entropies(np.array([1.0]), KT) == {}
    assert entropies(np.array([1.0, 3.0]), KT)["c2_entropy"] == (pytest.approx(1 / (2 * KT)), None)


def test_the_warning_names_the_estimates_that_fail():
    calm, wide, wider = (entropy_warnings(np.array([-spread, spread])) for spread in (3.5, 3.7, 6.1))
    assert calm == []
    assert "3.7 kcal/mol, and the interaction entropy does not" in wide[0]
    assert "nor the C2 entropy" in wider[0]
