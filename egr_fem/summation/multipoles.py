"""Expansions in regular solid harmonics: their coefficients for given sources, and their values at points.

With Rₙᵐ(x) = rⁿ Pₙᵐ(cos θ) e^(imφ)/(n + m)! and the inverted point y* = y/|y|², for |x| < |y|:

    1/|x − y| = Σₙ Σₘ (n + m)! (n − m)! Rₙᵐ(x) conj(Rₙᵐ(y*)) / |y|

The formula is symmetric in x and y*, so the same code serves for local and for multipole expansions.

In a table of harmonics, row n² + n + m is the real part of Rₙᵐ, and row n² + n − m is its imaginary part.
Arrays of points and strengths have one column for each point, and are padded to a multiple of the SIMD width,
`LANES`.
"""

from math import factorial
from typing import NamedTuple, Self

import numpy as np

from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import inner_kernel
from egr_fem.runtime.jit.simd import LANES, aligned, load, store, total, zeros

ORDER = 10
"""The highest degree n in an expansion. With `treecode.FAR`, it sets the accuracy of the sums."""

TERMS = (ORDER + 1) ** 2
"""The number of real terms in an expansion."""


def _weights() -> Floats:
    """Return the factor (n + m)! (n − m)! of each term, doubled for m ≠ 0 to account for the order −m."""
    orders = [(n, m) for n in range(ORDER + 1) for m in range(-n, n + 1)]
    return np.array([(2.0 if m else 1.0) * factorial(n + m) * factorial(n - m) for n, m in orders])


def _derivatives() -> Floats:
    """Return the sparse matrix that differentiates an expansion, as rows (axis, term, lower term, factor).

    The derivative of a term along an axis is the sum of factor × lower term over its rows. They follow from
    ∂_z Rₙᵐ = Rₙ₋₁ᵐ, 2 ∂ₓRₙᵐ = Rₙ₋₁ᵐ⁻¹ − Rₙ₋₁ᵐ⁺¹ and 2 ∂_y Rₙᵐ = i (Rₙ₋₁ᵐ⁻¹ + Rₙ₋₁ᵐ⁺¹).
    """
    parts = ((0, -1, 0.5), (0, 1, -0.5), (1, -1, 0.5j), (1, 1, 0.5j), (2, 0, 1.0))
    # Rₙ⁰ is real, and Rₙ⁻¹ is −conj(Rₙ¹).
    special: dict[int, list[tuple[int, complex]]] = {0: [(0, 1)], -1: [(1, -1), (-1, 1j)]}
    rows = []
    for n in range(1, ORDER + 1):
        for m in range(n + 1):
            for axis, shift, factor in parts:
                lower = m + shift
                if abs(lower) >= n:
                    continue
                for column, unit in special.get(lower, [(lower, 1), (-lower, 1j)]):
                    product = complex(factor * unit)
                    rows.append((axis, n * n + n + m, n * n - n + column, product.real))
                    rows.append((axis, n * n + n - m, n * n - n + column, product.imag if m else 0.0))
    return np.array([row for row in rows if row[3]])


WEIGHTS = _weights()
DERIVATIVES = _derivatives()
RECIPROCALS = np.r_[0.0, 1 / np.arange(1, ORDER**2 + 1)]
"""Entry k is 1/k, which saves a division in the Legendre recurrence."""


class Expansion(NamedTuple):
    """The coefficients of one expansion, with scratch space for computing and evaluating it.

    Attributes:
        coefficients: The coefficients (4, TERMS) of the expansion and of its x, y and z derivatives.
        table: Scratch space (TERMS, LANES) for the harmonics at one SIMD vector of points.
        sums: Scratch space (4 TERMS, LANES) for the partial sums in `expand`.
    """

    coefficients: Floats
    table: Floats
    sums: Floats

    @classmethod
    def empty(cls) -> Self:
        """Allocate a series, which `expand` then fills."""
        return cls(np.zeros((4, TERMS)), aligned((TERMS, LANES)), aligned((4 * TERMS, LANES)))


@inner_kernel
def _tabulate(points: Floats, first: int, table: Floats) -> None:
    """Write all harmonics at the `LANES` points from column `first` on to `table`."""
    x = load(points, 0, first)
    y = load(points, 1, first)
    z = load(points, 2, first)
    square = x * x + y * y + z * z
    real = zeros() + 1.0
    imaginary = zeros()
    for m in range(ORDER + 1):
        # Rₙᵐ is Rₘᵐ times a real polynomial, which follows Legendre's recurrence.
        before = zeros()
        polynomial = zeros() + 1.0
        for n in range(m, ORDER + 1):
            if n > m:
                scale = RECIPROCALS[n * n - m * m]
                before, polynomial = (
                    polynomial,
                    (scale * (2 * n - 1) * z) * polynomial - scale * square * before,
                )
            store(table, n * n + n - m, 0, polynomial * imaginary)
            store(table, n * n + n + m, 0, polynomial * real)
        half = 0.5 / (m + 1)
        real, imaginary = half * (x * real - y * imaginary), half * (x * imaginary + y * real)


@inner_kernel
def expand(series: Expansion, points: Floats, strengths: Floats, count: int, components: int) -> None:
    """Set the coefficients of `series` to (n + m)! (n − m)! Σ (q + p·∇) Rₙᵐ, summed over the sources.

    Args:
        series: The series to be overwritten.
        points: The positions (3, columns) of the sources, scaled or inverted into the unit ball.
        strengths: The charges q in row 0, and the dipoles p in rows 1 to 3. The padding must be zero.
        count: The number of sources.
        components: The number of rows of `strengths` to use: 1 for charges alone, or 4 with dipoles.
    """
    coefficients, table, sums = series
    for row in range(components * TERMS):
        store(sums, row, 0, 0.0)
    for first in range(0, count, LANES):
        _tabulate(points, first, table)
        for component in range(components):
            strength = load(strengths, component, first)
            for term in range(TERMS):
                row = component * TERMS + term
                store(sums, row, 0, load(sums, row, 0) + strength * load(table, term, 0))
    for term in range(TERMS):
        coefficients[0, term] = WEIGHTS[term] * total(load(sums, term, 0))
        coefficients[1, term] = coefficients[2, term] = coefficients[3, term] = 0.0
    for k in range(len(DERIVATIVES) if components > 1 else 0):
        term = int(DERIVATIVES[k, 1])
        row = int((1 + DERIVATIVES[k, 0]) * TERMS + DERIVATIVES[k, 2])
        coefficients[0, term] += WEIGHTS[term] * DERIVATIVES[k, 3] * total(load(sums, row, 0))
    for k in range(len(DERIVATIVES)):
        slope = DERIVATIVES[k, 3] * coefficients[0, int(DERIVATIVES[k, 1])]
        coefficients[1 + int(DERIVATIVES[k, 0]), int(DERIVATIVES[k, 2])] += slope


@inner_kernel
def evaluate(series: Expansion, points: Floats, count: int, values: Floats) -> None:
    """Write the value and gradient of `series` at the first `count` points to the four rows of `values`."""
    coefficients, table, _ = series
    for first in range(0, count, LANES):
        _tabulate(points, first, table)
        value = gx = gy = gz = zeros()
        for term in range(TERMS):
            harmonic = load(table, term, 0)
            value += coefficients[0, term] * harmonic
            gx += coefficients[1, term] * harmonic
            gy += coefficients[2, term] * harmonic
            gz += coefficients[3, term] * harmonic
        store(values, 0, first, value)
        store(values, 1, first, gx)
        store(values, 2, first, gy)
        store(values, 3, first, gz)
