"""The QR factorization of one patch's table, by modified Gram-Schmidt.

Each column of the least-squares problem is a row of the table, so that SIMD runs across the nodes. A column
that is dependent on the earlier ones, or that would amplify errors too much, is left out.
"""

import numpy as np

from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import inner_kernel
from egr_fem.runtime.jit.simd import LANES, load, store, total, zeros

DEPENDENT = 1e-10
"""A column is dependent if orthogonalizing leaves less than this share of it, which is mostly rounding."""

FLAT = 1e-6
"""A polynomial is dependent if less than this share is left, as for nodes on a plane or a quadric."""

AMPLIFICATION = 40.0
"""The largest error in gradient × patch size that independent errors of 1 at the nodes may cause."""

REDUNDANCY = 1.15
"""The fewest nodes for each column. A fit without spare nodes interpolates, and has no residual."""

LINEAR = 4
"""The number of leading columns, 1, z, x and y, without which there is no gradient."""

NEEDS_NODES, UNDETERMINED = 1, 2
"""The values of `Fits.ill_posed` for a fit that lacks nodes, and for one that gives no gradient at all."""


@inner_kernel
def row_product(table: Floats, k: int, j: int, count: int) -> float:
    """Return the scalar product of rows k and j of a table, over `count` nodes and their padding."""
    sums = zeros()
    for i in range(0, count, LANES):
        sums += load(table, k, i) * load(table, j, i)
    product: float = total(sums)
    return product


@inner_kernel
def orthogonalize(
    table: Floats, jets: Floats, upper: Floats, count: int, width: int, polynomials: int
) -> tuple[int, int]:
    """Turn the table into Q and the jets into Z, write R, and return `dropped` and `ill_posed`.

    Row `width` holds the samples, and ends as the residual. A dropped column has R[k, k] = 0.
    """
    dropped = 0
    ill_posed = 0
    noise = 0.0
    # The diagonal first holds each column's squared norm, to tell later how much of the column is left.
    for k in range(width):
        upper[k, k] = row_product(table, k, k, count)
    for k in range(width):
        # Columns are eliminated in pairs, so the second of a pair still holds a part of the first.
        if k % 2:
            _project(table, jets, upper, k - 1, k, count)
        square = row_product(table, k, k, count)
        added = (jets[k, 1] ** 2 + jets[k, 2] ** 2 + jets[k, 3] ** 2) / square
        least_part = FLAT if k < polynomials else DEPENDENT
        new = square > least_part**2 * upper[k, k]
        enough = REDUNDANCY * (k + 1 - dropped) <= count
        if new and enough and noise + added < AMPLIFICATION**2:
            noise = noise + added
            upper[k, k] = np.sqrt(square)
        else:
            if k < polynomials or new or not enough:
                ill_posed = max(ill_posed, UNDETERMINED if k < LINEAR else NEEDS_NODES)
            dropped = dropped + 1
            upper[k, k] = 0.0
        _normalize(table, jets, k, upper[k, k], count)
        if k % 2:
            _eliminate(table, jets, upper, k - 1, width, count)
    if width % 2:
        _project(table, jets, upper, width - 1, width, count)
    return dropped, ill_posed


@inner_kernel
def _normalize(table: Floats, jets: Floats, k: int, norm: float, count: int) -> None:
    """Divide column k by its norm, or clear it if that is zero."""
    for i in range(0, count, LANES):
        store(table, k, i, (1 / norm) * load(table, k, i) if norm else zeros())
    store(jets, k, 0, (1 / norm) * load(jets, k, 0) if norm else zeros())


@inner_kernel
def _project(table: Floats, jets: Floats, upper: Floats, k: int, j: int, count: int) -> None:
    """Subtract from column j its projection onto column k."""
    share = row_product(table, k, j, count)
    upper[k, j] = share
    for i in range(0, count, LANES):
        store(table, j, i, load(table, j, i) - share * load(table, k, i))
    store(jets, j, 0, load(jets, j, 0) - share * load(jets, k, 0))


@inner_kernel
def _eliminate(table: Floats, jets: Floats, upper: Floats, k: int, width: int, count: int) -> None:
    """Project columns k and k + 1 out of all later ones. Working in pairs halves the memory traffic."""
    # Correcting for this overlap gives the same result as projecting out one column after the other.
    overlap = row_product(table, k, k + 1, count)
    for j in range(k + 2, width + 1, 2):
        pu = pv = qu = qv = zeros()
        for i in range(0, count, LANES):
            p = load(table, k, i)
            q = load(table, k + 1, i)
            u = load(table, j, i)
            v = load(table, j + 1, i)
            pu = pu + p * u
            pv = pv + p * v
            qu = qu + q * u
            qv = qv + q * v
        a = total(pu)
        b = total(pv)
        upper[k, j] = a
        upper[k, j + 1] = b
        upper[k + 1, j] = total(qu) - overlap * a
        upper[k + 1, j + 1] = total(qv) - overlap * b
    for j in range(k + 2, width + 1, 2):
        a = upper[k, j]
        b = upper[k, j + 1]
        c = upper[k + 1, j]
        d = upper[k + 1, j + 1]
        for i in range(0, count, LANES):
            p = load(table, k, i)
            q = load(table, k + 1, i)
            store(table, j, i, load(table, j, i) - a * p - c * q)
            store(table, j + 1, i, load(table, j + 1, i) - b * p - d * q)
        p = load(jets, k, 0)
        q = load(jets, k + 1, 0)
        store(jets, j, 0, load(jets, j, 0) - a * p - c * q)
        store(jets, j + 1, 0, load(jets, j + 1, 0) - b * p - d * q)
