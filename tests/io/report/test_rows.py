"""Figures are rounded to their uncertainty."""

import math

import pytest

from egr_fem.io.report.rows import with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-9.9113, 0.6432, "-9.91 ± 0.64"),
        (189.94, 0.996, "189.9 ± 1.0"),
        (-2903.4, 124.0, "-2900 ± 120"),
        (-0.04, 1.9, "0.0 ± 1.9"),
        (1.23456, 1e-9, "1.235 ± 0.000"),
        (1.23456, 0.0, "1.235 ± 0.000"),
        (1.23456, None, "1.235"),
        (1.23456, math.nan, "1.235"),
    ],
)
def test_an_error_keeps_two_digits(value, error, text):
    assert with_error(value, error) == text
