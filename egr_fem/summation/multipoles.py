"""Series of solid harmonics: their coefficients from sources, and their values at points.

With Rₙᵐ(x) = rⁿ Pₙᵐ(cos θ) e^(imφ)/(n + m)! and y* = y/|y|², for |x| < |y|:

    1/|x − y| = Σₙ Σₘ (n + m)! (n − m)! Rₙᵐ(x) conj(Rₙᵐ(y*)) / |y|

Row n² + n + m of a table is the real part of Rₙᵐ, and row n² + n − m the imaginary part. Points and
strengths are stored by columns, which are padded to whole lanes.
"""

from math import factorial
from typing import NamedTuple, Self

import numpy as np

from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import inner_kernel
from egr_fem.runtime.jit.simd import LANES, aligned, load, store, total, zeros

ORDER = 10
TERMS = (ORDER + 1) ** 2


def _weights() -> Floats:
    orders = [(n, m) for n in range(ORDER + 1) for m in range(-n, n + 1)]
    return np.array([(2.0 if m else 1.0) * factorial(n + m) * factorial(n - m) for n, m in orders])


def _derivatives() -> Floats:
    """Return rows (axis, term, lower term, factor) that add up to the derivative of each term.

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


class Series(NamedTuple):
    """One series, and room to work on it.

    Attributes:
        coefficients: (4, TERMS), of its value and of its three derivatives.
        table: (TERMS, LANES), the harmonics at some points.
        sums: (4 TERMS, LANES).
    """

    coefficients: Floats
    table: Floats
    sums: Floats

    @classmethod
    def empty(cls) -> Self:
        """Return one to fill with `expand`."""
        return cls(np.zeros((4, TERMS)), aligned((TERMS, LANES)), aligned((4 * TERMS, LANES)))


@inner_kernel
def _tabulate(points: Floats, first: int, table: Floats) -> None:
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
def expand(series: Series, points: Floats, strengths: Floats, count: int, kinds: int) -> None:
    """Set the series to the weighted Σ (q + p·∇) R over `count` points.

    The rows of `strengths` are q and p, zero in the padding; `kinds` is 1 for q alone, or else 4.
    """
    coefficients, table, sums = series
    for row in range(kinds * TERMS):
        store(sums, row, 0, 0.0)
    for first in range(0, count, LANES):
        _tabulate(points, first, table)
        for kind in range(kinds):
            strength = load(strengths, kind, first)
            for term in range(TERMS):
                row = kind * TERMS + term
                store(sums, row, 0, load(sums, row, 0) + strength * load(table, term, 0))
    for term in range(TERMS):
        coefficients[0, term] = WEIGHTS[term] * total(load(sums, term, 0))
        coefficients[1, term] = coefficients[2, term] = coefficients[3, term] = 0.0
    for k in range(len(DERIVATIVES) if kinds > 1 else 0):
        term = int(DERIVATIVES[k, 1])
        row = int((1 + DERIVATIVES[k, 0]) * TERMS + DERIVATIVES[k, 2])
        coefficients[0, term] += WEIGHTS[term] * DERIVATIVES[k, 3] * total(load(sums, row, 0))
    for k in range(len(DERIVATIVES)):
        slope = DERIVATIVES[k, 3] * coefficients[0, int(DERIVATIVES[k, 1])]
        coefficients[1 + int(DERIVATIVES[k, 0]), int(DERIVATIVES[k, 2])] += slope


@inner_kernel
def evaluate(series: Series, points: Floats, count: int, jets: Floats) -> None:
    """Set the four rows of `jets` to the series' value and gradient at `count` points."""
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
        store(jets, 0, first, value)
        store(jets, 1, first, gx)
        store(jets, 2, first, gy)
        store(jets, 3, first, gz)
