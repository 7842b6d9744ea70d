"""The least-squares fit of one side at many targets, by modified Gram-Schmidt.

The functions' values and gradients at the target, their jets, go through the same column operations
as the table. They end as Z = R⁻ᵀF, so that the fit's jet is Zᵀ Qᵀ b, and |Z| is how much the fit
amplifies errors in b. A column that is dependent, or that would amplify too much, is left out.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.compiled import Array, inner_kernel, kernel
from egr_fem.recovery.basis import Basis, localize, room, tabulate
from egr_fem.recovery.factors import Factors, empty_factors, keep
from egr_fem.recovery.lanes import LANES, aligned, load, padded, store, total, zeros
from egr_fem.recovery.patches import Patches

DEPENDENT = 1e-10
"""A column is dependent if less than this part of it is new; rounding would make up the rest."""

FLAT = 1e-6
"""The same for polynomials, which only nodes on a plane or a quadric make dependent."""

AMPLIFICATION = 40.0
"""Most error in gradient × patch size per unit of independent error at the nodes."""

REDUNDANCY = 1.15
"""Fewest nodes for each column; an interpolant's residual would say nothing."""

LINEAR = 4
"""The first columns, without which there is no gradient."""


class Fits(NamedTuple):
    """The fits on p patches.

    The second axis of `jets` and `coefficients` holds the free fit, and then how it moves under a
    unit Lagrange multiplier on its value, and under one on its normal derivative.

    Attributes:
        jets: (p, 3, 4) value and gradient at the target.
        coefficients: (p, 3, m).
        sizes: (p,) the patches' units of length, Å.
        misfit: (p,) weighted sum of squares; the weights' mean square is 1.
        counts: (p,) nodes.
        dropped: (p,) columns left out.
        strained: (p,) whether more nodes are needed: 1, or 2 if not even a gradient is determined.
    """

    jets: Array
    coefficients: Array
    sizes: Array
    misfit: Array
    counts: Array
    dropped: Array
    strained: Array


class _Scratch(NamedTuple):
    """Tables for one patch. Three spare rows let columns go four at a time."""

    local: Array
    weights: Array
    table: Array
    jets: Array
    upper: Array


def fit(basis: Basis, normals: Array, patches: Patches, samples: Array) -> Fits:
    """Fit the samples, one for each entry of `patches.members`; `normals` has a row a target."""
    return _run(basis, normals, patches, samples, empty_factors(np.zeros(0, np.int64), 0))


def factorize(basis: Basis, normals: Array, patches: Patches) -> tuple[Fits, Factors]:
    """Fit zeros, and keep what `refit` needs."""
    factors = empty_factors(np.diff(patches.start), basis.width)
    return _run(basis, normals, patches, np.zeros(len(patches.members)), factors), factors


def _run(basis: Basis, normals: Array, patches: Patches, samples: Array, factors: Factors) -> Fits:
    count, length, rows = len(patches.rows), room(patches), basis.width + 4
    fits = Fits(
        jets=np.zeros((count, 3, 4)),
        coefficients=np.zeros((count, 3, basis.width)),
        sizes=np.zeros(count),
        misfit=np.zeros(count),
        counts=np.diff(patches.start),
        dropped=np.zeros(count, np.int64),
        strained=np.zeros(count, np.int64),
    )
    shapes = (4, length), (1, length), (rows, length), (rows, LANES), (rows, rows)
    _fit_patches(basis, normals, patches, samples, fits, factors, _Scratch(*map(aligned, shapes)))
    return fits


@kernel
def _fit_patches(
    basis: Basis,
    normals: Array,
    patches: Patches,
    samples: Array,
    fits: Fits,
    factors: Factors,
    work: _Scratch,
) -> None:
    local, weights, table, jets, upper = work
    polynomials = (basis.degree + 1) ** 2 + basis.radial
    for p in range(len(patches.rows)):
        row, first, count = patches.rows[p], patches.start[p], fits.counts[p]
        size = fits.sizes[p] = localize(patches, p, basis.targets[row], 0.0, local)
        width = tabulate(basis, row, size, local, count, table, jets)
        for i in range(padded(count)):
            table[width, i] = samples[first + i] if i < count else 0.0
        _weigh(basis.taper, local, count, weights, table, width)
        fits.dropped[p], fits.strained[p] = _orthogonalize(table, jets, upper, count, width, polynomials)
        fits.misfit[p] = _square(table, width, count)
        _solve(upper, jets, width, normals[row], size, fits.jets[p], fits.coefficients[p])
        if len(factors.stencils):
            keep(factors, p, table, jets, weights, width, size)


@inner_kernel
def _square(table: Array, k: int, count: int) -> float:
    sums = zeros()
    for i in range(0, count, LANES):
        sums += load(table, k, i) * load(table, k, i)
    square: float = total(sums)
    return square


@inner_kernel
def _weigh(taper: float, local: Array, count: int, weights: Array, table: Array, width: int) -> None:
    """Scale each node's entries by its weight, which is zero in the padding."""
    for i in range(0, count, LANES):
        inverse = 1 / (1 + taper * load(local, 3, i))
        store(weights, 0, i, inverse * inverse)
    for i in range(count, padded(count)):
        weights[0, i] = 0.0
    scale = np.sqrt(count / _square(weights, 0, count))
    for i in range(0, count, LANES):
        weight = scale * load(weights, 0, i)
        store(weights, 0, i, weight)
        for k in range(width + 1):
            store(table, k, i, weight * load(table, k, i))


@inner_kernel
def _orthogonalize(
    table: Array, jets: Array, upper: Array, count: int, width: int, polynomials: int
) -> tuple[int, int]:
    """Turn the table into Q and the jets into Z, write R, and return `dropped` and `strained`.

    Row `width` holds the samples, and ends as the residual. A dropped column has R[k, k] = 0.
    """
    dropped, strained, noise = 0, 0, 0.0
    for k in range(width):
        upper[k, k] = _square(table, k, count)
    for k in range(width):
        square = _square(table, k, count)
        added = (jets[k, 1] ** 2 + jets[k, 2] ** 2 + jets[k, 3] ** 2) / square
        new = square > (FLAT if k < polynomials else DEPENDENT) ** 2 * upper[k, k]
        enough = REDUNDANCY * (k + 1 - dropped) <= count
        if new and enough and noise + added < AMPLIFICATION**2:
            noise += added
            upper[k, k] = np.sqrt(square)
            _eliminate(table, jets, upper, k, width, count)
            continue
        if k < polynomials or new or not enough:
            strained = max(strained, 2 if k < LINEAR else 1)
        dropped += 1
        upper[k, k] = 0.0
        store(jets, k, 0, 0.0)
        for i in range(0, count, LANES):
            store(table, k, i, 0.0)
    return dropped, strained


@inner_kernel
def _eliminate(table: Array, jets: Array, upper: Array, k: int, width: int, count: int) -> None:
    """Normalize column k, and take it out of the later ones, four at a time."""
    inverse = 1 / upper[k, k]
    for i in range(0, count, LANES):
        store(table, k, i, inverse * load(table, k, i))
    store(jets, k, 0, inverse * load(jets, k, 0))
    for j in range(k + 1, width + 1, 4):
        a = b = c = d = zeros()
        for i in range(0, count, LANES):
            q = load(table, k, i)
            a, b = a + q * load(table, j, i), b + q * load(table, j + 1, i)
            c, d = c + q * load(table, j + 2, i), d + q * load(table, j + 3, i)
        upper[k, j], upper[k, j + 1], upper[k, j + 2], upper[k, j + 3] = (
            total(a),
            total(b),
            total(c),
            total(d),
        )
    for j in range(k + 1, width + 1, 4):
        shares = upper[k, j], upper[k, j + 1], upper[k, j + 2], upper[k, j + 3]
        for i in range(0, count, LANES):
            q = load(table, k, i)
            for n in range(4):
                store(table, j + n, i, load(table, j + n, i) - shares[n] * q)
        for n in range(4):
            store(jets, j + n, 0, load(jets, j + n, 0) - shares[n] * load(jets, k, 0))


@inner_kernel
def _solve(
    upper: Array, jets: Array, width: int, normal: Array, size: float, out: Array, found: Array
) -> None:
    """Back-substitute Qᵀb, Z's value column and its normal one; write their jets and coefficients."""
    for k in range(width - 1, -1, -1):
        if upper[k, k] == 0.0:
            continue
        free, value = upper[k, width], jets[k, 0]
        slope = (jets[k, 1] * normal[0] + jets[k, 2] * normal[1] + jets[k, 3] * normal[2]) * (1 / size)
        for c in range(4):
            entry = jets[k, c] * (1 / size if c else 1.0)
            out[0, c] += free * entry
            out[1, c] += value * entry
            out[2, c] += slope * entry
        for j in range(width - 1, k, -1):
            free -= upper[k, j] * found[0, j]
            value -= upper[k, j] * found[1, j]
            slope -= upper[k, j] * found[2, j]
        inverse = 1 / upper[k, k]
        found[0, k], found[1, k], found[2, k] = free * inverse, value * inverse, slope * inverse
