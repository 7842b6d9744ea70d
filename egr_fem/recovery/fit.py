"""The least-squares fit of one side at many targets, by modified Gram-Schmidt.

The functions' values and gradients at the target, their jets, go through the same column operations
as the table. They end as Z = R⁻ᵀF, so that the fit's jet is Zᵀ Qᵀ b, and |Z| is how much the fit
amplifies errors in b. A column that is dependent, or that would amplify too much, is left out.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.compiled import Array, vector_kernel
from egr_fem.recovery.basis import Basis, localize, longest, padded, tabulate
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


class Factors(NamedTuple):
    """What repeats the fits for other samples, laid out patch by patch; empty if not wanted.

    Attributes:
        stencils: For each patch (5, n): the weights that give the jet, and those of the nodes.
        ranges: For each patch (m, n): Q, in single precision, since it only gives the misfit.
    """

    stencils: Array
    ranges: Array


def fit(basis: Basis, normals: Array, patches: Patches, samples: Array) -> Fits:
    """Fit the samples, one for each entry of `patches.members`; `normals` has a row a target."""
    return _run(basis, normals, patches, samples, Factors(np.empty(0), np.empty(0, np.float32)))


def factorize(basis: Basis, normals: Array, patches: Patches) -> tuple[Fits, Factors]:
    """Fit zeros, and keep what `refit` needs."""
    entries = len(patches.members)
    factors = Factors(np.zeros(5 * entries), np.zeros(basis.width * entries, np.float32))
    return _run(basis, normals, patches, np.zeros(entries), factors), factors


def _run(basis: Basis, normals: Array, patches: Patches, samples: Array, factors: Factors) -> Fits:
    count = len(patches.rows)
    fits = Fits(
        jets=np.zeros((count, 3, 4)),
        coefficients=np.zeros((count, 3, basis.width)),
        sizes=np.zeros(count),
        misfit=np.zeros(count),
        counts=np.diff(patches.start),
        dropped=np.zeros(count, np.int64),
        strained=np.zeros(count, np.int64),
    )
    _fit_patches(basis, normals, patches, samples, fits, factors)
    return fits


@vector_kernel
def _fit_patches(
    basis: Basis, normals: Array, patches: Patches, samples: Array, fits: Fits, factors: Factors
) -> None:
    room, most = longest(patches.start), fits.coefficients.shape[2]
    local, weights, table = np.empty((4, room)), np.empty(room), np.empty((most + 1, room))
    jets, upper = np.empty((most + 1, 4)), np.empty((most + 1, most + 1))
    polynomials = (basis.degree + 1) ** 2 + basis.radial
    for p in range(len(patches.rows)):
        row, first, count = patches.rows[p], patches.start[p], fits.counts[p]
        size = fits.sizes[p] = localize(patches, p, basis.targets[row], 0.0, local)
        width = tabulate(basis, row, size, local, padded(count), table, jets)
        for i in range(padded(count)):
            table[width, i] = samples[first + i] if i < count else 0.0
        _weigh(basis.taper, local[3], count, weights, table, width)
        fits.dropped[p], fits.strained[p] = _orthogonalize(table, jets, upper, count, width, polynomials)
        fits.misfit[p] = _dot(table, width, width, padded(count))
        _solve(upper, jets, width, normals[row], size, fits.jets[p], fits.coefficients[p])
        if len(factors.stencils):
            stencil = factors.stencils[5 * first : 5 * (first + count)]
            _keep(table, jets, weights, width, size, stencil, factors.ranges[most * first :])


@vector_kernel
def _dot(table: Array, j: int, k: int, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += table[j, i] * table[k, i]
    return total


@vector_kernel
def _weigh(taper: float, square: Array, count: int, weights: Array, table: Array, width: int) -> None:
    total = 0.0
    for i in range(padded(count)):
        weights[i] = 1 / (1 + taper * square[i]) ** 2 if i < count else 0.0
        total += weights[i] ** 2
    for i in range(count):
        weights[i] *= np.sqrt(count / total)
    for k in range(width + 1):
        for i in range(padded(count)):
            table[k, i] *= weights[i]


@vector_kernel
def _orthogonalize(
    table: Array, jets: Array, upper: Array, count: int, width: int, polynomials: int
) -> tuple[int, int]:
    """Turn the table into Q and the jets into Z, write R, and return `dropped` and `strained`.

    Row `width` holds the samples, and ends as the residual. A dropped column has R[k, k] = 0.
    """
    length, dropped, strained, noise = padded(count), 0, 0, 0.0
    for k in range(width):
        upper[k, k] = _dot(table, k, k, length)
    for k in range(width):
        square = _dot(table, k, k, length)
        added = (jets[k, 1] ** 2 + jets[k, 2] ** 2 + jets[k, 3] ** 2) / square
        new = square > (FLAT if k < polynomials else DEPENDENT) ** 2 * upper[k, k]
        affordable = noise + added < AMPLIFICATION**2 and REDUNDANCY * (k + 1 - dropped) <= count
        if new and affordable:
            noise += added
            _eliminate(table, jets, upper, k, width, length, np.sqrt(square))
            continue
        if k < polynomials or new or REDUNDANCY * (k + 1 - dropped) > count:
            strained = max(strained, 2 if k < LINEAR else 1)
        dropped += 1
        upper[k, k] = jets[k, 0] = jets[k, 1] = jets[k, 2] = jets[k, 3] = 0.0
        for i in range(length):
            table[k, i] = 0.0
    return dropped, strained


@vector_kernel
def _eliminate(table: Array, jets: Array, upper: Array, k: int, width: int, length: int, norm: float) -> None:
    """Normalize column k, and take it out of the later ones."""
    upper[k, k] = norm
    for i in range(length):
        table[k, i] /= norm
    for c in range(4):
        jets[k, c] /= norm
    for j in range(k + 1, width + 1):
        upper[k, j] = _dot(table, k, j, length)
    for j in range(k + 1, width + 1):
        share = upper[k, j]
        for i in range(length):
            table[j, i] -= share * table[k, i]
        for c in range(4):
            jets[j, c] -= share * jets[k, c]


@vector_kernel
def _solve(
    upper: Array, jets: Array, width: int, normal: Array, size: float, out: Array, found: Array
) -> None:
    """Back-substitute Qᵀb, Z's value column and its normal one; write their jets and coefficients."""
    for k in range(width - 1, -1, -1):
        if upper[k, k] == 0.0:
            continue
        slope = (jets[k, 1] * normal[0] + jets[k, 2] * normal[1] + jets[k, 3] * normal[2]) / size
        for part, right in enumerate((upper[k, width], jets[k, 0], slope)):
            out[part, 0] += right * jets[k, 0]
            for c in range(1, 4):
                out[part, c] += right * jets[k, c] / size
            for j in range(k + 1, width):
                right -= upper[k, j] * found[part, j]
            found[part, k] = right / upper[k, k]


@vector_kernel
def _keep(
    table: Array, jets: Array, weights: Array, width: int, size: float, stencil: Array, ranges: Array
) -> None:
    """Write Q Z, by a backward sweep that makes up for Q's loss of orthogonality, and Q."""
    count = len(stencil) // 5
    for c in range(4):
        own = stencil[c * count : (c + 1) * count]
        for k in range(width - 1, -1, -1):
            share = jets[k, c]
            for i in range(count):
                share -= table[k, i] * own[i]
            for i in range(count):
                own[i] += share * table[k, i]
        for i in range(count):
            own[i] *= weights[i] / (size if c else 1.0)
    for i in range(count):
        stencil[4 * count + i] = weights[i]
    for k in range(width):
        for i in range(count):
            ranges[k * count + i] = table[k, i]


@vector_kernel
def refit(factors: Factors, start: Array, samples: Array) -> tuple[Array, Array]:
    """Return the free fits' jets (p, 4) and misfits (p,) for other samples."""
    jets, misfit = np.zeros((len(start) - 1, 4)), np.zeros(len(start) - 1)
    rest, width = np.empty(longest(start), np.float32), len(factors.ranges) // max(len(samples), 1)
    shares = np.empty(width, np.float32)
    for p in range(len(misfit)):
        first, count = start[p], start[p + 1] - start[p]
        own = samples[first : first + count]
        stencil = factors.stencils[5 * first : 5 * (first + count)].reshape(5, count)
        columns = factors.ranges[width * first : width * (first + count)].reshape(width, count)
        value = x = y = z = total = 0.0
        for i in range(count):
            value, x = value + stencil[0, i] * own[i], x + stencil[1, i] * own[i]
            y, z = y + stencil[2, i] * own[i], z + stencil[3, i] * own[i]
            rest[i] = stencil[4, i] * own[i]
        for k in range(width):
            share = np.float32(0)
            for i in range(count):
                share += columns[k, i] * rest[i]
            shares[k] = share
        for k in range(width):
            share = shares[k]
            for i in range(count):
                rest[i] -= share * columns[k, i]
        for i in range(count):
            total += rest[i] * rest[i]
        jets[p, 0], jets[p, 1], jets[p, 2], jets[p, 3], misfit[p] = value, x, y, z, total
    return jets, misfit
