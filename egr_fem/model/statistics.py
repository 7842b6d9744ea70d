"""Standard errors of the means of correlated series."""

import numpy as np

from egr_fem.runtime.arrays import Floats


def standard_error(values: Floats) -> float | None:
    """Return the standard error of the mean of a correlated series."""
    if len(values) < 2:
        return None
    # This is Bessel's correction, with the effective number of samples in place of their number.
    return float(np.sqrt(values.var() / max(independent_samples(values) - 1, 1)))


def independent_samples(values: Floats) -> float:
    """Return the effective number of independent samples in a series, which is at most its length.

    This is Geyer's initial monotone sequence estimator (Statistical Science 7, 473, 1992). It sums the
    autocorrelations in pairs, makes the pairs non-increasing, and stops where they cease to be positive.
    """
    count = len(values)
    if count < 2 or not np.ptp(values):
        return float(count)
    power = np.abs(np.fft.rfft(values - values.mean(), 2 * count)) ** 2
    covariances = np.fft.irfft(power)[: count // 2 * 2]
    pairs = np.minimum.accumulate(covariances.reshape(-1, 2).sum(axis=1) / covariances[0])
    return count / max(2 * float(pairs[pairs > 0].sum()) - 1, 1.0)
