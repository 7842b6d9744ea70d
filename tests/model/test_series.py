import numpy as np
import pytest
from scipy.signal import lfilter

from egr_fem.model.statistics import independent_samples, standard_error


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_the_standard_error_is_the_scatter_of_means_of_correlated_series(memory):
    noise = np.random.default_rng(0).normal(size=(400, 700))
    series = lfilter([1], [1, -memory], noise)[:, 200:]
    errors = [standard_error(values) for values in series]
    assert np.median(errors) == pytest.approx(series.mean(axis=1).std(), rel=0.15)
    expected = 500 * (1 - memory) / (1 + memory)
    assert np.median([independent_samples(values) for values in series]) == pytest.approx(expected, rel=0.25)


def test_short_and_constant_series():
    assert standard_error(np.array([3.0])) is None
    assert standard_error(np.array([1.0, 3.0])) == pytest.approx(1.0)
    assert standard_error(np.full(5, 0.1)) == pytest.approx(0.0)
